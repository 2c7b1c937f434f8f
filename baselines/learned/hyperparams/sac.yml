# SAC's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.

default: &default
  policy: MlpPolicy
  n_timesteps: 96000
  n_envs: 32
  gamma: 1.0
  learning_rate: lin_0.004
  learning_starts: 1600
  buffer_size: 200000
  batch_size: 128
  tau: 0.1
  ent_coef: auto_0.05
  # Clipped rewards would be another objective.
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: 'dict(net_arch=[64, 64], optimizer_kwargs={"fused": True})'

exactgym/LOB-v0:
  <<: *default
  target_entropy: -0.5

# A value has 501 stages to travel back, so the target network follows quickly.
exactgym/LOBHighFrequency-v0:
  <<: *default
  n_timesteps: 192000
  tau: 0.5
  target_entropy: 0

exactgym/ElectricityHourly-v0:
  <<: *default
  n_timesteps: 512000
  n_envs: 128
  learning_starts: 12800
  buffer_size: 100000
  batch_size: 256
  target_entropy: -1.5
