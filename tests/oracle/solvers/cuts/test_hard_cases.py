"""Huge penalties, rare places and rare starts: a bound holds, or is called an estimate."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from exactgym import Noise, Problem, Stage, Start, UnsolvableError, solve, variables, vector
from exactgym.oracle.core.protocols import solved_process
from exactgym.oracle.lq.solvers.backend import Bracket
from exactgym.oracle.lq.solvers.cuts import hull, passes, residuals, successors, training
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from tests.oracle.solvers.big_penalties import shop
from tests.oracle.solvers.cuts import hostile, traps

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]


def assert_closes_on(optimum, solution):
    lower, upper = solution.bounds
    slack = 1e-9 * abs(optimum)
    assert lower - slack <= optimum <= upper + slack
    assert upper - lower <= 1e-4 * abs(optimum)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "trap",
    [
        traps.dear_shortage,
        traps.dam,
        traps.rush_order,
        traps.three_shelves,
    ],
)
def test_proven_bounds_close_on_the_optimum(trap, seed):
    problem, optimum = trap()
    solution = solve(problem, method="cuts", seed=seed, cache=False)
    assert_closes_on(optimum, solution)
    assert solution.upper_is_proven
    assert "estimate" not in repr(solution)
    assert solution.verify(samples=30).passed


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", range(10))
def test_a_rare_fine_on_the_difference_of_two_states_is_bounded(seed):
    problem, optimum = traps.twin_prices()
    solution = solve(problem, seed=seed, cache=False)
    assert_closes_on(optimum, solution)
    assert solution.upper_is_proven


@pytest.mark.parametrize("seed", [0, 18, 25, 41, 50, 73, 84, 90, 101])
def test_the_bounds_close_on_curved_costs_beside_a_huge_penalty(seed):
    lower, upper = solve(shop(seed, 1e9, curvature=0.05), method="cuts", cache=False).bounds
    assert upper - lower <= 1e-4 * lower


@pytest.mark.parametrize("seed", SEEDS)
def test_the_one_path_that_breaks_a_constraint_is_found_among_twelve_states(seed):
    problem, optimum = traps.covered_drift()
    solution = solve(problem, method="cuts", seed=seed, cache=False)
    assert_closes_on(optimum, solution)
    assert not solution.upper_is_proven
    for text in repr(solution), solved_process(solution).optimal_cost.note:
        assert "an estimate, which can miss a rare loss" in text


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e12, 1e15])
def test_the_bounds_hold_at_any_penalty(penalty):
    problem, optimum = traps.dear_shortage(penalty)
    lower, upper = solve(problem, method="cuts", cache=False).bounds
    assert lower - 1e-8 <= optimum <= upper + 1e-8


def test_a_gain_without_end_is_not_hidden_by_a_penalty():
    x, sold, fined = variables("x", "sold", "fined")
    limits = [sold >= 0, fined >= 0, fined >= 1 - x]
    day = Stage(cost=1e9 * fined - sold, subject_to=limits, next_state=[x + sold])
    problem = Problem.from_stages([day] * 2, states=[x], actions=[sold, fined], start=[2])
    with pytest.raises(UnsolvableError, match="without end"):
        solve(problem, method="cuts", cache=False)


@pytest.mark.parametrize(("margin", "most"), [(1e-3, 1e7), (1e-10, 1e12), (1e-12, 1e12)])
def test_a_thin_margin_on_a_huge_trade_is_refused_and_not_overlooked(margin, most):
    with pytest.raises(UnsolvableError, match="over 1e5 times"):
        solve(traps.arbitrage([margin], most, days=2), method="cuts", cache=False)


def test_a_thin_margin_is_noticed_in_a_mode_that_few_paths_reach():
    """One episode in 1e4 climbs to the last mode, and gains 1,000 there."""
    climbing = 0.9 * np.eye(5) + 0.1 * np.eye(5, k=1)
    climbing[-1, -1] = 1
    problem = traps.arbitrage([-0.5] * 4 + [1e-10], 1e13, days=5, transitions=climbing)
    with pytest.raises(UnsolvableError, match="over 1e5 times"):
        solve(problem, method="cuts", cache=False)


def test_no_pass_leaves_a_bound_that_overlooks_a_thin_margin():
    """A time limit or Ctrl-C may end the solve after any of them."""
    lowers = []

    def noting(lower):
        lowers.append(lower)
        return Bracket(lower)

    with patch.object(training, "Bracket", noting), pytest.raises(UnsolvableError):
        solve(traps.arbitrage([1e-10], 1e12, days=2), method="cuts", cache=False)
    assert set(lowers) == {-np.inf}


def test_many_states_are_proven_if_the_costs_depend_on_few_blends_of_them():
    problem, optimum = hostile.rare_loss(1)
    solution = solve(problem, method="cuts", cache=False)
    assert_closes_on(optimum, solution)
    assert solution.upper_is_proven


def test_a_state_counts_even_if_it_reaches_a_cost_only_through_others():
    x, u = vector("x", 4), vector("u", 1)
    day = Stage(cost=x[0] + u[0], subject_to=[u >= 0], next_state=[x[1], 1e-9 * x[2], u[0], x[3]])
    axes = successors.read_axes(Problem.from_stages([day] * 4, states=x, actions=u))
    assert axes.T @ axes == pytest.approx(np.diag([1, 1, 1, 0]))


def test_returns_that_multiply_two_holdings_are_proven():
    """With no limit on trades, each day's cost is that of the holdings chosen on that day."""
    held, traded = vector("held", 2), vector("traded", 2)
    growth = Noise("growth", [[1.2, 0.9], [0.8, 1.0], [1.0, 1.1]], seen="after")
    new = held + traded
    after = [growth[0] * new[0], growth[1] * new[1]]
    day = Stage(cost=traded @ traded + (new - 1) @ (new - 1), next_state=after)
    problem = Problem.from_stages([day] * 5, states=held, actions=traded, start=[0, 3])
    optimum = solve(problem, method="tree", cache=False).bounds[0]
    with patch.object(residuals, "MAX_LISTED", 0):
        solution = solve(problem, method="cuts", cache=False)
    assert_closes_on(optimum, solution)
    assert solution.upper_is_proven


@pytest.mark.parametrize(("width", "rank"), [(1, 1), (2, 2), (3, 3), (5, 2), (2, 0)])
def test_thinning_keeps_each_modes_mean_and_lowers_no_convex_sum(width, rank):
    rng = np.random.default_rng(width)
    points = rng.normal(size=(500, rank)).round(1) @ rng.normal(size=(rank, width)) + 1
    modes, weights = rng.integers(3, size=500), 10 ** rng.uniform(-30, 0, 500)
    few = hull.thinned(modes, points, (points**2).sum(axis=1), weights, 0.1, 60)
    assert len(few.rows) < 250
    for mode in range(3):
        before, after = weights * (modes == mode), few.weights * (modes[few.rows] == mode)
        assert after.sum() == pytest.approx(before.sum())
        assert after @ points[few.rows] == pytest.approx(before @ points)
        along = points @ rng.normal(size=(width, 50))
        furthest = along[modes == mode].max(axis=0)
        assert along[few.rows][after > 0].max(axis=0) == pytest.approx(furthest)
        bent = np.maximum(along - np.median(along, axis=0), 0)
        assert (after @ bent[few.rows] >= before @ bent - 1e-9).all()


@pytest.mark.parametrize("method", ["auto", "tree"])
@pytest.mark.parametrize(
    ("given", "optimum"),
    [
        ({}, 1.0425),
        (
            {
                "start": Start([5], high=[10], zero_probabilities=[1e-6]),
                "demands": [1],
                "chances": [1],
            },
            1.001,
        ),
    ],
)
def test_a_rare_outcome_of_the_start_is_summed_and_the_rest_is_an_estimate(method, given, optimum):
    solution = solve(traps.rush_order(**given)[0], method=method, cache=False)
    assert solution.bounds == pytest.approx((optimum, optimum), rel=5e-4)
    assert not solution.upper_is_proven
    assert "estimate" in repr(solution)


def test_the_search_for_a_thin_margin_does_not_grow_with_the_outcomes():
    def states_probed(outcomes):
        stock, order = variables("stock", "order")
        left = stock + order - Noise("demand", np.linspace(0, 4, outcomes), seen="after")
        day = Stage(cost=order + left**2, subject_to=[order >= 0], next_state=[left])
        problem = Problem.from_stages([day] * 3, states=[stock], actions=[order], start=[0])
        with patch.object(CutModel, "overlooks_slope", return_value=False) as probe:
            passes.is_too_coarse(CutModel(problem))
        return sum(len(call.args[-1]) for call in probe.call_args_list)

    assert 0 < states_probed(20) == states_probed(200)


def test_thousands_of_listed_starts_are_all_summed():
    demands = np.append(np.linspace(0, 1, 4999), 5005)
    solution = solve(traps.rush_order(Start([5]), demands, np.full(5000, 1 / 5000))[0])
    assert solution.bounds == pytest.approx((1001, 1001))
    assert solution.upper_is_proven


@pytest.mark.parametrize("start", [Start([0.9]), Start([0.999], high=[3])])
def test_an_infeasible_start_is_verified(start):
    x, u = variables("x", "u")
    step = Stage(cost=u**2, subject_to=[u >= 0, u <= 1], next_state=[x + u])
    problem = Problem.from_stages(
        [step] * 4, states=[x], actions=[u], start=start, final_constraints=[x >= 5]
    )
    solution = solve(problem, method="cuts", cache=False)
    assert solution.bounds == (np.inf, np.inf)
    assert solution.verify().passed


@pytest.mark.parametrize(("penalty", "is_kept"), [(1e3, True), (1e9, False)])
def test_cuts_of_the_first_version_lose_bounds_that_may_be_wrong(penalty, is_kept):
    solution = solve(traps.dear_shortage(penalty)[0], method="cuts", cache=False)
    arrays = solution._backend.to_arrays()
    del arrays["version"]
    pickled = replace(solution._backend)
    del vars(pickled)["version"]
    from_file = pickled.from_arrays(pickled.model.problem, arrays)
    for backend in from_file, pickle.loads(pickle.dumps(pickled)):
        old = replace(solution, _backend=backend)
        assert old.bounds == (solution.bounds if is_kept else (-np.inf, np.inf))
        assert old.upper_is_proven == is_kept


@pytest.mark.parametrize(
    "count", [22, pytest.param(5000, marks=[pytest.mark.slow, pytest.mark.timeout(7200)])]
)
def test_no_proven_bound_of_a_hostile_problem_is_wrong(count):
    counts = hostile.survey(hostile.proven, count)
    assert counts["beyond", "wrong"] == 0
    ordinary = {verdict for size, verdict in counts if size == "to 1e9"}
    assert {"closed"} <= ordinary <= {"closed", "closed by auto", "no reference"}
