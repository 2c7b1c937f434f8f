"""A few episodes on the model, by which a baseline makes its own choices. No oracle is asked."""

from dataclasses import dataclass
from itertools import repeat

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.episodes import Rule, play
from exactgym.envs.simulation.protocol import BaseTask


@dataclass(frozen=True, eq=False)
class Trial:
    """The mean cost of the episodes, and the states [stage, episode, state] that they met."""

    cost: float
    states: Floats


def try_out(task: Task, rule: Rule, episodes: int) -> Trial:
    """Play a rule whose actions need not be feasible.

    Every rule meets the same scenarios, and they are those of no seed that a user can give.
    """

    def clipped(stage: int, modes: Ints, x: Floats) -> Floats:
        return task.clip(stage, modes, x, rule(stage, modes, x))

    rng = _generator()
    start = task.start.draw(rng, episodes)
    steps = list(play(task, clipped, *start, map(rng.random, repeat(episodes))))
    cost = sum(step.costs.mean() for step in steps)
    return Trial(float(cost), np.array([step.states for step in steps]))


def trial_cost(task: BaseTask, rule: Rule, episodes: int) -> float:
    """The mean discounted cost of trial episodes. Every rule meets the same hidden values."""
    process, stepper = task.process, task.in_physical_mode().stepper(episodes)
    keys = _generator().integers(2**64, size=episodes, dtype=np.uint64)
    modes = np.zeros(episodes, dtype=np.int64)
    z, cost = np.zeros((process.n_states + process.n_actions + 1, episodes)), 0.0
    stepper.begin(keys, modes, z)
    for stage in range(task.episode_length):
        stepper.step(stage, keys, modes, z, rule(stage, modes, z[: process.n_states].T))
        cost += process.discount**stage * z[-1].mean()
    return cost


def _generator() -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=tuple(b"baseline trials")))
