"""From a problem to its solution."""

import numbers

import numpy as np

from exactgym._support.arrays import as_integer, with_constant
from exactgym.errors import InputError
from exactgym.oracle import solvers
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.stiffness import refuse_cancelled
from exactgym.oracle.problem.units import natural_units
from exactgym.oracle.solution import Solution
from exactgym.oracle.solution.cache import cached
from exactgym.oracle.solvers.method import Limits, Options


def solve(
    problem: Problem,
    *,
    method: str = solvers.AUTO,
    tolerance: float | None = None,
    cache: bool = True,
    max_regions: int = Limits.max_regions,
    max_memory: int = Limits.max_memory,
) -> Solution:
    """The optimal policy and value of a problem, at every stage, mode and state.

    Args:
        problem: What to solve.
        method: "partition" works out every region in advance. "tree" solves the scenario tree
            afresh for each query. "auto" takes the partition unless it grows large.
        tolerance: An error that is acceptable, relative to the optimal cost from the start. Only
            regions that are parallel slabs can be merged to use it; any other problem is solved
            exactly. The solution's `error_bound` says how much was used.
        cache: Whether to look for the solution on disk, and to keep it there.
        max_regions: The most regions at any one stage and mode.
        max_memory: The most bytes for the solution and the solver's working arrays.

    Raises:
        UnsolvableError: The problem is unbounded, or non-convex beyond what is solved exactly.
        TooLargeError: Every method that applies would pass a limit.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r}")
    if not isinstance(method, str) or method not in solvers.NAMES:
        raise InputError(f"method must be one of {', '.join(solvers.NAMES)}, not {method!r}")
    allowed = _as_tolerance(tolerance)
    limits = Limits(
        as_integer(max_regions, "max_regions", 1), as_integer(max_memory, "max_memory", 1)
    )

    def afresh() -> Solution:
        units = natural_units(problem)
        backend = solvers.solve_by(method, units.rescale(problem), Options(limits, allowed))
        solution = Solution(problem, units, backend)
        if (start := problem.start) is not None:
            x = (start.low + start.high) / 2 + start.cases[2][0]
            z = with_constant(x, np.zeros(problem.n_actions))
            refuse_cancelled(problem.costs, z, lambda: solution.value(0, start.modes[0], x))
        return solution

    return cached(problem, f"{method} {allowed} {limits}", afresh) if cache else afresh()


def _as_tolerance(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if not isinstance(tolerance, numbers.Real) or not 0 <= float(tolerance) < 1:
        raise InputError(f"tolerance must be a number from 0 to below 1, not {tolerance!r}")
    return float(tolerance) or None
