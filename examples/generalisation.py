"""Gap against shift: PPO trained at one demand, over a range of demands, and told the demand."""

from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt

import exactgym
from exactgym.baselines.learned import train


def family(factors, context=False):
    instances = [{"demand": [2 * factor, 6 * factor, 0]} for factor in factors]
    return gym.make(
        "exactgym/Family-v0", task="InventoryLong-v0", instances=instances, context=context
    )


trained, tested = [0.8, 0.9, 1, 1.1, 1.2, 1.3], [0.5, 0.65, 0.8, 1, 1.15, 1.3, 1.5, 1.75, 2]
blind, told = family(tested), family(tested, context=True)
agents = {
    "optimal at the usual demand": (exactgym.baseline("oracle", "InventoryLong-v0"), blind),
    "PPO, usual demand": (train("InventoryLong-v0"), blind),
    "PPO, shaded range": (train(family(trained)), blind),
    "PPO, shaded range, with context": (train(family(trained, True)), told),
}

figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
for name, (agent, env) in agents.items():
    result = exactgym.score(agent, env)
    print(f"{name}: {result}")
    axes.plot(tested, [100 * each.gap for each in result.by_instance], marker=".", label=name)
axes.axvspan(min(trained), max(trained), color="0.92")
axes.set(xlabel="Demand, as a multiple of the usual", ylabel="Gap to the instance's optimum (%)")
axes.legend(frameon=False)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/generalisation.png", dpi=150)
print("Wrote results/generalisation.png")
