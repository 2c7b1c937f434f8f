"""Whether float32 is enough for a task's costs, whose terms may be large and cancel."""

from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactgym._support.formatting import at_most
from exactgym._support.notices import say_once
from exactgym.envs.differentiable.arrays import array_tables
from exactgym.envs.differentiable.step import ArrayStep
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.episodes import play
from exactgym.errors import TooLargeError

_EPISODES, _JITTER = 16, 1e-6
_TOLERANCE = 1e-4
"""Of a step's cost, relative to the sum of the sizes of an episode's costs."""


def warn_if_float32_is_coarse(task: Task, advice: str) -> None:
    """Judge by some episodes of the naive rule, as far as they stay finite."""
    rng, system = np.random.default_rng(0), task.unguarded()
    uniforms = map(rng.random, repeat(_EPISODES))
    steps = play(system, system.naive, *task.start.draw(rng, _EPISODES), uniforms)
    branches, error, size = task.problem.probabilities.shape[-1], 0.0, 0.0
    with suppress(TooLargeError), np.errstate(over="ignore", invalid="ignore"):
        coarse = ArrayStep(np, array_tables(task, _rounded), branches)
        for stage, step in enumerate(steps):
            # Float32 is exact on the round numbers that the naive rule may keep to.
            x, u = (
                _rounded(each * rng.normal(1, _JITTER, each.shape))
                for each in (step.states, step.actions)
            )
            costs = coarse.cost(stage, step.modes, np.vstack([np.ones_like(x.T[0]), x.T, u.T]))
            true = task.problem.cost(stage, step.modes, x.astype(float), u.astype(float))
            error = np.nan_to_num(np.abs(costs - true), nan=np.inf).max(initial=error)
            size += np.abs(step.costs).mean()
    if error > _TOLERANCE * size:
        say_once(
            f"{task.name}: float32 is too coarse for these costs. A step's is wrong by up to "
            f"{at_most(error)}, where an episode's is about {at_most(size)}. {advice}"
        )


def _rounded(table: NDArray[Any]) -> NDArray[Any]:
    return table.astype(np.float32) if table.dtype.kind == "f" else table
