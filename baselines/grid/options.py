"""From a user's options to a grid. All are checked before any work is done."""

import numbers
import reprlib
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, as_floats, as_integer
from exactgym.baselines.grid import size
from exactgym.baselines.grid.induction import Grid
from exactgym.baselines.grid.model import GridModel, grid_model
from exactgym.baselines.grid.survey import survey
from exactgym.envs.lq.task import Task
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.solvers.method import Limits

_MAX_SCAN = 10_000


def grid_for(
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
    if isinstance(max_memory, bool) or not (
        isinstance(max_memory, numbers.Real) and max_memory > 0
    ):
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
