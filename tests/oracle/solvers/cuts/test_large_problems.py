"""Problems of real size, against what other methods know of them."""

from dataclasses import replace
from unittest.mock import patch

import pytest

from exactgym import Start, solve
from exactgym.envs.lookup import task_of
from exactgym.experiments.speed.textbook import lower_bound
from exactgym.oracle.lq.solvers.cuts import proof
from tests.oracle.bracketing import handicapped
from tests.reference.large_problems import OPTIMA, books, cascade, echelons, masses


@pytest.mark.parametrize(("build", "arguments"), OPTIMA)
@pytest.mark.parametrize("is_proven", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_narrow_bounds_hold_the_known_optimum(build, arguments, is_proven):
    """A proof to 1e-6 can take more than the usual work, so it gets the default tolerance."""
    optimum, tolerance = OPTIMA[build, arguments], 1e-4 if is_proven else 1e-6
    with patch.object(proof, "MOST_STATES", proof.MOST_STATES if is_proven else 0):
        solution = solve(build(*arguments), method="cuts", tolerance=tolerance, cache=False)
    (lower, upper), last_digit = solution.bounds, 5e-9 * abs(optimum)
    assert lower - last_digit <= optimum <= upper + last_digit
    assert upper - lower <= tolerance * abs(optimum)
    assert solution.upper_is_proven or not is_proven


def test_eight_venues_agree_with_an_independent_implementation():
    lower, upper = solve(task_of("MultiVenueLOB-v0", **books(40, 8, 4)), tolerance=1e-6).bounds
    assert 5.913112 <= lower <= upper <= 5.913112 * (1 + 1e-5)


def test_thirty_orders_agree_with_an_independent_implementation():
    problem = task_of("InventoryLong-v0", orders=30, lead_times=[1, 10]).problem
    first_mode = replace(problem, start=Start(problem.start.low, high=problem.start.high))
    lower, upper = solve(first_mode, method="cuts", tolerance=1e-3).bounds
    assert upper >= 2301.7
    assert lower <= 2304
    assert upper - lower <= 1e-3 * lower


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "known", "width"), [(echelons, -560.7, 0.03), (masses, 325.3, 0.08)]
)
def test_the_hardest_problems_pass_an_independent_lower_bound(build, known, width):
    lower, upper = solve(build(), tolerance=width, cache=False).bounds
    assert known < lower < upper <= lower + width * abs(lower)


def test_linear_costs_agree_with_textbook_sddp_on_highs():
    problem = echelons(days=6, leads=(1, 1, 2))
    lower, upper = solve(problem, method="cuts", tolerance=1e-7).bounds
    theirs, _ = lower_bound(problem, passes=300)
    assert (lower, upper) == pytest.approx((theirs, theirs), rel=1e-6)


def test_auto_turns_to_cuts_where_no_exact_method_fits():
    with handicapped(early=True):
        solution = solve(cascade(24, [0.5, 1, 1.5]), cache=False)
    assert (solution.method, solution.exact) == ("cuts", False)


def test_auto_takes_the_tree_where_there_is_no_chance():
    problem = masses(kicked=False)
    exact, bounded = solve(problem), solve(problem, method="cuts", tolerance=1e-5)
    assert exact.method == "tree"
    assert bounded.bounds[0] <= exact.bounds[0] <= bounded.bounds[1] * (1 + 1e-9)
