"""Choosing among the kinds of sorted partition."""

from contextlib import suppress

import numpy as np

from exactgym.errors import TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.solvers.backend import Backend
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.impulse import as_impulses
from exactgym.oracle.lq.solvers.sorted_partition.lists import ListBackend, solve_lists
from exactgym.oracle.lq.solvers.sorted_partition.rays import solve_rays
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced, reduce_to_plane
from exactgym.oracle.lq.solvers.sorted_partition.rounding import FEW_ROUNDINGS
from exactgym.oracle.lq.tolerances import FINEST_TOLERANCE

_FIRST_ALLOWANCE = 1.0
"""One unit of cost: a solve this coarse takes next to no time."""
_REFINEMENT = 100.0
_START_DRAWS = 4096


def solve_sorted(problem: Problem, limits: Limits, tolerance: float | None) -> Backend | None:
    """The problem's global optimum, or None if it has no plane, is degenerate or is too stiff.

    Only slabs from a known start make use of `tolerance`. Between rays an error would grow with
    the square of the state, so no absolute bound could hold, and the solution is exact.

    Raises:
        TooLargeError: The partition passes `limits`.
    """
    tolerance = tolerance or 0.0
    # An edge may overflow to infinity, which is its meaning. A value that does is declined.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"), suppress(DeclinedError):
        reduced = reduce_to_plane(problem)
        try:
            return _solve(reduced, problem, limits, tolerance)
        except TooLargeError as error:
            advice = _advice(reduced, problem, tolerance)
            raise TooLargeError(f"{str(error).rstrip('.')}. {advice}") from None
    return None


def _solve(reduced: Reduced, problem: Problem, limits: Limits, tolerance: float) -> Backend:
    if reduced.slabs and problem.start is not None and tolerance >= FINEST_TOLERANCE:
        return _solve_bounded(reduced, problem.start, limits, tolerance)
    if impulses := as_impulses(reduced):
        with suppress(DeclinedError):
            return solve_rays(reduced, impulses, limits)
    return solve_lists(reduced, limits)


def _advice(reduced: Reduced, problem: Problem, tolerance: float) -> str:
    otherwise = "fewer periods, or a larger max_regions or max_memory."
    if not reduced.slabs:
        return f"A tolerance does not help with this problem. Try {otherwise}"
    if problem.start is None:
        return (
            "Give the problem a start and try tolerance=1e-6, which is relative to the optimal "
            f"cost from there; or try {otherwise}"
        )
    if tolerance < FINEST_TOLERANCE:
        return f"Try tolerance=1e-6 for a solution with a proven error bound, {otherwise}"
    return (
        f"Try a tolerance above {tolerance:g} (it is relative to the optimal cost from the start, "
        f"which must be finite and not zero), {otherwise}"
    )


def _solve_bounded(reduced: Reduced, start: Start, limits: Limits, tolerance: float) -> ListBackend:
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
    """The expected value at the start. Over a random state, it is a mean of seeded draws."""
    if start.state is None:
        return float(backend.values(0, *start.draw(np.random.default_rng(0), _START_DRAWS)).mean())
    values = backend.values(0, start.modes, np.tile(start.state, (len(start.modes), 1)))
    return float(values @ start.mode_probabilities[start.modes])
