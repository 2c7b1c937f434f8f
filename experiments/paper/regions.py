"""Counting a solution's regions, and confirming them by a method that has none."""

import numpy as np
from scipy.optimize import linprog

from exactgym._support.arrays import Floats, with_constant
from exactgym.errors import UnsolvableError
from exactgym.experiments.paper.verdicts import AGREEMENT, Check, compare
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.backend import Region

RULE = (
    "A region is a polyhedron of feasible states with an interior, one linear policy and one "
    "quadratic value. The oracle joins neighbours that have the same policy and value, and counts "
    "over all the states that the model allows."
)
_CONFIRMED = 25
"""Regions of one partition, evenly spaced in its list."""


def partitioned(problem: Problem) -> Solution:
    """The exact partition. A run neither trusts nor fills the user's cache of solutions."""
    return solve(problem, method="partition", cache=False)


def by_tree(problem: Problem) -> Solution:
    return solve(problem, method="tree", cache=False)


def start_value(solution: Solution) -> float:
    """The optimal cost from a start that is one state in one mode."""
    start = solution.problem.start
    assert start is not None
    assert start.state is not None
    return float(solution.value(0, start.modes[0], start.state))


def centres(problem: Problem, regions: list[Region]) -> Floats:
    """A state well inside each region."""
    units = natural_units(problem).states
    return np.array([_centre(each.inequalities * np.append(units, 1)) for each in regions]) * units


def _centre(rows: Floats) -> Floats:
    """The middle of the largest ball of radius up to one in `rows @ (x, 1) <= 0`."""
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    rows, size = rows / np.where(lengths > 0, lengths, 1), rows.shape[1] - 1
    with_radius = np.hstack([rows[:, :-1], lengths > 0])
    bounds = [*[(None, None)] * size, (0, 1)]
    found = linprog(-np.eye(size + 1)[-1], with_radius, -rows[:, -1], bounds=bounds)
    if found.x is None:
        raise UnsolvableError(f"a region has no centre: {found.message}")
    return found.x[:-1]


def is_confirmed(problem: Problem, stage: int, mode: int, regions: list[Region]) -> bool:
    """Whether each region's own quadratic gives the scenario tree's value at its centre."""
    chosen = regions[:: -(-len(regions) // _CONFIRMED)]
    x = centres(problem, chosen)
    y, values = with_constant(x), np.array([region.value for region in chosen])
    claimed = np.einsum("ni,nij,nj->n", y, values, y)
    floor = AGREEMENT * natural_units(problem).cost
    return np.allclose(claimed, by_tree(problem).value(stage, mode, x), AGREEMENT, floor)


def region_count(solution: Solution, stage: int, mode: int) -> tuple[int, bool]:
    """The number of regions, and whether they are confirmed."""
    regions = solution.regions(stage, mode)
    return len(regions), is_confirmed(solution.problem, stage, mode, regions)


def compare_count(quantity: str, text: str, count: int, confirmed: bool) -> Check:
    reason = "The paper gives no counting rule. The regions counted here hold the tree's values."
    return compare(quantity, text, count, ",").or_differs(reason, provided=confirmed)
