"""A proven upper bound for few states, however many scenarios there are.

The later cost is convex in the state after the decision, so it cannot fall if that state is
replaced by a lottery with the same mean. One sweep follows every scenario at once, and keeps each
stage's states few by such lotteries (`hull`). What it pays is at least the optimum. This is the
inner bound of Philpott, de Matos and Finardi (2013), with the points chosen where chance times
the gap to the cuts is greatest, as by Baucke, Downward and Zakeri (2017). The corners of all that
the policy can reach are among them, so no place is too rare to be met.
"""

import math
from typing import NamedTuple

import numpy as np

from exactgym.oracle.lq.problem.start_sampling import corners, start_moments
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.cuts.hull import thinned
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import TrialPoints, successors_of
from exactgym.oracle.lq.solvers.cuts.tables import SOLVED

MOST_STATES = 3
"""With more, a hull needs so many points that its bound says far less than an estimate."""
_MOST_SOLVED = 2_000_000
"""States of one stage."""
_MOST_CORNERS = 2**16
"""Of a start."""


class UpperBound(NamedTuple):
    upper: float
    """Infinite if the sweep met a state that has no action."""
    trials: list[TrialPoints]
    """The points of each stage that it passed."""


def is_provable(model: CutModel) -> bool:
    """Whether the state is small. What no later cost depends on does not count."""
    start = start_of(model.problem)
    varying = int(np.count_nonzero(np.subtract(*start.unshifted_box)))
    if len(start.cases[0]) * 3**varying > _MOST_SOLVED:
        return False
    stages = zip(model.axes[:-1], model.successors[:-1], strict=True)
    read = (axes @ each.after[..., :-1] for axes, each in stages)
    return model.problem.n_states <= MOST_STATES or all(
        maps.size == 0 or np.linalg.matrix_rank(maps).max() <= MOST_STATES for maps in read
    )


def prove(model: CutModel, loss: float, most: int, work: float) -> UpperBound | None:
    """The lotteries aim to add only `loss`, with `most` points a stage. None past this `work`."""
    problem, start, limit = model.problem, start_of(model.problem), model.work + work
    weights, modes, x = corners(start, min(16 * most, _MOST_CORNERS))
    total, trials = _mean_quadratic(model), list[TrialPoints]()
    for stage, axes in enumerate(model.axes):
        solved = model.solve(stage, modes, x)
        u, failed = solved.actions, solved.status != SOLVED
        if failed.any():
            u[failed], status = model.decide(stage, modes[failed], x[failed])
            if (status != SOLVED).any():
                return UpperBound(math.inf, trials)
        costs = model.cost(stage, modes, x, u)
        total += float((weights * costs).sum())
        if stage + 1 == problem.n_stages:
            break
        after = model.after(stage, modes, x, u)
        later = np.where(np.isfinite(solved.values), solved.values - costs, 0.0)
        points = np.einsum("ij,nj->ni", axes, after)
        few = thinned(modes, points, later, weights, loss / problem.n_stages, most)
        total += model.steepest[stage] * few.missed
        model.work += few.work
        if model.work > limit or len(few.rows) * problem.probabilities.shape[-1] > _MOST_SOLVED:
            return None
        trials.append(TrialPoints(modes[few.rows], after[few.rows]))
        rows, chances, modes, x = successors_of(model, stage, *trials[-1])
        weights = few.weights[rows] * chances
    return UpperBound(float(total), trials)


def largest_hull(model: CutModel) -> int:
    """The largest `most` that leaves room for the corners."""
    return _MOST_SOLVED // (2 * model.problem.probabilities.shape[-1])


def _mean_quadratic(model: CutModel) -> float:
    """Of x'Px over the start, which the stages' convex costs lack."""
    start = start_of(model.problem)
    means, covariances = start_moments(start)
    squares = covariances + means[:, :, None] * means[:, None]
    by_mode = (model.quadratics[0, start.modes] * squares).sum(axis=(1, 2))
    return float((start.mode_probabilities[start.modes] * by_mode).sum())
