"""Checking a solution that only bounds the optimum, with no use of how it was found.

From any state, the policy's expected cost is the value plus the expected sum of `q_value − value`
along its episodes, whatever those values are. From the start, that cost must lie between the
bounds. A cut that is too high can pass that check, since the policy keeps away from it. So other
actions are tried too, and where one seems to beat the value, it is played out to see if it does.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym._support.progress import track
from exactgym.errors import InfeasibleError
from exactgym.oracle.lq.problem.helpers import with_helpers
from exactgym.oracle.lq.problem.start_sampling import corners
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solution.optimum import mean_over
from exactgym.oracle.lq.solution.verification import Queries, Verification, step
from exactgym.oracle.lq.solvers.cuts.residuals import listed_nodes
from exactgym.oracle.lq.tolerances import BELLMAN, FEASIBILITY

_STANDARD_ERRORS = 5.0
_UNMET = 15
"""n episodes miss an event of chance 15 / n about as seldom as a mean is so many errors off. The
residuals there may be zero."""
_FEWEST_EPISODES, _STARTS = 30, 2048
_OTHER_ACTIONS, _SUSPECTS = 4, 4
"""How many are tried at each state, and at how many stages the best of them is played out."""


class _Tried(NamedTuple):
    """A batch of one stage, with `q_value − value`."""

    stage: int
    modes: Ints
    x: Floats
    u: Floats
    residuals: Floats

    def repeated(self, row: int, count: int) -> "_Tried":
        rows = np.full(count, row)
        parts = self.modes[rows], self.x[rows], self.u[rows], self.residuals[rows]
        return _Tried(self.stage, *parts)


def verify_bounds(solution: Queries, units: Units, samples: int, seed: int) -> Verification:
    """Play about `samples` episodes from the start, and as many from each suspect decision."""
    problem, (lower, upper), rng = solution.problem, solution.bounds, np.random.default_rng(seed)
    assert problem.start is not None
    modes, x = problem.start.draw(rng, count := max(samples, _FEWEST_EPISODES))
    first, (low, high) = mean_over(problem.start, lambda *at: solution.value(0, *at), _STARTS)
    if lower == math.inf:  # A corner of the start may be infeasible, and no draw.
        first = max(first, solution.value(0, *corners(problem.start, 1)[1:]).max())
    if not math.isfinite(first):
        return _found(0.0 if first == lower else math.inf, 0, modes, x)

    totals, suspects = np.zeros(count), []
    try:
        for own in _played(solution, 0, modes, x, rng):
            totals += own.residuals
            if np.isfinite(totals).all():
                tried = [own, *(_other(solution, units, own, rng) for _ in range(_OTHER_ACTIONS))]
                best = min(tried, key=lambda each: each.residuals.min())
                suspects.append(best.repeated(int(best.residuals.argmin()), count))
    except InfeasibleError:
        totals[:] = math.inf
    scale, error = max(abs(first), units.cost), _STANDARD_ERRORS * (high - low) / 4
    least, most = _mean_between(totals)
    # A sample may lack rare residuals, which the gap between the bounds stands in for.
    unseen = upper - lower
    excess = lower - first - min(most + unseen, 0.0)
    # The proof by hulls bounds the optimum, and not the cost of this very policy.
    if solution.upper_is_proven and math.isinf(listed_nodes(with_helpers(problem))):
        least = 0.0
    if math.isfinite(upper):
        excess = max(excess, first + max(least, 0.0) * (1 - _UNMET / count) - upper)
    found = [_found(max(excess - error, 0.0) / scale, 0, modes, x)]
    for suspect in sorted(suspects, key=lambda each: each.residuals[0])[:_SUSPECTS]:
        if suspect.residuals[0] < -unseen - BELLMAN * scale:
            excess = max(-_played_out(solution, suspect, rng) - unseen, 0.0)
            found.append(_found(excess / scale, *suspect[:3]))
    return max(found, key=lambda each: each.worst_residual)


def _found(residual: float, stage: int, modes: Ints, x: Floats) -> Verification:
    return Verification(residual, stage, int(modes[0]), tuple(x[0].tolist()), of_bounds=True)


def _mean_between(totals: Floats) -> tuple[float, float]:
    if not np.isfinite(totals).all():
        return math.inf, math.inf
    error = _STANDARD_ERRORS * float(totals.std()) / len(totals) ** 0.5
    return float(totals.mean()) - error, float(totals.mean()) + error


def _played(
    solution: Queries, first_stage: int, modes: Ints, x: Floats, rng: np.random.Generator
) -> Iterator[_Tried]:
    """The policy's decisions from these states on."""
    for stage in track(range(first_stage, solution.problem.n_stages), "verifying"):
        u = solution.action(stage, modes, x)
        residuals = solution.q_value(stage, modes, x, u) - solution.value(stage, modes, x)
        yield _Tried(stage, modes, x, u, residuals)
        modes, x = step(solution.problem, stage, modes, x, u, rng)


def _played_out(solution: Queries, suspect: _Tried, rng: np.random.Generator) -> float:
    """The most by which this decision, and the policy after it, can cost more than the value."""
    modes, x = step(solution.problem, *suspect[:4], rng)
    try:
        later = [each.residuals for each in _played(solution, suspect.stage + 1, modes, x, rng)]
    except InfeasibleError:
        return math.inf
    return _mean_between(np.sum([suspect.residuals, *later], axis=0))[1]


def _other(solution: Queries, units: Units, own: _Tried, rng: np.random.Generator) -> _Tried:
    """With one component of each action moved, as far as the stage's constraints allow or less."""
    problem, (stage, modes, x, u, _) = solution.problem, own
    columns, z = slice(problem.n_states, -1), with_constant(x, u)
    moves = np.eye(problem.n_actions)[rng.integers(problem.n_actions, size=len(x))]
    moves *= rng.choice([-1.0, 1.0], (len(x), 1))
    equalities = problem.equalities[stage][..., columns] * units.actions
    moves -= np.einsum("nij,nj->ni", (np.linalg.pinv(equalities) @ equalities)[modes], moves)
    moves = np.where(np.abs(moves) > FEASIBILITY, moves, 0.0) * units.actions
    rows = problem.inequalities[stage, modes]
    slack = np.maximum(-np.einsum("nri,ni->nr", rows, z), 0.0)
    rates = np.einsum("nri,ni->nr", rows[..., columns], moves)
    room = np.divide(slack, rates, out=np.full_like(slack, np.inf), where=rates > 0)
    reach = np.abs(with_constant(x / units.states, u / units.actions)).max(axis=1)
    length = np.minimum(room.min(axis=1, initial=np.inf), reach) * 100 ** -(rng.random(len(x)) ** 2)
    u = u + length[:, None] * moves
    residuals = solution.q_value(stage, modes, x, u) - solution.value(stage, modes, x)
    return _Tried(stage, modes, x, u, np.where(np.isfinite(residuals), residuals, np.inf))
