"""A few episodes on the model, by which a baseline makes its own choices. No oracle is asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from exactgym.envs.task import Task
from exactgym.oracle.arrays import Floats, Ints

Rule: TypeAlias = Callable[[int, Ints, Floats], Floats]
"""From a stage, modes and states to physical actions, which need not be feasible."""


@dataclass(frozen=True, eq=False)
class Trial:
    """The mean cost of the episodes, and the states [stage, episode, state] that they met."""

    cost: float
    states: Floats


def play(task: Task, rule: Rule, episodes: int) -> Trial:
    """Every rule meets the same scenarios, and they are those of no seed that a user can give."""
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=tuple(b"baseline trials")))
    modes, x = task.start.draw(rng, episodes)
    cost, states = 0.0, []
    for stage in range(task.problem.n_stages):
        states.append(x)
        u = task.clip(stage, modes, x, rule(stage, modes, x))
        costs, modes, x = task.advance(stage, modes, x, u, rng.random(episodes))
        cost += costs.mean()
    return Trial(float(cost), np.array(states))
