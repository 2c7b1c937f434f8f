"""From three seeds of PPO on two ids to the table and the figure of a paper."""

import torch
from stable_baselines3 import PPO

import exactgym

torch.set_num_threads(1)  # Networks this small are slower on more.
scores = {"PPO": [], "naive": [], "MPC": []}
for name in ("MultiVenueLOB-v0", "Inventory-v0"):
    for seed in range(3):
        envs = exactgym.make_sb3_vec_env(name, n_envs=64, seed=seed)
        model = PPO("MlpPolicy", envs, n_steps=16, batch_size=256, gamma=1.0, seed=seed)
        scores["PPO"].append(exactgym.score(model.learn(100_000), name, episodes=1_000))
    scores["naive"].append(exactgym.score(exactgym.baseline("naive", name), name, episodes=1_000))
    scores["MPC"].append(exactgym.score(exactgym.baseline("mpc", name), name, episodes=1_000))

for path in ("results/gaps.tex", "results/gaps.pdf", "results/gaps.html"):
    exactgym.write_report(scores, path, overwrite=True)
    print("Wrote", path)
