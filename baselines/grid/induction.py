"""Backward induction: each stage's table of values from the next one's."""

import math
import time
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym._support.threads import in_slices
from exactgym.baselines.grid.model import GridModel
from exactgym.baselines.grid.search import minimise
from exactgym.baselines.grid.size import node_work
from exactgym.baselines.grid.stage import GridStage
from exactgym.errors import NotApplicableError

_RUN = 64
"""Nodes that share a warm start. It is fixed, so that tables do not depend on the threads."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced nodes in each stage's box, and how they are searched and read."""

    model: GridModel
    boxes: Floats
    """[stage, lowest or highest, axis]"""
    shape: tuple[int, ...]
    scan: int
    is_quadratic: bool

    def cells(self, stage: int) -> Floats:
        """The distance between nodes along each axis."""
        return (self.boxes[stage, 1] - self.boxes[stage, 0]) / (np.array(self.shape) - 1)


@dataclass(frozen=True, eq=False)
class GridValues:
    """The outcome: for each stage kept, its step with the next stage's tables in it."""

    grid: Grid
    steps: dict[int, GridStage]
    seconds: float

    def best(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The values and actions that one step of lookahead onto the tables gives."""
        model = self.grid.model
        points, modes = x @ model.axes.rows.T, np.array(modes, dtype=np.int64)
        values, u = np.empty(len(x)), np.empty((len(x), model.task.problem.n_actions))

        def search(rows: slice) -> None:
            minimise(self.steps[stage], modes[rows], points[rows], 1, values[rows], u[rows])

        in_slices(search, len(x), node_work(model, stage, on_nodes=False))
        return values, u

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.best(stage, modes, x)[1]


Tables = GridValues
"""Its name in pickles of 0.1.0 and 0.2.0."""


def induct(grid: Grid, *, keep_all: bool = True) -> GridValues:
    """Solve from the last stage to the first. Unless `keep_all`, only the first can be asked."""
    last = len(grid.model.moves)
    steps = {last: _step(grid, last, None)}
    _search_nodes(grid, last, steps[last], range(0))  # Compiles, off the clock.
    began = time.process_time()
    for stage in track(range(last, 0, -1), "Filling the grid"):
        steps[stage - 1] = _step(grid, stage - 1, _tabulate(grid, stage, steps[stage]))
        if not keep_all:
            del steps[stage]
    return GridValues(grid, steps, time.process_time() - began)


def _step(grid: Grid, stage: int, later: Floats | None) -> GridStage:
    """`later` holds the next stage's values [mode, node]."""
    task, columns = grid.model.task, grid.model.axes.columns
    if later is None:
        chances, tables = np.zeros((task.problem.n_modes, 0)), np.zeros((0, 0))
        maps, guides, which = np.zeros((0,) * 4), np.zeros((0,) * 3), np.zeros((0, 0), np.int64)
    else:
        moves = grid.model.moves[stage]
        chances, which, tables = moves.chances, moves.which, moves.mixtures @ later
        maps = moves.maps.copy()
        maps[..., -1] -= grid.boxes[stage + 1, 0]
        maps /= grid.cells(stage + 1)[:, None]
        from_cells = np.diag([*grid.cells(stage + 1), 1.0])
        from_cells[:-1, -1] = grid.boxes[stage + 1, 0]
        guides = np.tensordot(moves.mixtures, grid.model.guides(stage + 1), 1)
        guides = from_cells.T @ guides @ from_cells
    step = GridStage(
        costs=task.problem.costs[stage].take(columns, axis=1).take(columns, axis=2),
        bounds=task.bounds.rows[stage].take(columns, axis=-1),
        # Where two bounds cross, a default one gives way.
        meeting=0.5 + task.bounds.missing[stage] @ np.array([0.5, -0.5]),
        chances=chances,
        maps=maps,
        which=which,
        tables=tables,
        guides=guides,
        shape=np.array(grid.shape, np.int64),
        scan=grid.scan,
        leaps=0 if later is None else max(grid.shape).bit_length(),
        is_quadratic=grid.is_quadratic,
        follows_ridges=grid.model.may_have_kinks,
    )
    if (kinks := task.problem.kinks) is None:
        return step
    return step._replace(pieces=kinks.pieces[stage].take(columns, -1), squared=kinks.squared.copy())


def _tabulate(grid: Grid, stage: int, step: GridStage) -> Floats:
    """The stage's values [mode, node]."""
    values = np.empty(grid.model.task.problem.n_modes * math.prod(grid.shape))

    def fill(runs: slice) -> None:
        nodes = range(runs.start * _RUN, min(runs.stop * _RUN, len(values)))
        values[nodes.start : nodes.stop] = _search_nodes(grid, stage, step, nodes)

    in_slices(fill, math.ceil(len(values) / _RUN), _RUN * node_work(grid.model, stage))
    return values.reshape(grid.model.task.problem.n_modes, -1)


def _search_nodes(grid: Grid, stage: int, step: GridStage, nodes: range) -> Floats:
    problem = grid.model.task.problem
    flat = np.arange(nodes.start, nodes.stop)
    modes, *indices = np.unravel_index(flat, (problem.n_modes, *grid.shape))
    points = grid.boxes[stage, 0] + np.column_stack(indices) * grid.cells(stage)
    values, u = np.empty(len(flat)), np.empty((len(flat), problem.n_actions))
    minimise(step, modes.copy(), np.ascontiguousarray(points), _RUN, values, u)
    if not np.isfinite(values).all():
        raise NotApplicableError(
            f"the grid's values overflow at stage {stage}; try another box or a finer resolution"
        )
    return values
