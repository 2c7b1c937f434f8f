"""The agent that acts on a grid's values. Its options are all checked before any work is done."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer
from exactgym.baselines.agent import Agent, as_query
from exactgym.baselines.grid import size
from exactgym.baselines.grid.induction import Grid, induct
from exactgym.baselines.grid.model import GridModel, grid_model
from exactgym.baselines.grid.survey import survey
from exactgym.envs.lq.task import Task
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.solvers.method import Limits

_MAX_SCAN = 10_000


class GridAgent(Agent):
    """Backward induction on a grid. It acts by one step of lookahead onto the next table.

    Where the value has kinks, its error falls only in proportion to the cell size. The search moves
    one component of the action at a time. Every stage's table is kept, which is 10 GB for
    `LOBHighFrequency-v0` at `(500, 100)`.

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
        grid = _grid_for(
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
    tables = induct(_grid_for(task, keep_all=False, **options), keep_all=False)
    return tables.best(*query)[0], tables.seconds


def _grid_for(
    task: Task,
    *,
    keep_all: bool,
    resolution: Any = None,
    interpolation: str = "quadratic",
    actions: int | None = None,
    box: Any = None,
    max_memory: float = Limits.max_memory,
) -> Grid:
    """The grid that `GridAgent`'s options describe."""
    if not isinstance(interpolation, str) or interpolation not in ("linear", "quadratic"):
        raise InputError(f'interpolation must be "linear" or "quadratic", not {interpolation!r}')
    is_number = isinstance(max_memory, numbers.Real) and not isinstance(max_memory, bool)
    if not (is_number and max_memory > 0):
        raise InputError(f"max_memory must be a positive number of bytes, not {max_memory!r}")
    model = grid_model(task)
    scan = model.scan if actions is None else as_integer(actions, "actions", 2, _MAX_SCAN)
    shape = _shape(model, resolution)
    size.check_memory(model, shape, max_memory, keep_all)
    if box is None:
        found = survey(model)
        if resolution is None:
            shape = size.shape_within(model, size.DEFAULT_WORK, found.roughness)
            size.check_memory(model, shape, max_memory, keep_all)
        boxes = found.boxes(shape)
    else:
        boxes = _boxes(model, box)
    return Grid(model, boxes, shape, scan, interpolation == "quadratic")


def _shape(model: GridModel, resolution: Any) -> tuple[int, ...]:
    axes = len(model.axes)
    if resolution is None:
        shape = size.shape_within(model, size.DEFAULT_WORK)
        if not size.is_affordable(model):
            raise TooLargeError(
                f"even a grid of {size.describe(shape)} points would take minutes or more; "
                "give a resolution to make one all the same"
            )
        return shape
    counts = resolution.tolist() if isinstance(resolution, np.ndarray) else resolution
    if not isinstance(counts, list | tuple):
        counts = [counts] * axes
    if len(counts) != axes:
        raise InputError(
            f"resolution must be one number, or one for each of the {axes} axes "
            f"({', '.join(model.axes.names)}), not {reprlib.repr(resolution)}"
        )
    return tuple(as_integer(count, "resolution", 2) for count in counts)


def _boxes(model: GridModel, box: Any) -> Floats:
    problem, ends = model.task.problem, as_floats(box, "box")
    if ends.shape == (2, problem.n_states) and (ends[0] <= ends[1]).all():
        along_axes = model.axes.of_box(*ends)
        if (along_axes[0] < along_axes[1]).all():
            return np.tile(along_axes, (problem.n_stages, 1, 1))
    raise InputError(
        f"box must be (low, high), each with an entry for {', '.join(problem.state_names)}, "
        f"and low below high, not {reprlib.repr(box)}"
    )
