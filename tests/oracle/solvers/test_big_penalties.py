"""A huge penalty gives the right value or a refusal, and up to 1e9 the right value."""

from contextlib import suppress

import numpy as np
import pytest

from exactgym import Noise, Problem, Stage, UnsolvableError, maximum, solve, variables
from tests.oracle.solvers.big_penalties import ACCURACY, by_highs, error_of, shop

SEEDS = [*range(11), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(11, 66))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_tree_agrees_with_highs(seed):
    penalty = 10.0 ** (2 + seed % 11)
    optimum = by_highs(shop(seed, penalty, plain=True))
    with suppress(*[UnsolvableError] * (penalty > 1e9)):
        solution = solve(shop(seed, penalty), method="tree", cache=False)
        assert error_of(solution, optimum, penalty) <= ACCURACY


def test_auto_passes_over_a_partition_that_rounding_has_spoilt():
    """The partition's value is 52% off."""
    with pytest.raises(UnsolvableError, match="a penalty is"):
        solve(shop(32, 1e12), method="partition", cache=False)
    solution = solve(shop(32, 1e12), cache=False)
    assert solution.exact
    assert error_of(solution, by_highs(shop(32, 1e12, plain=True)), 1e12) <= ACCURACY


@pytest.mark.parametrize("seed", [6, 27, 37, 38])
def test_a_partition_that_keeps_its_digits_beside_a_steep_penalty_is_accepted(seed):
    penalty = 10.0 ** (2 + seed % 11)
    solution = solve(shop(seed, penalty), method="partition", cache=False)
    assert error_of(solution, by_highs(shop(seed, penalty, plain=True)), penalty) <= ACCURACY


def test_auto_asks_more_of_a_partition_than_one_who_names_that_method():
    problem, optimum = shop(100_316, 1e9), by_highs(shop(100_316, 1e9, plain=True))
    for method, error in ("partition", 1e-6), ("auto", 1e-9):
        bounds = solve(problem, method=method, cache=False).bounds
        assert bounds == pytest.approx((optimum, optimum), rel=error)


def test_a_partition_whose_policy_goes_to_a_huge_bound_is_refused():
    """Its value would be -2e8, and the truth is 4 - 2e4."""
    x, bought, sold, short = variables("x", "bought", "sold", "short")
    limits = [sold >= 0, sold <= bought, bought >= 0, bought <= 1e12, short >= 0, short >= 1 - x]
    cost = 1 + x + bought - (1 + 1e-8) * sold + 1e9 * short
    day = Stage(cost=cost, subject_to=limits, next_state=[x])
    problem = Problem.from_stages([day] * 2, states=[x], actions=[bought, sold, short], start=[1])
    with pytest.raises(UnsolvableError, match="bound that is huge"):
        solve(problem, method="partition", cache=False)
    assert solve(problem, cache=False).bounds == pytest.approx((4 - 2e4, 4 - 2e4), rel=1e-6)


@pytest.mark.parametrize("seed", [31, 63, 79, 94])
def test_beside_a_quadratic_cost_the_tree_names_the_penalty_that_it_cannot_take(seed):
    with pytest.raises(UnsolvableError, match="penalty"):
        _ = solve(shop(seed, 1e12, curvature=0.05), method="tree", cache=False).bounds


def test_a_gentle_slope_keeps_its_digits_beside_a_penalty_along_the_same_direction():
    x, u = variables("x", "u")
    left = x + u - Noise("demand", [1.1, 2.3, 4.7], [0.3, 0.3, 0.4], seen="after")
    day = Stage(cost=1e12 * maximum(0, -left) + 0.137 * maximum(0, left))
    problem = Problem.from_stages([day], states=[x], actions=[u])
    cost = problem.cost(0, np.array([0]), np.array([[6.0]]), np.array([[0.0]]))
    assert cost == pytest.approx(0.137 * (6 - 2.9), rel=1e-12)
