"""Scoring a long horizon by sampling, the large trees exactly, and rare losses by a search."""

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
        _searched("ElectricityHourly-v0", "qp", 2000),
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


def _searched(name: str, agent: str, episodes: int) -> Row:
    """A score that searches the tails, against as many plain episodes."""
    task = task_of(name)
    call = partial(score, baseline(agent, task), task, episodes=episodes, solution=solve(task))
    call()
    seconds, plain = best_time(call), best_time(partial(call, method="sampled"))
    return Row(
        f"score {agent} on {name}",
        seconds,
        "plain episodes",
        plain,
        goal="at most 3 times as long",
        note=f"{episodes:,} episodes' work, in {seconds / plain:.2g} times as long",
    )
