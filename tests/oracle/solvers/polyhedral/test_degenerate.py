"""No holes and no overlaps, where the geometry is at its worst."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym import (
    InfeasibleError,
    Outcome,
    Problem,
    Stage,
    Start,
    UnsolvableError,
    solve,
    variables,
)
from tests.oracle.agreement import appendix_b
from tests.reference.problems import order_books, wide_problem
from tests.reference.tree_qp import tree_value


def partition(problem):
    return solve(problem, method="partition", cache=False)


def drawn(seed):
    """A small problem in three dimensions: of the paper's class if the seed is odd, else wider."""
    rng = np.random.default_rng(seed)
    while True:
        problem = appendix_b(rng) if seed % 2 else wide_problem(rng)
        size = problem.n_stages * (problem.n_modes + problem.n_actions)
        if problem.n_states == 3 and problem.n_stages > 1 and size < 10:
            return replace(problem, equalities=problem.equalities[:, :, :0])


def states(problem, count=300):
    return np.random.default_rng(0).normal(0.3, 1, (count, problem.n_states))


def assert_same_values(first, second):
    x = states(first)
    expected, found = (partition(problem).value(0, 0, x) for problem in (first, second))
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def assert_tiles(solution, stage, mode, x):
    """Every feasible state is in exactly one region, whose formulas give its value and action."""
    regions, values = solution.regions(stage, mode), solution.value(stage, mode, x)
    inside = np.array([region.contains(x) for region in regions])
    assert (inside.sum(axis=0) == np.isfinite(values)).all()
    y = np.column_stack([x, np.ones(len(x))])
    for region, held in zip(regions, inside, strict=True):
        own = np.einsum("ni,ij,nj->n", y[held], region.value, y[held])
        np.testing.assert_allclose(own, values[held], rtol=1e-7, atol=1e-9)
        actions = solution.action(stage, mode, x[held])
        np.testing.assert_allclose(y[held] @ region.policy.T, actions, rtol=1e-9, atol=1e-9)


SEEDS = range(6)


@pytest.mark.parametrize("seed", SEEDS)
def test_regions_tile_the_feasible_states(seed):
    problem = drawn(seed)
    assert_tiles(partition(problem), 0, 0, states(problem, 2000))


@pytest.mark.parametrize("seed", SEEDS)
def test_zero_duplicate_and_scaled_rows_change_nothing(seed):
    problem = drawn(seed)
    rows = problem.inequalities
    padded = np.concatenate([0 * rows, rows, 3e5 * rows, rows, rows.sum(2, keepdims=True)], axis=2)
    assert_same_values(problem, replace(problem, inequalities=padded))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_branch_of_probability_zero_imposes_nothing(seed):
    problem = drawn(seed)
    wild = np.random.default_rng(seed).normal(0, 50, problem.dynamics[:, :, :1].shape)
    padded = replace(
        problem,
        probabilities=np.concatenate([0 * wild[..., 0, 0], problem.probabilities], axis=2),
        next_modes=np.concatenate([problem.next_modes[:, :, :1], problem.next_modes], axis=2),
        dynamics=np.concatenate([wild, problem.dynamics], axis=2),
    )
    assert_same_values(problem, padded)


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_each_mode_into_two_identical_ones_changes_nothing(seed):
    problem = drawn(seed)

    def twice(array):
        return np.concatenate([array, array], axis=1)

    chances, to = problem.probabilities, problem.next_modes
    doubled = replace(
        problem,
        costs=twice(problem.costs),
        inequalities=twice(problem.inequalities),
        equalities=twice(problem.equalities),
        probabilities=twice(np.concatenate([0.3 * chances, 0.7 * chances], axis=2)),
        next_modes=twice(np.concatenate([to, to + problem.n_modes], axis=2)),
        dynamics=twice(np.concatenate([problem.dynamics] * 2, axis=2)),
    )
    assert_same_values(problem, doubled)


@pytest.mark.parametrize("with_start", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_units_changed_by_a_million_only_rescale_the_answer(seed, with_start):
    problem, rng = drawn(seed), np.random.default_rng(seed)
    m, x = problem.n_states, states(problem)
    original = partition(problem)
    feasible = np.isfinite(values := original.value(0, 0, x))
    assert feasible.any()
    width = m + problem.n_actions + 1
    for powers in (np.full(width, 6), np.full(width, -6), rng.choice([-6, 0, 6], width)):
        z, money = np.append(10.0 ** powers[:-1], 1), 10.0 ** powers[-1]
        changed = replace(
            problem,
            costs=problem.costs * money / np.outer(z, z),
            inequalities=problem.inequalities / z,
            equalities=problem.equalities / z,
            dynamics=problem.dynamics * z[:m, None] / z,
            start=Start(x[feasible][0] * z[:m]) if with_start else None,
        )
        solution = partition(changed)
        np.testing.assert_allclose(solution.value(0, 0, x * z[:m]) / money, values, rtol=1e-9)
        actions = solution.action(0, 0, x[feasible] * z[:m]) / z[m:-1]
        np.testing.assert_allclose(actions, original.action(0, 0, x[feasible]), atol=1e-8)


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e6, 1e12])
def test_with_no_constants_a_state_of_any_size_is_answered_alike(size):
    solution = partition(drawn(1))
    x = states(solution.problem)
    values = solution.value(0, 0, x)
    assert np.isinf(values).any()
    np.testing.assert_allclose(solution.value(0, 0, size * x) / size**2, values, rtol=1e-12)
    x, values = size * x[np.isfinite(values)], size**2 * values[np.isfinite(values)]
    np.testing.assert_allclose(solution.q_value(0, 0, x, solution.action(0, 0, x)), values, 1e-9)


@pytest.mark.parametrize("angle", 10.0 ** -np.arange(3, 18))
def test_nearly_parallel_boundaries_leave_no_hole(angle):
    a, b, c, u = variables("a", "b", "c", "u")
    stage = Stage(
        cost=(u - b) ** 2 + 0.5 * (a - c) ** 2,
        subject_to=[u <= a, u <= a + angle * (b - c), u >= -1 + angle * c, u >= -1],
        next_state=[a - 0.3 * u, b + angle * u, 0.9 * c],
    )
    problem = Problem.from_stages([stage] * 3, states=[a, b, c], actions=[u])
    solution, x = partition(problem), states(problem, 5000)
    values = solution.value(0, 0, x)
    expected = [tree_value(problem, 0, 0, state) for state in x[:25]]
    np.testing.assert_allclose(values[:25], expected, rtol=1e-8)
    x, values = x[np.isfinite(values)], values[np.isfinite(values)]
    np.testing.assert_allclose(solution.q_value(0, 0, x, solution.action(0, 0, x)), values, 1e-8)


@pytest.mark.parametrize("seed", SEEDS[1::2])
def test_states_on_a_boundary_between_regions_have_their_value(seed):
    problem = drawn(seed)
    solution, x = partition(problem), np.abs(states(problem, 400))
    regions, checked = solution.regions(0, 0), 0
    for inside, outside in zip(x[:200], x[200:], strict=True):
        rows = next(r.inequalities for r in regions if r.contains(inside))
        before, after = rows @ [*inside, 1], rows @ [*outside, 1]
        if (after > 0).any() and checked < 10:
            share = (before / (before - after))[after > 0].min()
            edge = inside + share * (outside - inside)
            assert solution.value(0, 0, edge) == pytest.approx(
                tree_value(problem, 0, 0, edge), 1e-9
            )
            checked += 1
    assert checked


@pytest.mark.parametrize("seed", SEEDS[1::2])
def test_the_origin_where_all_regions_meet_costs_nothing(seed):
    solution = partition(drawn(seed))
    origin = np.zeros(solution.problem.n_states)
    assert solution.value(0, 0, origin) == 0
    assert solution.action(0, 0, origin) == 0


def test_identical_venues_share_the_orders_of_one_deeper_book_equally():
    chain = [[0.7, 0.3], [0.4, 0.6]]
    three = partition(order_books([[10] * 3, [15] * 3], [0.8] * 3, chain, periods=2))
    one = order_books([[30], [45]], [0.8], chain, periods=2)
    for remaining, spread in [(100, 0.1), (100, 8), (1, 3), (0, 1)]:
        x = [remaining, *[spread] * 3]
        expected = tree_value(one, 0, 1, [remaining, spread])
        assert three.value(0, 1, x) == pytest.approx(expected, rel=1e-10, abs=1e-12)
        assert np.ptp(three.action(0, 1, x)) < 1e-9
    assert_tiles(three, 0, 0, np.random.default_rng(0).uniform(0, [100, 9, 9, 9], (2000, 4)))


def test_a_feasible_set_with_no_interior_is_solved_on_its_plane():
    a, b, c, u = variables("a", "b", "c", "u")
    first = Stage(cost=u**2 + c**2, subject_to=[a <= b, b <= a], next_state=[a + u, b, c])
    last = Stage(cost=(u - 1) ** 2, subject_to=[a == c, u <= b])
    solution = partition(Problem.from_stages([first, last], states=[a, b, c], actions=[u]))
    assert solution.value(0, 0, [0.5, 0.5, 2]) == pytest.approx(1.5**2 + 2**2 + 0.5**2)
    assert solution.value(0, 0, [0.5, 0.5001, 2]) == np.inf


def test_a_problem_with_no_feasible_state_has_infinite_values_and_no_regions():
    a, b, u = variables("a", "b", "u")
    stages = [Stage(cost=u**2 + a * b), Stage(cost=u**2, subject_to=[u >= a + 1, u <= a])]
    solution = partition(Problem.from_stages(stages, states=[a, b], actions=[u]))
    assert solution.value(0, 0, [0, 0]) == np.inf
    assert solution.regions(0, 0) == []
    with pytest.raises(InfeasibleError, match=r"\[0.0, 0.0\] is infeasible at stage 0 in mode 0"):
        solution.action(0, 0, [0, 0])


@pytest.mark.parametrize("start", [None, [100, 0, 0], [100, 1e-15, 1e-9], [1e-9, 5, 0]])
@pytest.mark.parametrize("resilience", [40, 100])
def test_a_vanishing_decay_or_start_does_not_set_the_scale(resilience, start):
    problem = order_books([[10, 8], [15, 5]], [0.5, resilience], np.full((2, 2), 0.5), periods=2)
    solution = partition(replace(problem, start=start and Start(start)))
    for x in np.random.default_rng(0).uniform(0, [100, 9, 9], (20, 3)):
        assert solution.value(0, 0, x) == pytest.approx(tree_value(problem, 0, 0, x), rel=1e-10)
    assert solution.value(0, 0, [-1e-3, 5, 5]) == np.inf


def stores(size=1.0, huge=None):
    """Two empty stores at linear prices, so that only their bounds say how large anything is."""
    a, b, u, v = variables("a", "b", "u", "v")
    bounds = [u >= 0, v >= 0, a + u - v >= 0, u <= 2 * size, b + v <= 5 * size]
    if huge:
        bounds += [a <= huge, b >= -huge, v <= huge, a + b <= huge]
    following = [a + u - v, 0.5 * b + v]
    stage = [Stage(cost=p * u - 2 * v, subject_to=bounds, next_state=following) for p in (1, 3)]
    chain = [[0.7, 0.3], [0.4, 0.6]]
    return Problem.from_stages(
        [stage] * 3, states=[a, b], actions=[u, v], transitions=chain, start=[0, 0]
    )


@pytest.mark.parametrize("method", ["partition", "tree"])
@pytest.mark.parametrize("huge", [1e4, 1e6, 1e9, 1e12, 1e20, 1e300])
def test_a_huge_bound_in_place_of_none_changes_nothing(huge, method):
    solution = solve(stores(huge=huge), method=method)
    assert solution.value(0, 0, [0, 0]) == pytest.approx(tree_value(stores(), 0, 0, [0, 0]), 1e-9)
    assert solution.value(0, 0, [0, 5.001]) == np.inf


@pytest.mark.parametrize("method", ["partition", "tree"])
@pytest.mark.parametrize("power", [-12, -6, 3, 6, 7, 7.5, 8, 10, 20])
def test_bounds_of_any_size_that_matter_are_respected_or_refused(power, method):
    size, x = 10.0**power, np.array([[0, 0], [1, 4], [3, 0.5]])
    try:
        values = solve(stores(size), method=method).value(0, 0, size * x) / size
    except UnsolvableError:
        assert power > 6
    else:
        assert values == pytest.approx([tree_value(stores(), 0, 0, state) for state in x], 1e-9)


@pytest.mark.parametrize("spread", [1e3, 1e7])
def test_a_venue_that_is_too_dear_to_use_leaves_the_value_of_the_other(spread):
    chain = np.full((2, 2), 0.5)
    both = partition(order_books([[10, 20], [15, 12]], [0.7, 0.4], chain, periods=3))
    alone = tree_value(order_books([[20], [12]], [0.4], chain, periods=3), 0, 0, [100, 0])
    assert both.value(0, 0, [100, spread, 0]) == pytest.approx(alone, rel=1e-9)


@pytest.mark.parametrize("jump", [1e3, 1e6, 1e9])
def test_a_rare_huge_jump_adds_its_share_of_the_mean_square(jump):
    a, b, c, u = variables("a", "b", "c", "u")
    usual = [a + u - 0.5, b + a, c]

    def problem(outcomes):
        stage = Stage(cost=u**2 + a**2 + b**2, subject_to=[u >= 0, u <= 1 + c], outcomes=outcomes)
        return Problem.from_stages([stage] * 3, states=[a, b, c], actions=[u], start=[0, 0, 0])

    chance = jump**-2
    risky = problem([Outcome(1 - chance, usual), Outcome(chance, [a + u - jump, b, c])])
    calm = tree_value(problem([Outcome(1, usual)]), 0, 0, [0, 0, 0])
    # A jump at stage 0 is paid for as a² twice and as b² once; one at stage 1 as a² once.
    assert partition(risky).value(0, 0, [0, 0, 0]) == pytest.approx(calm + 4, abs=10 / jump)
