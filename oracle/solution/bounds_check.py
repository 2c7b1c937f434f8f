"""Checking a solution's bounds by playing its policy, with no use of how they were found.

The policy's expected cost is the mean first value plus the expected sum of `q_value − value` along
its episodes, whatever those values are. It must lie between the bounds.
"""

import math

import numpy as np

from exactgym._support.progress import track
from exactgym.oracle.problem.units import Units
from exactgym.oracle.solution.optimum import mean_over
from exactgym.oracle.solution.verification import Queries, Verification, step

_STANDARD_ERRORS = 5.0
_FEWEST_EPISODES, _STARTS = 30, 2048


def verify_bounds(solution: Queries, units: Units, samples: int, seed: int) -> Verification:
    """Play about `samples` episodes."""
    problem, (lower, upper), rng = solution.problem, solution.bounds, np.random.default_rng(seed)
    assert problem.start is not None
    modes, x = problem.start.draw(rng, max(samples, _FEWEST_EPISODES))
    first, (low, high) = mean_over(problem.start, lambda *at: solution.value(0, *at), _STARTS)
    worst, totals = (-1.0, 0, int(modes[0]), x[0]), np.zeros(len(x))
    for stage in track(range(problem.n_stages if math.isfinite(first) else 0), "verifying"):
        u = solution.action(stage, modes, x)
        residuals = solution.q_value(stage, modes, x, u) - solution.value(stage, modes, x)
        k, totals = np.abs(residuals).argmax(), totals + residuals
        worst = max(worst, (abs(residuals[k]), stage, int(modes[k]), x[k]), key=lambda at: at[0])
        if not np.isfinite(totals).all():
            break
        modes, x = step(problem, stage, modes, x, u, rng)

    if math.isfinite(cost := first + float(totals.mean())):
        error = _STANDARD_ERRORS * math.hypot(totals.std() / len(x) ** 0.5, (high - low) / 4)
        excess = max(lower - cost - error, cost - error - upper, 0.0) / max(abs(cost), units.cost)
    else:
        excess = 0.0 if cost == upper else math.inf
    return Verification(excess, *worst[1:3], tuple(worst[3].tolist()), of_bounds=True)
