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

# Uniformly random actions cost so much here that they would set the scale of all later rewards.
exactgym/Electricity-v0: &electricity
  <<: *default
  learning_rate: lin_0.001
  learning_starts: 0
  noise_std: 0.15
  target_policy_noise: 0.01

exactgym/ElectricityHourly-v0: *electricity
