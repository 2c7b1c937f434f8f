# PPO's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.
# Rollouts are whole episodes, and budgets are whole rollouts.

default: &default
  policy: MlpPolicy
  n_timesteps: 204800
  n_envs: 512
  n_steps: 4
  batch_size: 1024
  n_epochs: 3
  gamma: 1.0
  gae_lambda: 0.7
  learning_rate: lin_0.01
  clip_range: 0.3
  max_grad_norm: 10
  # Clipped rewards would be another objective.
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: >-
    dict(net_arch=[32, 32], activation_fn=nn.ReLU, ortho_init=False, log_std_init=-2,
    optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.4, last: 0.05}

exactgym/LOB-v0:
  <<: *default
  n_timesteps: 3379200
  n_envs: 1024
  n_steps: 11
  batch_size: 2816
  n_epochs: 2
  clip_range: 0.5
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.25, last: 0.07}

# Independent noise averages out over 501 small orders, so it is drawn once for each episode.
exactgym/LOBHighFrequency-v0:
  <<: *default
  n_timesteps: 641280
  n_envs: 64
  n_steps: 501
  batch_size: 2004
  n_epochs: 1
  gae_lambda: 1.0
  learning_rate: lin_0.005
  max_grad_norm: 0.5
  use_sde: true
  policy_kwargs: >-
    dict(net_arch=[16, 16], activation_fn=nn.Tanh, log_std_init=-2.8,
    optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback: []

exactgym/MultiVenueLOB-v0:
  <<: *default
  gae_lambda: 0.5

exactgym/MultiVenueLOBLarge-v0:
  <<: *default
  n_timesteps: 332800
  n_envs: 256
  n_steps: 13
  batch_size: 832
  n_epochs: 2
  gae_lambda: 0.8
  learning_rate: lin_0.006
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.6, last: 0.05}

# A rare episode costs thousands of times the usual. A learned deviation, which widens after a bad
# update, copes with that better than a scheduled one.
exactgym/Electricity-v0: &electricity
  <<: *default
  n_timesteps: 256000
  n_steps: 5
  batch_size: 1280
  gae_lambda: 0.9
  learning_rate: lin_0.005
  clip_range: 0.2
  max_grad_norm: 0.5
  ent_coef: 0.01
  callback: []

exactgym/ElectricityHourly-v0:
  <<: *electricity
  n_timesteps: 320000
  n_envs: 256
  n_steps: 25
  batch_size: 1600

exactgym/Inventory-v0:
  <<: *default
  n_timesteps: 199680
  n_envs: 1024
  n_steps: 3
  gae_lambda: 0.5

exactgym/InventoryLong-v0:
  <<: *default
  n_timesteps: 199680
  n_envs: 256
  n_steps: 13
  batch_size: 832
  n_epochs: 2
  gae_lambda: 0.9
  learning_rate: lin_0.004
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.05}

exactgym/MultiVenueLOBDay-v0:
  <<: *default
  n_timesteps: 398848
  n_envs: 128
  n_steps: 41
  batch_size: 1312
  gae_lambda: 0.9
  learning_rate: lin_0.005
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.6, last: 0.05}

exactgym/InventoryRandomLead-v0:
  <<: *default
  n_timesteps: 1497600
  n_envs: 256
  n_steps: 30
  batch_size: 1920
  gae_lambda: 0.97
  learning_rate: lin_0.005
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.15, last: 0.05}

exactgym/Battery-v0:
  <<: *default
  n_timesteps: 1499136
  n_envs: 256
  n_steps: 24
  batch_size: 1536
  gae_lambda: 0.6
  policy_kwargs: >-
    dict(net_arch=[64, 64], activation_fn=nn.ReLU, ortho_init=False, log_std_init=-2,
    optimizer_kwargs={"fused": True, "eps": 1e-5})
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.3, last: 0.05}

exactgym/SupplyChain-v0:
  <<: *default
  n_timesteps: 1495040
  n_envs: 256
  n_steps: 20
  batch_size: 1280
  gae_lambda: 0.9
  learning_rate: lin_0.005
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.15, last: 0.05}

exactgym/Hydro-v0:
  <<: *default
  n_timesteps: 1499136
  n_envs: 256
  n_steps: 12
  batch_size: 768
  gae_lambda: 0.6
  learning_rate: lin_0.005
  callback:
    - exactgym.baselines.learned.exploration.NoiseDecay: {first: 0.15, last: 0.05}
