"""Where to put the nodes: around the states that good policies meet, stage by stage.

All that can be reached is far more than that, and would waste most of the nodes.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.baselines.fixed_plan import FixedPlanAgent
from exactgym.baselines.grid.induction import Grid, GridValues, induct
from exactgym.baselines.grid.model import GridModel
from exactgym.baselines.grid.size import (
    DEFAULT_WORK,
    SURVEY_EPISODES,
    SURVEY_ROUNDS,
    is_affordable,
    shape_within,
)
from exactgym.baselines.trials import try_out
from exactgym.envs.simulation.episodes import Rule
from exactgym.errors import NotApplicableError, TooLargeError

_MOST_PLANNED = 200
"""The most actions in a schedule that is planned only to check the survey."""
_BEHIND = 0.01
"""A trial cost this much above the schedule's counts as behind it. Relative."""
_MARGIN = 0.2
"""On each side, as a share of the stage's own range."""
_LEAST_MARGIN = 0.05
"""And as a share of the range over all stages, for an axis of ten points."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What trial episodes and coarse grids have shown."""

    model: GridModel
    seen: Floats
    """[stage, lowest or highest, axis]"""
    roughness: Floats | None = None
    """[axis]: how far the value is from a quadratic along it."""

    def boxes(self, shape: tuple[int, ...]) -> Floats:
        """What was seen, with margins. They grow with the points, so that finer grids converge."""
        model, low, high = self.model, self.seen[:, 0], self.seen[:, 1]
        spans = high.max(axis=0) - low.min(axis=0)
        spans = np.maximum(spans, 1e-3 * np.abs(self.seen).max(axis=(0, 1)))
        spans = np.where(spans > 0, spans, model.axes.units)
        margins = _MARGIN * (high - low) + _LEAST_MARGIN * spans * np.cbrt(np.array(shape) / 10)
        boxes = np.stack([low - margins, high + margins], axis=1)
        within = np.clip(boxes, *model.axes.of_box(*model.task.reach.states))
        boxes = np.where(np.diff(within, axis=1) >= margins[:, None] / 100, within, boxes)
        for stage, moves in enumerate(model.moves):  # A copy keeps its nodes, and so stays on them.
            copies, originals = np.nonzero(moves.copies)
            boxes[stage + 1][:, copies] = boxes[stage][:, originals]
        return boxes


def survey(model: GridModel) -> Survey:
    """Start from the episodes of the naive or the relaxed policy, whichever is cheaper.

    Then add those of coarse grids, for as long as these do better still. If they end up
    behind the best fixed schedule, the nodes are in the wrong place: start again from that.
    """
    pilots = (model.task.naive, model.relaxation.actions)
    cost, seen = min((_try(model, rule) for rule in pilots), key=lambda trial: trial[0])
    cost, found = _refine(model, cost, seen)
    planned = _try_schedule(model)
    if planned is not None and planned[0] < cost - _BEHIND * abs(cost):
        return _refine(model, *planned)[1]
    return found


def _refine(model: GridModel, cost: float, seen: Floats) -> tuple[float, Survey]:
    """Add the episodes of ever better coarse grids. Returns the least cost too."""
    found = Survey(model, seen)
    for _ in range(SURVEY_ROUNDS if is_affordable(model) else 0):
        shape = shape_within(model, DEFAULT_WORK // 16, found.roughness)
        tables = induct(Grid(model, found.boxes(shape), shape, model.scan, is_quadratic=True))
        new_cost, met = _try(model, tables.actions)
        if new_cost >= cost:
            return cost, Survey(model, seen, _roughness(tables))
        seen = np.stack([np.minimum(seen, met)[:, 0], np.maximum(seen, met)[:, 1]], axis=1)
        cost, found = new_cost, Survey(model, seen, _roughness(tables))
    return cost, found


def _try_schedule(model: GridModel) -> tuple[float, Floats] | None:
    """`_try` for the `qp` baseline, if it applies and is quick to make."""
    task = model.task
    if task.problem.n_stages * task.problem.n_actions > _MOST_PLANNED:
        return None
    try:
        agent = FixedPlanAgent(task.in_physical_mode())

        def follow(stage: int, modes: Ints, x: Floats) -> Floats:
            return agent.predict(task.observe(stage, modes, x))[0]

        return _try(model, follow)
    except (NotApplicableError, TooLargeError):
        return None


def _try(model: GridModel, rule: Rule) -> tuple[float, Floats]:
    """A rule's mean cost in trial episodes, and the boxes of the states that it meets."""
    trial = try_out(model.task, rule, SURVEY_EPISODES)
    points = trial.states @ model.axes.rows.T
    return trial.cost, np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


def _roughness(tables: GridValues) -> Floats | None:
    """The mean third derivative along each axis, if there are points enough to see it.

    Where axes copy each other they must keep the same points, so none is reported.
    """
    shape, moves = tables.grid.shape, tables.grid.model.moves
    is_other = ~np.eye(len(shape), dtype=bool)
    if min(shape) < 4 or any((move.copies & is_other).any() for move in moves):
        return None
    roughness = np.zeros(len(shape))
    for stage in range(len(moves)):
        values = tables.steps[stage].tables.reshape(-1, *shape)
        roughness += [np.abs(np.diff(values, 3, axis + 1)).mean() for axis in range(len(shape))]
    return roughness * (np.array(shape) - 1.0) ** 3
