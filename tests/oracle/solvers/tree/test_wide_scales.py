"""Values that are tiny beside the state or the costs are found or refused, never wrong."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.tree import active_set
from tests.reference import problems
from tests.reference.tree_qp import UndecidedError, tree_value


@pytest.fixture(scope="module")
def books():
    """Two venues, and the cost of one share on the second: the first is too dear to be used."""
    chain = np.full((2, 2), 0.5)
    both = problems.order_books([[10, 20], [15, 12]], [0.7, 0.4], chain, periods=3)
    second = problems.order_books([[20], [12]], [0.4], chain, periods=3)
    solution = solve(replace(both, start=Start([100, 0, 0])), method="tree", cache=False)
    return solution, tree_value(second, 0, 0, [1, 0])


@pytest.mark.parametrize(
    ("shares", "spread"), [(100, 1e5), (100, 1e7), (100, 1e9), (1e-3, 100), (1e-5, 5), (1e-7, 5)]
)
def test_a_huge_spread_on_an_unused_venue_changes_nothing(books, shares, spread):
    solution, one_share = books
    assert solution.value(0, 0, [shares, spread, 0]) / shares**2 == pytest.approx(one_share, 1e-7)


@pytest.mark.parametrize("settles", [True, False], ids=["active sets", "interior point"])
@pytest.mark.parametrize("spread", [1e7, 1e10, 1e11, 1e13, 1e16, 1e20])
def test_a_spread_that_swamps_the_shares_never_gives_a_wrong_value(
    books, spread, settles, monkeypatch
):
    solution, one_share = books
    if not settles:
        monkeypatch.setattr(active_set, "_settle", lambda *arguments: True)
    with contextlib.suppress(UnsolvableError):
        assert solution.value(0, 0, [100, spread, 0]) == pytest.approx(1e4 * one_share, rel=1e-6)


def test_a_value_whose_terms_cancel_beyond_rounding_is_refused():
    x, u = variables("x", "u")
    problem = Problem.from_stages([Stage(cost=(x - 3 * u) ** 2 + 1)], states=[x], actions=[u])
    solution = solve(problem, method="tree", cache=False)
    assert solution.value(0, 0, [1e3]) == pytest.approx(1, rel=1e-8)
    with pytest.raises(UnsolvableError, match="orders of magnitude"):
        solution.value(0, 0, [1e9])


def steered(penalty, target):
    """Four moves, and then a penalty on missing the target; an infinite one is an equality."""
    a, b, u = variables("a", "b", "u")
    cost = u**2 + a**2 + (a - b) ** 2
    stages = [Stage(cost=cost, subject_to=[u >= 0], next_state=[a + b - 1, b / 2 + u])] * 4
    if penalty == np.inf:
        stages.append(Stage(cost=u**2, subject_to=[a == target]))
    else:
        stages.append(Stage(cost=penalty * (a - target) ** 2 + u**2))
    return Problem.from_stages(stages, states=[a, b], actions=[u])


@pytest.mark.parametrize("x", [[1, 1], [-2, -1]])
@pytest.mark.parametrize("penalty", [1e8, 1e9])
def test_the_reference_finds_that_a_steep_penalty_is_nearly_an_equality(penalty, x):
    limit = tree_value(steered(np.inf, 0), 0, 0, x)
    assert tree_value(steered(penalty, 0), 0, 0, x) == pytest.approx(limit, rel=10 / penalty)


@pytest.mark.parametrize("x", [[1, 1], [-2, -1]])
@pytest.mark.parametrize("target", [0, 0.3])
@pytest.mark.parametrize("penalty", [1e10, 1e11, 1e12, 1e14, 1e16, 1e20, 1e30])
def test_the_reference_is_right_or_undecided_beside_a_steeper_one(penalty, target, x):
    limit = tree_value(steered(np.inf, target), 0, 0, x)
    with contextlib.suppress(UndecidedError):
        assert tree_value(steered(penalty, target), 0, 0, x) == pytest.approx(limit, rel=1e-8)
