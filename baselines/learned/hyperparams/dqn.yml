# DQN's settings for exactgym, in RL Zoo's form. docs/training.md says how they were chosen.

discrete: &discrete
  policy: MlpPolicy
  n_timesteps: 704000
  n_envs: 256
  train_freq: 1
  gradient_steps: 2
  batch_size: 1024
  buffer_size: 500000
  learning_starts: 2048
  gamma: 1.0
  learning_rate: lin_0.005
  target_update_interval: 1280
  exploration_fraction: 0.2
  exploration_final_eps: 0.3
  normalize: {clip_reward: 1.0e+9}
  policy_kwargs: >-
    dict(net_arch=[32, 32], activation_fn=nn.ReLU, optimizer_kwargs={"fused": True})

# A few periods show all that an action does, and a longer view only adds noise.
exactgym/LostSales-v0: &near
  <<: *discrete
  gamma: 0.9

exactgym/LostSalesHidden-v0: *near
exactgym/Perishable-v0: *near
exactgym/DualSourcing-v0: *near
exactgym/JointReplenishment-v0: *near
exactgym/MarketMaking-v0: *near
