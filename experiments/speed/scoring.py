"""Scoring a long horizon by sampling, large trees exactly, rare losses, and against bounds."""

from functools import partial

from exactgym.baselines.catalog import baseline
from exactgym.envs.lookup import solve, task_of
from exactgym.experiments.speed.timing import Row, best_time
from exactgym.scoring import score

_HARD = (
    *("MultiVenueLOBDay-v0", "InventoryRandomLead-v0"),
    *("SupplyChain-v0", "Hydro-v0", "Battery-v0"),
)


def measure() -> list[Row]:
    return [
        _timed("LOBHighFrequency-v0", "naive"),
        _timed("LOBHighFrequency-v0", "oracle"),
        _timed("MultiVenueLOBLarge-v0", "naive", "under a minute"),
        _timed("InventoryLong-v0", "naive", "under a minute"),
        _searched("ElectricityHourly-v0", "qp", 2000),
        *(_timed(name, "naive") for name in _HARD),
    ]


def _timed(name: str, agent: str, goal: str = "") -> Row:
    """One score with the defaults. The problem is solved, and the kernels compiled, beforehand."""
    task = task_of(name)
    call = partial(score, baseline(agent, task), task, solution=solve(task, resume=False))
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
