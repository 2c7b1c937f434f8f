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
