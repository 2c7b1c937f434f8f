"""One order book: rays in the plane, whether the problem is convex or not."""

from dataclasses import replace

import numpy as np
import pytest

from exactgym.envs.lookup import task_of
from exactgym.oracle.lq.solve import solve
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition import checkpoints
from exactgym.oracle.lq.solvers.sorted_partition.lists import solve_lists
from exactgym.oracle.lq.solvers.sorted_partition.reduction import reduce_to_plane
from tests.oracle.solvers.sorted_partition.brute_force import face_value, grid_book_values
from tests.oracle.solvers.sorted_partition.checks import (
    assert_agrees,
    assert_no_order_is_better,
    assert_regions_tile,
)
from tests.oracle.solvers.sorted_partition.problems import (
    book,
    book_states,
    by_sorting,
    in_other_terms,
    random_book,
    random_chain,
    solved_by,
    start_value,
)
from tests.reference.tree_qp import NotConvexError, tree_value


@pytest.mark.parametrize(
    ("name", "arguments", "optimum", "last_digit"),
    [
        ("LOB-v0", {}, 19882.4871018, 1e-7),
        ("LOB-v0", {"volatility": 3}, 19598.4703203, 1e-7),
        ("LOBHighFrequency-v0", {}, 23615.8432239, 1e-7),
        ("LOBHighFrequency-v0", {"volatility": 3}, 23919.7810829, 1e-7),
        ("LOB-v0", {"periods": 50}, 19426.267, 1e-3),
        ("LOB-v0", {"resilience": 1}, 44826.160, 1e-3),
        ("LOB-v0", {"periods": 50, "volatility": 3, "resilience": 2}, 31307.170, 1e-3),
    ],
)
def test_the_papers_books_have_their_known_optima(name, arguments, optimum, last_digit):
    solution = solve(task_of(name, **arguments).problem, cache=False)
    assert start_value(solution) == pytest.approx(optimum, abs=last_digit)
    assert (solution.method, solution.error_bound) == ("partition", 0.0)


@pytest.mark.parametrize("periods", [1, 2, 10, 300])
@pytest.mark.parametrize("resilience", [0.01, 6, 200])
def test_a_constant_depth_gives_the_obizhaeva_wang_schedule(periods, resilience):
    shares, depth, decay = 10_000, 500, np.exp(-resilience / periods)
    solution = by_sorting(book(periods=periods, resilience=resilience, depths=[depth], spread=0))
    block = shares / (2 + (periods - 1) * (1 - decay))
    optimum = shares * block * (1 + decay) / (2 * depth)
    assert start_value(solution) == pytest.approx(optimum, rel=1e-11)
    remaining, spread = shares, 0.0
    for stage, order in enumerate([block, *[block * (1 - decay)] * (periods - 1), block]):
        assert solution.action(stage, 0, [remaining, spread]) == pytest.approx(order, abs=1e-6)
        remaining, spread = remaining - order, decay * (spread + order / depth)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("price", [{}, {"price": 7.0}, {"price": -3.0, "price_volatility": 2.0}])
def test_convex_books_agree_with_the_tree_qp(seed, price):
    rng = np.random.default_rng([1, seed])
    problem = random_book(rng, periods=3, modes=2 + seed % 2, convex=True, **price)
    assert_agrees(by_sorting(problem), tree_value, book_states(rng, problem, 2), stage=seed % 2)


def test_non_convex_books_get_the_least_cost_over_all_faces():
    rng, non_convex = np.random.default_rng(2), 0
    for _ in range(12):
        problem = random_book(rng, periods=2, modes=2, convex=False)
        states = book_states(rng, problem, 2)
        assert_agrees(by_sorting(problem), face_value, states)
        try:
            tree_value(problem, 0, 0, states[0])
        except NotConvexError:
            non_convex += 1
    assert non_convex >= 6


@pytest.mark.parametrize("seed", range(3))
def test_longer_non_convex_books_agree_with_a_fine_grid(seed):
    rng = np.random.default_rng([3, seed])
    depths, chain = np.sort(rng.uniform(0.3, 3, 3)), random_chain(rng, 8, 3)
    solution = by_sorting(
        book(periods=8, depths=depths, depth=depths[0], transitions=chain, resilience=1)
    )
    spreads, values = grid_book_values(depths, chain, np.exp(-1 / 8), points=801)
    states = np.column_stack([1 - spreads, spreads])
    for mode, expected in enumerate(values):
        np.testing.assert_allclose(solution.value(0, mode, states), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_shared_breakpoints_and_separate_lists_give_the_same_solution(seed):
    rng = np.random.default_rng([4, seed])
    problem = random_book(rng, periods=25, modes=4, convex=False)
    shared = by_sorting(problem)
    with np.errstate(all="ignore"):
        lists = solved_by(lambda scaled: solve_lists(reduce_to_plane(scaled), Limits()), problem)
    assert shared._backend.kind != lists._backend.kind
    states, modes = book_states(rng, problem, 200), rng.integers(4, size=200)
    for stage in (0, 12, 24):
        query = stage, modes, states
        np.testing.assert_allclose(shared.value(*query), lists.value(*query), rtol=1e-10)
    assert_no_order_is_better(shared, states[:10], rng, range(25))


@pytest.mark.parametrize(
    "arguments",
    [
        {"resilience": 0},
        {"resilience": 1e-9},
        {"resilience": 3000},
        {"resilience": 1e4},
        {"resilience": 2000, "periods": 40},
        {"volatility": 0},
        {"volatility": 0, "reversion": 0},
        {"volatility": 100},
        {"price": 1e6},
        {"price": 100, "price_volatility": 3, "resilience": 1},
        {"depths": [500, 500 + 1e-10], "transitions": [[0.9, 0.1], [0.1, 0.9]]},
        {"depths": [500, 5e8], "transitions": [[0.9, 0.1], [0.1, 0.9]]},
        {"depths": [500, 900], "transitions": [[0, 1], [1, 0]], "resilience": 1},
    ],
    ids=str,
)
def test_extreme_books_meet_the_bellman_equation_on_regions_that_tile(arguments):
    rng, problem = np.random.default_rng(5), book(**arguments)
    solution, states = by_sorting(problem), book_states(rng, problem, 200)
    assert_no_order_is_better(solution, states[:15], rng, range(10))
    assert_regions_tile(solution, 0, 1, states * rng.choice([1, -1], states.shape, p=[0.8, 0.2]))


def test_a_martingale_price_adds_its_worth_and_changes_no_order():
    plain = by_sorting(book(resilience=1))
    priced = by_sorting(book(resilience=1, price=20, price_volatility=4))
    states = book_states(np.random.default_rng(6), priced.problem, 200)
    expected = plain.value(2, 5, states[:, :2]) + states[:, 0] * states[:, 2]
    np.testing.assert_allclose(priced.value(2, 5, states), expected, rtol=1e-10)
    orders = plain.action(2, 5, states[:, :2])
    np.testing.assert_allclose(priced.action(2, 5, states), orders, atol=1e-7)


def test_identical_modes_have_the_values_and_regions_of_one():
    one = book(depths=[500])
    arrays = ("costs", "inequalities", "equalities")
    three = replace(
        one,
        **{name: getattr(one, name).repeat(3, axis=1) for name in arrays},
        probabilities=random_chain(np.random.default_rng(7), 11, 3),
        next_modes=np.tile(np.arange(3), (11, 3, 1)),
        dynamics=one.dynamics.repeat(3, axis=1).repeat(3, axis=2),
    )
    states = book_states(np.random.default_rng(7), one, 100)
    single, triple = by_sorting(one), by_sorting(three)
    np.testing.assert_allclose(triple.value(0, 2, states), single.value(0, 0, states), rtol=1e-12)
    assert len(triple.regions(0, 2)) == len(single.regions(0, 0)) == 11


@pytest.mark.parametrize("resilience", [1, 6])
def test_with_nothing_left_to_buy_nothing_is_bought_or_paid(resilience):
    solution, states = (
        by_sorting(book(resilience=resilience)),
        [[0, 0], [0, 3], [-1e-12, 3], [-0.0, 0]],
    )
    for stage in range(11):
        np.testing.assert_allclose(solution.value(stage, 4, states), 0, atol=1e-10)
        np.testing.assert_allclose(solution.action(stage, 4, states), 0, atol=1e-10)


def test_states_outside_the_quadrant_are_infeasible():
    states = [[-1, 1], [100, -0.01], [-1, -1], [-1, 0], [0, -1]]
    assert np.isposinf(by_sorting(book()).value(3, 0, states)).all()


@pytest.mark.parametrize("resilience", [1, 6])
def test_a_state_on_a_boundary_gets_an_action_that_earns_both_sides_value(resilience):
    solution = by_sorting(book(resilience=resilience))
    for region in solution.regions(0, 2):
        states = 1000 * np.abs(region.inequalities[:, [1, 0]] / region.inequalities.max())
        y = np.column_stack([states, np.ones(len(states))])
        inside = (y @ region.inequalities.T <= 1e-12 * y @ abs(region.inequalities.T)).all(axis=1)
        expected = np.einsum("ni,ij,nj->n", y, region.value, y)[inside]
        states = states[inside]
        assert len(states) >= 2
        earned = solution.q_value(0, 2, states, solution.action(0, 2, states))
        np.testing.assert_allclose([solution.value(0, 2, states), earned], [expected] * 2, 1e-11)


@pytest.mark.parametrize("shares", [1e-6, 1e6])
@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
def test_other_units_only_rescale_the_answer(shares, money):
    problem, units = book(resilience=1), np.array([shares, money / shares])
    usual, scaled = (
        by_sorting(problem),
        by_sorting(in_other_terms(problem, np.diag(units), shares, money)),
    )
    states = book_states(np.random.default_rng(8), problem, 200)
    values, orders = scaled.value(0, 2, states / units), scaled.action(0, 2, states / units)
    np.testing.assert_allclose(values * money, usual.value(0, 2, states), rtol=1e-11)
    np.testing.assert_allclose(orders * shares, usual.action(0, 2, states), atol=1e-7)
    assert len(scaled.regions(0, 2)) == len(usual.regions(0, 2))


def test_values_do_not_depend_on_the_order_of_queries_or_on_what_is_kept(monkeypatch):
    rng, problem = np.random.default_rng(9), book(periods=40, resilience=2)
    states, kept = book_states(rng, problem, 20), by_sorting(problem)
    expected = [kept.value(stage, 3, states) for stage in range(41)]
    monkeypatch.setattr(checkpoints, "_CHECKPOINT_BYTES", 50_000)
    forgetful = by_sorting(problem)
    for stage in [*range(41), *rng.permutation(41), *range(40, -1, -1)]:
        np.testing.assert_array_equal(forgetful.value(stage, 3, states), expected[stage])
        assert len(forgetful._backend._checkpoints._layers) <= 10
