"""A grid's estimate of the first stage's value, for grids too large to keep at every stage."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats
from exactgym.baselines.agent import as_query
from exactgym.baselines.grid.induction import induct
from exactgym.baselines.grid.options import grid_for
from exactgym.envs.simulation.task import Task


@dataclass(frozen=True, eq=False)
class GridValues:
    """One value for each state, with `seconds` and `resolution` as on `GridAgent`."""

    values: Floats
    seconds: float
    resolution: tuple[int, ...]


def estimate(task: Task, modes: ArrayLike, x: ArrayLike, **options: Any) -> GridValues:
    """What `GridAgent(task, **options).value(0, modes, x)` gives, in the memory of two stages."""
    query = as_query(task.problem, 0, modes, x)
    tables = induct(grid_for(task, keep_all=False, **options), keep_all=False)
    return GridValues(tables.best(*query)[0], tables.seconds, tables.grid.shape)
