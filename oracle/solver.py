"""Choosing how to solve a problem."""

import numbers
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from exactgym.oracle.arrays import as_integer, with_constant
from exactgym.oracle.backend import Backend
from exactgym.oracle.cache import cached
from exactgym.oracle.errors import InputError, TooLargeError, UnsolvableError
from exactgym.oracle.limits import Limits
from exactgym.oracle.planar import solve_planar
from exactgym.oracle.polyhedral import solve_polyhedral
from exactgym.oracle.problem import Problem
from exactgym.oracle.scenarios import count_nodes
from exactgym.oracle.solution import Solution
from exactgym.oracle.stiffness import refuse_cancelled
from exactgym.oracle.tree import solve_tree
from exactgym.oracle.units import natural_units

Method = Literal["auto", "partition", "tree"]

_REGIONS_WORTH_TRYING = 10_000
"""Where the tree can serve instead, a partition of general polyhedra is given up at this size."""
_MANY_ACTIONS, _MANY_NODES = 4, 100
"""With both of these it is not even tried."""


def solve(
    problem: Problem,
    *,
    method: Method = "auto",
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
    if not isinstance(method, str) or method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    allowed = _as_tolerance(tolerance)
    limits = Limits(
        as_integer(max_regions, "max_regions", 1), as_integer(max_memory, "max_memory", 1)
    )

    def afresh() -> Solution:
        units = natural_units(problem)
        backend = _backend(units.rescale(problem), method, allowed, limits)
        solution = Solution(problem, units, backend)
        if (start := problem.start) is not None:
            x = (start.low + start.high) / 2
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


def _backend(problem: Problem, method: Method, tolerance: float | None, limits: Limits) -> Backend:
    if method == "tree":
        return solve_tree(problem, limits)
    if method == "partition":
        try:
            return solve_planar(problem, limits, tolerance) or solve_polyhedral(problem, limits)
        except TooLargeError as error:
            raise TooLargeError(f'{error} Or try method="tree".') from None
    try:
        if backend := solve_planar(problem, limits, tolerance):
            return backend
    except TooLargeError:
        if backend := _tree_if_possible(problem, limits):
            return backend
        raise
    tree = _tree_if_possible(problem, limits)
    if tree is None:
        return solve_polyhedral(problem, limits)
    if problem.n_actions >= _MANY_ACTIONS and count_nodes(problem) >= _MANY_NODES:
        return tree
    try:
        worth = min(limits.max_regions, _REGIONS_WORTH_TRYING)
        return solve_polyhedral(problem, replace(limits, max_regions=worth))
    except (TooLargeError, UnsolvableError):
        return tree


def _tree_if_possible(problem: Problem, limits: Limits) -> Backend | None:
    try:
        return solve_tree(problem, limits)
    except (TooLargeError, UnsolvableError):
        return None
