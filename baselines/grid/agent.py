"""The agent that acts on a grid's tables."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints
from exactgym.baselines.agent import Agent, as_query
from exactgym.baselines.grid.induction import induct
from exactgym.baselines.grid.options import grid_for
from exactgym.envs.lq.task import Task
from exactgym.oracle.lq.solvers.method import Limits


class GridAgent(Agent):
    """Backward induction on a grid. It acts by one step of lookahead onto the next table.

    Args:
        resolution: Points along every axis, or along each. By default, what takes a few seconds.
        interpolation: "linear" is the textbook's multilinear scheme; "quadratic" adds curvature.
        actions: How many evenly spaced actions are tried before a line search refines the best.
            By default nine, or none for a convex model whose states are always feasible.
        box: The lowest and highest state, for all stages. By default each stage's grid covers
            the states that trial episodes meet.
        max_memory: Bytes that the tables may take.

    Attributes:
        axes: What each axis measures. States that only matter together share one.
        resolution: The points along each axis.
        seconds: The CPU time of the backward induction, without compiling or placing the grid.

    Example:
        >>> agent = exactgym.baseline("grid", "LOB-v0", resolution=9)
        >>> print(f"{agent.value(0, 2, [10_000, 0.1]):.2g}")
        2e+04
    """

    def __init__(
        self,
        task: Task,
        *,
        resolution: int | Sequence[int] | None = None,
        interpolation: Literal["linear", "quadratic"] = "quadratic",
        actions: int | None = None,
        box: ArrayLike | None = None,
        max_memory: float = Limits.max_memory,
    ) -> None:
        super().__init__(task)
        grid = grid_for(
            task,
            keep_all=True,
            resolution=resolution,
            interpolation=interpolation,
            actions=actions,
            box=box,
            max_memory=max_memory,
        )
        self._tables = induct(grid)
        self.axes, self.resolution = grid.model.axes.names, grid.shape
        self.seconds = self._tables.seconds

    def value(self, stage: int, mode: ArrayLike, x: ArrayLike) -> Any:
        """The grid's estimate of the optimal value, at one feasible state or a batch.

        It is neither a bound nor the cost of the agent's own policy.
        """
        values, _ = self._tables.best(*as_query(self.task.problem, stage, mode, x))
        return values if np.ndim(x) == 2 else float(values[0])

    def _decide(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._tables.actions(stage, modes, x)


def estimate(task: Task, modes: ArrayLike, x: ArrayLike, **options: Any) -> tuple[Floats, float]:
    """What `GridAgent(task, **options).value(0, modes, x)` gives, in the memory of two stages.

    The agent's `seconds` come second.
    """
    query = as_query(task.problem, 0, modes, x)
    tables = induct(grid_for(task, keep_all=False, **options), keep_all=False)
    return tables.best(*query)[0], tables.seconds
