"""What memory is worth where the level of demand is hidden: rules and PPO, beside two optima."""

import gymnasium as gym
import matplotlib.pyplot as plt
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import exactgym

STEPS, EPISODES = 1_280_000, 200
env = gym.make("exactgym/LostSalesHidden-v0")
torch.set_num_threads(1)


def score_of_ppo(frames):
    envs = exactgym.make_sb3_vec_env(env, n_envs=512)
    envs = VecNormalize(VecFrameStack(envs, frames), gamma=0.9)
    settings = {"n_steps": 10, "batch_size": 1280, "n_epochs": 2, "gamma": 0.9, "gae_lambda": 0.8}
    settings["policy_kwargs"] = {"net_arch": [32, 32], "activation_fn": torch.nn.ReLU}
    model = PPO("MlpPolicy", envs, LinearSchedule(0.005, 0, 1), ent_coef=0.01, seed=0, **settings)
    return exactgym.score(model.learn(STEPS), envs, episodes=EPISODES)


def score_of_rule(**options):
    return exactgym.score(exactgym.baseline("rule", env, **options), env, episodes=EPISODES)


scores = {
    "rule without memory": score_of_rule(),
    "PPO without memory": score_of_ppo(frames=1),
    "rule on the belief": score_of_rule(variant="belief"),
    "PPO on 4 frames": score_of_ppo(frames=4),
}
low, high = scores["rule on the belief"].optimal_interval
all_seen = exactgym.solve(env.unwrapped.task.problem.fully_seen()).bounds[0]
print(f"optimum from observations: {low:.4f} to {high:.4f}; with everything seen: {all_seen:.4f}")

figure, panel = plt.subplots(figsize=(5, 2.6), layout="constrained")
for name, score in scores.items():
    least, most = score.gap_interval
    colour = "tab:orange" if "without" in name else "tab:blue"
    panel.plot([low * (1 + least), low * (1 + most)], [name, name], color=colour)
    panel.plot(score.cost, name, "o", color=colour, ms=4)
    print(f"{name}: {score.cost:.3f}, gap {score.gap:.2%} ({least:.2%} to {most:.2%})")
panel.axvline(all_seen, color="grey", ls=":", label="optimum with everything seen")
panel.axvline(low, color="black", lw=1, label="optimum from observations")
panel.set_xlabel("average cost per period")
panel.margins(y=0.15)
figure.legend(loc="outside upper center", ncols=2, fontsize=8, frameon=False)
figure.savefig("memory.png", dpi=200)
print("Wrote memory.png")
