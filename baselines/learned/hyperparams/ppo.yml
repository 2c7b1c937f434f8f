# PPO's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.
# Budgets are whole rollouts, and an id's own rollouts are whole episodes.

default: &default
  policy: MlpPolicy
  n_timesteps: 204800
  n_envs: 512
  n_steps: 4
  batch_size: 1024
  n_epochs: 3
  gamma: 1.0
  # Pairs take the chance out of whole returns, so the critic's errors need not enter them.
  gae_lambda: 1.0
  learning_rate: lin_0.01
  clip_range: 0.3
  max_grad_norm: 10
  # Clipped rewards would be another objective.
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: >-
    dict(net_arch=[32, 32], activation_fn=nn.ReLU, ortho_init=False, log_std_init=-2,
    optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback:
    - &start
      exactgym.baselines.learned.exploration.NaiveStart: {}
    - &pairs
      exactgym.baselines.learned.exploration.MirroredPairs: {}
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.03}

exactgym/LOB-v0:
  <<: *default
  n_timesteps: 999680
  n_envs: 256
  n_steps: 11
  batch_size: 704
  n_epochs: 2
  learning_rate: lin_0.005
  clip_range: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.15, last: 0.03}

# Only wide noise finds the large last order, and only narrow noise dares the large first one.
exactgym/LOBHighFrequency-v0:
  <<: *default
  n_timesteps: 3206400
  n_envs: 128
  n_steps: 501
  batch_size: 2004
  n_epochs: 1
  learning_rate: lin_0.003
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.4, last: 0.04}

exactgym/MultiVenueLOBLarge-v0:
  <<: *default
  n_timesteps: 332800
  n_envs: 256
  n_steps: 13
  batch_size: 832
  n_epochs: 2
  learning_rate: lin_0.006
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.05}

# The best last trade lies at the edge of a cliff, and the policy keeps a few deviations from it.
exactgym/Electricity-v0: &electricity
  <<: *default
  n_timesteps: 1024000
  n_envs: 512
  n_steps: 5
  batch_size: 1280
  n_epochs: 2
  learning_rate: lin_0.003
  clip_range: 0.2
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.005}

exactgym/ElectricityHourly-v0:
  <<: *electricity
  n_timesteps: 1203200
  n_envs: 256
  n_steps: 25
  batch_size: 1600
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.01}

exactgym/Inventory-v0:
  <<: *default
  n_timesteps: 199680
  n_envs: 1024
  n_steps: 3
  batch_size: 1024
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.2, last: 0.02}

exactgym/InventoryLong-v0:
  <<: *default
  n_timesteps: 599040
  n_envs: 256
  n_steps: 13
  batch_size: 832
  n_epochs: 2
  learning_rate: lin_0.008
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.2, last: 0.02}

exactgym/MultiVenueLOBDay-v0: &large
  <<: *default
  n_timesteps: 603520
  n_envs: 128
  n_steps: 41
  batch_size: 1312
  n_epochs: 2
  learning_rate: lin_0.004
  policy_kwargs: >-
    dict(net_arch=[64, 64], activation_fn=nn.ReLU, ortho_init=False,
    optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.2, last: 0.05}

exactgym/InventoryRandomLead-v0:
  <<: *large
  n_timesteps: 998400
  n_envs: 128
  n_steps: 30
  batch_size: 960
  gae_lambda: 0.8
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.1, last: 0.03}

exactgym/Battery-v0:
  <<: *large
  n_timesteps: 998400
  n_envs: 128
  n_steps: 24
  batch_size: 768
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.4, last: 0.05}

exactgym/SupplyChain-v0:
  <<: *large
  n_timesteps: 601600
  n_envs: 128
  n_steps: 20
  batch_size: 640
  learning_rate: lin_0.002
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.05}

exactgym/Hydro-v0:
  <<: *large
  n_timesteps: 1198080
  n_envs: 256
  n_steps: 12
  batch_size: 768
  max_grad_norm: 0.5
  callback:
    - *start
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.05}

# Discrete actions: sb3-contrib's MaskablePPO, which RL Zoo does not have.
discrete: &discrete
  policy: MlpPolicy
  n_timesteps: 1536000
  n_envs: 512
  n_steps: 25
  batch_size: 1600
  n_epochs: 2
  gamma: 1.0
  gae_lambda: 0.8
  learning_rate: lin_0.005
  clip_range: 0.2
  max_grad_norm: 0.5
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: >-
    dict(net_arch=[32, 32], activation_fn=nn.ReLU, optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback:
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.1, last: 0.005}

# A few periods show all that an order does, and a longer view only adds noise.
exactgym/LostSales-v0: &stock
  <<: *discrete
  gamma: 0.95

exactgym/LostSalesHidden-v0: *stock
exactgym/Perishable-v0: *stock

# Forty actions or more need more updates, and advantages with less noise.
exactgym/JointReplenishment-v0: &many
  <<: *stock
  n_timesteps: 1792000
  n_steps: 10
  batch_size: 1280
  n_epochs: 1
  gae_lambda: 0.5
  learning_rate: lin_0.01
  callback:
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.05, last: 0.005}

exactgym/MarketMaking-v0:
  <<: *many
  n_timesteps: 15360000
  gae_lambda: 0.3

# With a smaller bonus for entropy, it settles on a policy that hardly rushes.
exactgym/DualSourcing-v0:
  <<: *many
  n_timesteps: 1536000
  n_envs: 256
  batch_size: 640
  n_epochs: 2
  gamma: 0.9
  gae_lambda: 0.6
  learning_rate: lin_0.005
  callback:
    - *pairs
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.005}
