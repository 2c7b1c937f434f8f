"""Trial points for a state of one coordinate, which can simply be covered.

A policy stops at the kinks between its cuts, so its own points leave the rest too coarse, and
the gap falls only in proportion to their number. Spread evenly, it falls with the square.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import TrialPoints, next_states
from exactgym.oracle.lq.solvers.cuts.tables import SOLVED
from exactgym.oracle.lq.tolerances import FAR

_POINT_WORK, _POINT_BYTES = 100, 200
"""What a trial point takes in one stage and mode, or in one branch, even if it yields no cut."""
_WIDE = 1e3
"""A range that goes further is spread by magnitude, or states of usual size would get no cut."""


def reach(model: CutModel) -> list[Floats]:
    """By stage, about the lowest and highest state after the decision, where they have a limit."""
    start = start_of(model.problem)
    modes, x = start.modes.repeat(2), np.tile(start.box, (len(start.modes), 1))
    by_stage = []
    for stage, successors in enumerate(model.successors[:-1]):
        found = []
        for sign in (-1.0, 1.0):
            solved = model.furthest(stage, modes, x, sign)
            found.append(model.after(stage, modes, x, solved.actions)[solved.status == SOLVED])
        after = np.concatenate(found).clip(-FAR, FAR)  # Unstable dynamics reach any size.
        ends = after[[after.argmin(), after.argmax()]] if len(after) else after
        by_stage.append(ends[:, 0])
        families = successors.families
        modes = np.concatenate([np.tile(family.next_modes, len(ends)) for family in families])
        x = np.vstack([next_states(family, ends).reshape(-1, x.shape[1]) for family in families])
    return by_stage


def spanning(ends: Floats, trials: TrialPoints) -> Floats:
    """The ends, moved out to the trial points. Where no limit gives ends, the passes so far do."""
    met = np.append(ends, trials.after)
    return np.array([met.min(), met.max()]) if len(met) else met


def most_points(model: CutModel, room: int) -> float:
    """The `count` for which a pass fits into so many bytes."""
    stages, modes, branches = model.problem.probabilities.shape
    return room / (_POINT_BYTES * (stages * modes + branches))


def filled(
    model: CutModel, stage: int, trials: TrialPoints, ends: Floats, count: int, offset: float
) -> TrialPoints:
    """`count` more points for each family: half within the trial points, half within `ends` too."""
    met = trials.after[:, 0]
    if len(met) == 0:
        return trials
    inner = met.min(), met.max()
    knots = np.array([ends[0], *inner, ends[1]])
    is_wide = np.abs(knots).max() > _WIDE
    knots = np.arcsinh(knots) if is_wide else knots
    shares = np.array([0, 0, 1, 1]) * (inner[0] < inner[1]) + (knots - knots[0]) / (
        np.ptp(knots) or 1.0
    )
    points = np.interp(shares[-1] * (np.arange(count) + offset) / count, shares, knots)
    points = np.append(np.sinh(points) if is_wide else points, ends)
    leaders = np.array([family.modes[0] for family in model.successors[stage].families])
    more = TrialPoints(leaders.repeat(len(points)), np.tile(points, len(leaders))[:, None])
    model.work += _POINT_WORK * len(more.modes)
    return trials.joined(more, len(more.modes))
