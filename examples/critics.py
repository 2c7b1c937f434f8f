"""A DQN's critic against the true values of its own policy, and against the optimal ones.

It stays above both: DQN's Huber loss makes light of the rare large costs of lost sales.
"""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3 import DQN

import exactgym

GAMMA = 0.9
env = gym.make("exactgym/LostSales-v0", lead_time=2)
envs = exactgym.make_sb3_vec_env(env, n_envs=16, seed=0)
model = DQN("MlpPolicy", envs, 1e-3, batch_size=128, gamma=GAMMA, train_freq=1, seed=0)
model.target_update_interval = 1_000

figure, panels = plt.subplots(1, 2, figsize=(6.75, 3.2), layout="constrained", sharey=True)
for steps, colour in (10_000, "tab:orange"), (90_000, "tab:blue"):
    model.learn(steps, reset_num_timesteps=False)
    batch = model.replay_buffer.sample(300)
    observations, actions = batch.observations.numpy(), batch.actions.numpy()[:, 0]
    with torch.no_grad():
        estimates = model.q_net(batch.observations).numpy()[np.arange(300), actions]
    truths = exactgym.policy_values(model, env, gamma=GAMMA), exactgym.optimum(env, gamma=GAMMA)
    for panel, truth in zip(panels, truths, strict=True):
        q_values = truth.q_value(observations, actions)
        error = np.abs(estimates - q_values).mean()
        label = f"{model.num_timesteps:,} steps, mean error {error:.2f}"
        panel.plot(q_values, estimates, ".", color=colour, ms=3, label=label)

for panel, whose in zip(panels, ("its own policy's", "the optimal"), strict=True):
    panel.axline((q_values[0], q_values[0]), slope=1, color="grey", lw=0.8)
    panel.set_xlabel(f"{whose} Q-value")
    panel.legend(fontsize=8)
panels[0].set_ylabel("DQN's estimate")
figure.savefig("critics.png", dpi=200)
print("Wrote critics.png")
