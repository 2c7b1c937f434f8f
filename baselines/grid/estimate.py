"""A grid's estimate of the first stage's value, for grids too large to keep at every stage."""

from typing import Any

from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats
from exactgym.baselines.agent import as_query
from exactgym.baselines.grid.induction import induct
from exactgym.baselines.grid.options import grid_for
from exactgym.envs.lq.task import Task


def estimate(task: Task, modes: ArrayLike, x: ArrayLike, **options: Any) -> tuple[Floats, float]:
    """What `GridAgent(task, **options).value(0, modes, x)` gives, in the memory of two stages.

    The agent's `seconds` come second.
    """
    query = as_query(task.problem, 0, modes, x)
    tables = induct(grid_for(task, keep_all=False, **options), keep_all=False)
    return tables.best(*query)[0], tables.seconds
