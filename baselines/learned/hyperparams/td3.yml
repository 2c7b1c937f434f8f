# TD3's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.

default: &default
  policy: MlpPolicy
  n_timesteps: 96000
  n_envs: 32
  gamma: 1.0
  learning_rate: lin_0.002
  learning_starts: 1600
  buffer_size: 200000
  batch_size: 128
  tau: 0.1
  noise_type: normal
  noise_std: 0.3
  target_policy_noise: 0.02
  # Clipped rewards would be another objective.
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: 'dict(net_arch=[64, 64], optimizer_kwargs={"fused": True})'

# Weight decay keeps the actor from sticking at a bound, where it gets no gradient.
exactgym/LOBHighFrequency-v0:
  <<: *default
  policy_kwargs: >-
    dict(net_arch=[64, 64], optimizer_kwargs={"fused": True, "weight_decay": 1e-3})

exactgym/InventoryLong-v0:
  <<: *default
  learning_rate: lin_0.004
  policy_delay: 4
  policy_kwargs: >-
    dict(net_arch=[64, 64], optimizer_kwargs={"fused": True, "weight_decay": 1e-4})

exactgym/MultiVenueLOB-v0: &venues
  <<: *default
  learning_rate: lin_0.004
  buffer_size: 16000
  policy_delay: 6
  n_steps: 3
  noise_std: 0.15

exactgym/MultiVenueLOBLarge-v0: *venues

exactgym/Electricity-v0:
  <<: *default
  buffer_size: 50000
  policy_delay: 8
  target_policy_noise: 0.05

# Uniformly random actions cost so much here that they would set the scale of all later rewards.
exactgym/ElectricityHourly-v0:
  <<: *default
  learning_rate: lin_0.001
  learning_starts: 0
  buffer_size: 8000
  policy_delay: 8
  n_steps: 5
  noise_std: 0.07
  target_policy_noise: 0.01
