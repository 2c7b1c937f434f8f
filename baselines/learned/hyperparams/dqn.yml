# DQN's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.

discrete: &discrete
  policy: MlpPolicy
  n_timesteps: 1024000
  n_envs: 256
  train_freq: 1
  gradient_steps: 2
  batch_size: 512
  buffer_size: 500000
  learning_starts: 2048
  gamma: 1.0
  learning_rate: lin_0.003
  target_update_interval: 5120
  exploration_fraction: 0.2
  exploration_final_eps: 0.1
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: >-
    dict(net_arch=[64, 64], activation_fn=nn.ReLU, optimizer_kwargs={"fused": True})
