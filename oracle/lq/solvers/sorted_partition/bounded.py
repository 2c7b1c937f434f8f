"""Meeting a tolerance that is relative to an optimal cost not yet known."""

import numpy as np

from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.lists import ListBackend, solve_lists
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced
from exactgym.oracle.lq.solvers.sorted_partition.rounding import FEW_ROUNDINGS

_FIRST_ALLOWANCE = 1.0
"""One unit of cost: a solve this coarse takes next to no time."""
_REFINEMENT = 100.0
_START_DRAWS = 4096


def solve_bounded(reduced: Reduced, start: Start, limits: Limits, tolerance: float) -> ListBackend:
    """A solution whose error bound is at most `tolerance` times |the optimal cost from `start`|.

    Coarse solves come first, until one keeps the cost well away from zero. If the cost is zero or
    infinite, no error is small beside it, and the solution is exact.
    """
    allowance = _FIRST_ALLOWANCE
    while allowance > FEW_ROUNDINGS:
        coarse = solve_lists(reduced, limits, allowance)
        if coarse.error_bound == 0:
            return coarse
        least = abs(_start_cost(coarse, start)) - coarse.error_bound
        if not np.isfinite(least):
            break
        if coarse.error_bound <= tolerance * least:
            return coarse
        if least > coarse.error_bound:
            return solve_lists(reduced, limits, tolerance * least)
        allowance = coarse.error_bound / _REFINEMENT
    return solve_lists(reduced, limits)


def _start_cost(backend: ListBackend, start: Start) -> float:
    """The expected value at the start. Over a random state, a mean of seeded draws stands in."""
    if start.state is None:
        return float(backend.values(0, *start.draw(np.random.default_rng(0), _START_DRAWS)).mean())
    values = backend.values(0, start.modes, np.tile(start.state, (len(start.modes), 1)))
    return float(values @ start.mode_probabilities[start.modes])
