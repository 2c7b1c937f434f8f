"""Sorted partitions of no model: kinks, state constraints, equalities, ridges."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.polyhedral.recursion import solve_polyhedral
from tests.oracle.solvers.sorted_partition.brute_force import face_value
from tests.oracle.solvers.sorted_partition.checks import assert_agrees, assert_regions_tile
from tests.oracle.solvers.sorted_partition.problems import (
    by_sorting,
    in_other_terms,
    random_sortable,
    solved_by,
)
from tests.reference.problems import example_2, smallest_kink
from tests.reference.tree_qp import tree_value

every_shape = pytest.mark.parametrize(
    ("rays", "whole"), [(False, False), (False, True), (True, False), (True, True)]
)


def instances(count, seed, *, rays, whole, **options):
    """Solutions, each with states to try: whole ones lie on boundaries. Most must be solved."""
    rng, taken = np.random.default_rng([seed, rays, whole]), 0
    for _ in range(count):
        problem = random_sortable(rng, rays=rays, whole=whole, **options)
        shape = 200, problem.n_states
        states = rng.normal(size=shape)
        if whole:
            states[:3] = rng.integers(-2, 3, shape)[:3]
        else:
            problem = in_other_terms(problem, rng.normal(size=(shape[1],) * 2), rng.normal())
        if solution := by_sorting(problem):
            taken += 1
            yield solution, states
    assert taken >= count / 2


@every_shape
@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_convex_problems_agree_with_the_tree_qp(rays, whole, count):
    for solution, states in instances(count, 20, rays=rays, whole=whole):
        assert_agrees(solution, tree_value, states[:3], floor=1)


@every_shape
@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_non_convex_problems_get_the_least_cost_over_all_faces(rays, whole, count):
    for solution, states in instances(count, 21, rays=rays, whole=whole, convex=False, stages=2):
        assert_agrees(solution, face_value, states[:3], floor=1)


@pytest.mark.parametrize("curvature", [0, 1e-17, 1e-13, 1e-9, 1e-5])
def test_a_cost_that_is_all_but_linear_in_the_action_is_solved_or_declined(curvature):
    taken = 0
    for solution, states in instances(20, 24, rays=False, whole=True, convex=False, stages=2):
        costs = solution.problem.costs.copy()
        costs[..., -2, -2] = curvature
        if flat := by_sorting(replace(solution.problem, costs=costs)):
            taken += 1
            assert_agrees(flat, face_value, states[:3], rel=1e-7, floor=1)
    assert taken >= 2


@every_shape
def test_convex_problems_agree_with_the_polyhedral_solver(rays, whole):
    infeasible = []
    for solution, states in instances(12, 22, rays=rays, whole=whole, stages=4):
        general = solved_by(lambda scaled: solve_polyhedral(scaled, Limits()), solution.problem)
        for stage in range(4):
            values = solution.value(stage, 0, states)
            np.testing.assert_allclose(values, general.value(stage, 0, states), 1e-8, 1e-8)
            query = stage, 0, states[np.isfinite(values)]
            np.testing.assert_allclose(solution.action(*query), general.action(*query), atol=1e-6)
            infeasible.append(np.isinf(values).mean())
    assert 0.05 < np.mean(infeasible) < 0.95


@every_shape
@pytest.mark.parametrize("convex", [True, False])
def test_regions_have_no_holes_or_overlaps(rays, whole, convex):
    for solution, states in instances(20, 23, rays=rays, whole=whole, convex=convex, stages=4):
        assert_regions_tile(solution, 0, 0, states[3:])


def test_the_best_action_may_be_the_last_that_keeps_the_next_stage_feasible():
    solution = by_sorting(smallest_kink())
    assert solution.value(0, 0, [1, 5]) == pytest.approx(20.25, rel=1e-14)
    assert solution.action(0, 0, [1, 5]) == pytest.approx(0.5, rel=1e-14)


@pytest.mark.parametrize("wear", [0, 0.05])
def test_a_long_lived_battery_agrees_with_the_polyhedral_solver(wear):
    """Without wear the cost is linear, so every optimum lies on a kink or a bound."""
    charge, power = variables("charge", "power")
    following = 0.97 * charge + power
    limits = [power >= -1, power <= 0.7, following >= 0, following <= 3]
    hour = [
        Stage(cost=price * power + wear * power**2, subject_to=limits, next_state=[following])
        for price in (1.0, 2.3)
    ]
    chain = [[0.8, 0.2], [0.35, 0.65]]
    problem = Problem.from_stages([hour] * 8, states=[charge], actions=[power], transitions=chain)
    general = solved_by(lambda scaled: solve_polyhedral(scaled, Limits()), problem)
    states = np.linspace(-1, 5, 301)[:, None]
    expected = general.value(0, 1, states)
    np.testing.assert_allclose(by_sorting(problem).value(0, 1, states), expected, atol=1e-9)


def test_a_concave_cost_is_least_at_the_further_bound():
    x, u = variables("x", "u")
    stage = Stage(cost=-((u - x) ** 2), subject_to=[u >= -1, u <= 1])
    solution = solve(Problem.from_stages([stage], states=[x], actions=[u]), cache=False)
    assert solution.value(0, 0, [[-3], [0], [0.5]]) == pytest.approx([-16, -1, -2.25])
    assert solution.action(0, 0, [[-3], [0.5]]).ravel() == pytest.approx([1, -1])


@pytest.mark.parametrize("curvature", [-1, 0])
def test_a_cost_with_no_minimum_is_refused_by_stage_and_mode(curvature):
    x, u = variables("x", "u")
    fine = Stage(cost=(u - x) ** 2, subject_to=[u >= 0])
    endless = Stage(cost=curvature * u**2 + u * x, subject_to=[u >= 0])
    problem = Problem.from_stages([fine, [fine, endless], fine], states=[x], actions=[u])
    assert by_sorting(problem) is None
    with pytest.raises(UnsolvableError, match="stage 1 in mode 1"):
        solve(problem, method="partition", cache=False)


def test_a_non_convex_problem_beyond_the_plane_is_refused_by_stage_and_mode():
    a, b, u = variables("a", "b", "u")
    bounds = [u >= 0, u <= a, u <= b + 1]
    fine, ridged = (Stage(cost=sign * u**2 + u * b, subject_to=bounds) for sign in (1, -1))
    problem = Problem.from_stages([fine, [fine, ridged]], states=[a, b], actions=[u])
    with pytest.raises(UnsolvableError, match="stage 1 in mode 1"):
        solve(problem, cache=False)


def test_several_actions_are_left_to_other_solvers():
    assert by_sorting(example_2()) is None


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12, 1e14])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_steep_penalty_never_swallows_the_other_costs(penalty, bounded):
    """Two equal moves from 1 towards 5, and a penalty on the rest, cost 16 / (2 + 1 / penalty)."""
    x, u = variables("x", "u")
    move = Stage(cost=u**2, next_state=[x + u])
    end = Stage(cost=penalty * (x - 5) ** 2 + u**2, subject_to=[u >= x - 9] if bounded else [])
    solution = by_sorting(Problem.from_stages([move, move, end], states=[x], actions=[u]))
    if penalty > 1e9:
        assert solution is None
    else:
        optimum = pytest.approx(16 / (2 + 1 / penalty), rel=1e-15 * penalty)
        assert solution.value(0, 0, [1]) == optimum


def test_a_steep_penalty_within_one_stage_is_left_to_other_solvers():
    x, u = variables("x", "u")
    mild, steep = (
        Problem.from_stages([Stage(cost=cost)], states=[x], actions=[u])
        for cost in (u**2, (x - u) ** 2)
    )
    assert by_sorting(replace(mild, costs=mild.costs + 1e13 * steep.costs)) is None
