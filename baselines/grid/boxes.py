"""Where to put the nodes: around the states that good policies meet, stage by stage.

All that can be reached is far more than that, and would waste most of the nodes.
"""

import numpy as np

from exactgym.baselines.grid.induction import Grid, induct
from exactgym.baselines.grid.model import GridModel
from exactgym.baselines.grid.size import DEFAULT_WORK, is_affordable, points_within
from exactgym.baselines.trials import Rule, play
from exactgym.oracle.arrays import Floats

_EPISODES = 300
_ROUNDS = 3
_MARGIN = 0.15
"""On each side, as a share of the stage's own range."""
_LEAST_MARGIN = 0.05
"""And as a share of the range over all stages, so that a state known for sure has room."""


def find_boxes(model: GridModel) -> Floats:
    """[stage, lowest or highest, axis], from naive episodes and then from those of coarse grids."""
    seen = _visited(model, model.task.naive)
    shape = (points_within(model, DEFAULT_WORK // 16),) * len(model.axes)
    for _ in range(_ROUNDS if is_affordable(model) else 0):
        boxes = _with_margins(model, seen)
        met = _visited(model, induct(Grid(model, boxes, shape, model.scan, True)).actions)
        seen = np.stack([np.minimum(seen, met)[:, 0], np.maximum(seen, met)[:, 1]], axis=1)
        slack = (boxes[:, 1] - boxes[:, 0]) * _LEAST_MARGIN
        if (met[:, 0] >= boxes[:, 0] - slack).all() and (met[:, 1] <= boxes[:, 1] + slack).all():
            break
    return _with_margins(model, seen)


def _visited(model: GridModel, rule: Rule) -> Floats:
    points = play(model.task, rule, _EPISODES).states @ model.axes.rows.T
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


def _with_margins(model: GridModel, seen: Floats) -> Floats:
    spans = seen[:, 1].max(axis=0) - seen[:, 0].min(axis=0)
    spans = np.maximum(spans, 1e-3 * np.abs(seen).max(axis=(0, 1)))
    spans = np.where(spans > 0, spans, model.axes.units)
    margins = _MARGIN * (seen[:, 1] - seen[:, 0]) + _LEAST_MARGIN * spans
    boxes = np.stack([seen[:, 0] - margins, seen[:, 1] + margins], axis=1)
    within = np.clip(boxes, *model.axes.of_box(*model.task.reach.states))
    boxes = np.where(np.diff(within, axis=1) >= margins[:, None] / 2, within, boxes)
    for stage, moves in enumerate(model.moves):  # A copy keeps its nodes, and so stays on them.
        copies, originals = np.nonzero(moves.copies)
        boxes[stage + 1][:, copies] = boxes[stage][:, originals]
    return boxes
