"""Scoring at the largest sizes: a long horizon by sampling, and the large trees exactly."""

from functools import partial

from exactgym.baselines.catalog import baseline
from exactgym.envs.lookup import solve, task_of
from exactgym.experiments.scoring import score
from exactgym.experiments.speed.timing import Row, best_time


def measure() -> list[Row]:
    return [
        _timed("LOBHighFrequency-v0", "naive", "about 15 s"),
        _timed("LOBHighFrequency-v0", "oracle", "about 15 s"),
        _timed("MultiVenueLOBLarge-v0", "naive", "under a minute"),
        _timed("InventoryLong-v0", "naive", "under a minute"),
    ]


def _timed(name: str, agent: str, goal: str) -> Row:
    """One score with the defaults. The problem is solved, and the kernels compiled, beforehand."""
    task = task_of(name)
    call = partial(score, baseline(agent, task), task, solution=solve(task))
    call(episodes=2, method="sampled")
    results = []
    seconds = best_time(lambda: results.append(call()))
    how = "scenarios, exactly" if results[0].exact else "episodes"
    return Row(
        f"score {agent} on {name}", seconds, goal=goal, note=f"{results[0].episodes:,} {how}"
    )
