"""Merged pieces: the bound holds, is within the tolerance, and is zero only when exact."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym.envs.lookup import task_of
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.sorted_partition.coarsen import coarsen
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from tests.oracle.solvers.sorted_partition.checks import assert_regions_tile
from tests.oracle.solvers.sorted_partition.problems import (
    book,
    by_sorting,
    electricity,
    electricity_states,
    random_electricity,
    random_sortable,
    start_value,
)

JUMPS = {"rate": 0.1, "sizes": [-2000, 3000]}


def assert_within_bound(rough, exact, states):
    """Returns the largest share of the bound that any error takes up."""
    largest = 0.0
    for stage in range(exact.problem.n_stages):
        values, estimates = exact.value(stage, 0, states), rough.value(stage, 0, states)
        np.testing.assert_array_equal(np.isfinite(estimates), feasible := np.isfinite(values))
        values, estimates, inside = values[feasible], estimates[feasible], states[feasible]
        allowed = rough.error_bound + 1e-11 * np.maximum(abs(values), 1)
        query = stage, 0, inside, rough.action(stage, 0, inside)
        assert (abs(estimates - values) <= allowed).all()
        # An action's own cost is rounded at the size of its terms, alike on both sides.
        assert (abs(rough.q_value(*query) - exact.q_value(*query)) <= allowed).all()
        largest = max(largest, (abs(estimates - values) / allowed).max(initial=0))
    return largest


def expected_cost(solution):
    """The cost of following a solution's actions from the start, over all scenarios."""
    problem = solution.problem
    modes, states, chances, total = problem.start.modes, problem.start.state[None], np.ones(1), 0.0
    for stage in range(problem.n_stages):
        actions = solution.action(stage, modes, states)
        total += chances @ problem.cost(stage, modes, states, actions)
        rows, branches, modes, states = problem.successors(stage, modes, states, actions)
        chances = chances[rows] * branches
    return total


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_against_the_exact_solution(tolerance, seed):
    rng = np.random.default_rng([30, seed])
    jumps = {"periods": 4, "jumps": JUMPS} if seed % 2 else {"periods": 7}
    problem = random_electricity(rng, **jumps)
    rough, exact = by_sorting(problem, tolerance), by_sorting(problem)
    optimum = start_value(exact)
    assert 0 < rough.error_bound <= tolerance * abs(optimum)
    assert_within_bound(rough, exact, electricity_states(rng, 2000))
    assert expected_cost(rough) - optimum <= 2 * rough.error_bound


def test_the_bound_is_not_far_above_the_real_error():
    problem = electricity(periods=7)
    states = electricity_states(np.random.default_rng(31), 5000)
    assert assert_within_bound(by_sorting(problem, 1e-4), by_sorting(problem), states) > 0.2


@pytest.mark.parametrize("convex", [True, False])
def test_the_bound_holds_with_kinks_modes_and_infeasible_states(convex):
    rng, merged = np.random.default_rng(32), 0
    for _ in range(40):
        problem = replace(
            random_sortable(rng, rays=False, convex=convex, stages=6), start=Start([0])
        )
        if exact := by_sorting(problem):
            rough = by_sorting(problem, 0.01)
            assert rough.error_bound <= 0.01 * abs(start_value(exact))
            assert_within_bound(rough, exact, rng.normal(size=(300, 1)))
            merged += rough.error_bound > 0
    assert merged >= 10


def test_coarsening_reports_its_largest_error_over_all_ratios():
    edges = np.sort(np.random.default_rng(33).uniform(-3, 3, 400))
    # The sum of (r − edge)₊² over the edges.
    steps = np.column_stack([edges**2, -2 * edges, np.ones_like(edges)])
    pieces = np.vstack([np.zeros(3), steps.cumsum(axis=0)])
    fine = Piecewise(np.concatenate([[-np.inf], edges, [np.inf]]), pieces)
    rough, error = coarsen(fine, 0.05)
    ratios = np.linspace(-4, 4, 100_001)
    gaps = ((rough.at(ratios) - fine.at(ratios)) * ratios[:, None] ** [0, 1, 2]).sum(axis=1)
    assert abs(gaps).max() == pytest.approx(error, rel=1e-4)
    assert error <= 0.05
    assert len(rough.pieces) < 60


def test_the_hourly_day_is_solved_to_a_millionth_of_its_known_cost():
    task = task_of("ElectricityHourly-v0")
    solution = solve(task.problem, tolerance=task.tolerance, cache=False, max_memory=10**8)
    assert start_value(solution) == pytest.approx(155902.5, abs=0.1)
    assert 0 < solution.error_bound <= 1e-6 * 155902.5
    assert "exact" not in repr(solution)
    assert_regions_tile(solution, 0, 0, electricity_states(np.random.default_rng(34), 500))


@pytest.mark.parametrize("arguments", [{"periods": 96}, {"periods": 24, "jumps": JUMPS}], ids=str)
def test_long_days_agree_with_a_much_finer_solution(arguments):
    problem = electricity(**arguments)
    rough, fine = by_sorting(problem, 1e-6), by_sorting(problem, 1e-8)
    assert 0 < rough.error_bound <= 1e-6 * start_value(fine)
    states = electricity_states(np.random.default_rng(35), 2000)
    gaps = abs(rough.value(0, 0, states) - fine.value(0, 0, states))
    assert gaps.max() <= rough.error_bound + fine.error_bound


def test_a_random_start_sets_the_tolerance_by_its_mean_cost():
    start = Start([0, 10, 4000], high=[0, 30, 8000])
    problem = replace(electricity(periods=6), start=start)
    mean = by_sorting(problem).value(0, *start.draw(np.random.default_rng(36), 20_000)).mean()
    assert 0.1e-4 * mean < by_sorting(problem, 1e-4).error_bound <= 1e-4 * mean


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [
        (book(), 0.1),
        (replace(electricity(periods=5), start=None), 0.1),
        (electricity(periods=5), 1e-14),
    ],
    ids=["rays", "no start", "finer than rounding"],
)
def test_a_tolerance_that_cannot_be_used_gives_the_exact_solution(problem, tolerance):
    solution = solve(problem, tolerance=tolerance, cache=False)
    assert solution.error_bound == 0
    assert len(solution.regions(0, 0)) == len(by_sorting(problem).regions(0, 0))
