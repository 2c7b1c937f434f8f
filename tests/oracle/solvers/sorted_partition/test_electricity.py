"""Electricity: one quadratic plus a function of one linear form, whose regions are slabs."""

import numpy as np
import pytest

from exactgym.oracle.lq.solve import solve
from tests.oracle.solvers.sorted_partition.checks import assert_agrees, assert_regions_tile
from tests.oracle.solvers.sorted_partition.problems import (
    by_sorting,
    electricity,
    electricity_states,
    in_other_terms,
    random_electricity,
    start_value,
)
from tests.reference.tree_qp import tree_value

TABLE_6 = {
    (0, 80, 20000): (847825.6222, 847670.2821, 847516.9741),
    (0, 60, 15000): (497832.6220, 497677.2819, 497523.9740),
    (0, 40, 10000): (247837.6219, 247682.2818, 247528.9740),
    (0, 30, 8000): (175829.2652, 181133.3254, 215018.8105),
    (0, 20, 6000): (177064.0216, 294066.9257, 308265.6282),
    (0, 10, 4000): (660141.0840, 659310.9815, 533422.3857),
}


@pytest.mark.parametrize("periods", [2, 3, 4])
def test_the_starts_of_table_6_have_their_known_optima(periods):
    solution = solve(electricity(periods=periods), cache=False)
    optima = [row[periods - 2] for row in TABLE_6.values()]
    assert solution.value(0, 0, [*TABLE_6]) == pytest.approx(optima, rel=1e-9)


def test_a_demand_that_always_needs_production_costs_what_the_riccati_recursion_says():
    """From these starts u >= 0 never binds. The recursion was run with 50 digits."""
    values = by_sorting(electricity()).value(0, 0, [(0, 80, 20000), (0, 60, 15000)])
    assert values == pytest.approx([847516.9742394777, 497523.9741048633], rel=1e-11)


@pytest.mark.parametrize(("periods", "optimum"), [(6, 255684.0252), (8, 228983.5711)])
def test_longer_days_have_their_known_optima(periods, optimum):
    solution = solve(electricity(periods=periods), cache=False)
    assert start_value(solution) == pytest.approx(optimum, abs=1e-4)
    assert (solution.method, solution.error_bound) == ("partition", 0.0)


@pytest.mark.parametrize("periods", range(1, 7))
def test_each_period_quadruples_the_slabs(periods):
    assert len(by_sorting(electricity(periods=periods)).regions(0, 0)) == 2 * 4 ** (periods - 1) + 1


@pytest.mark.parametrize("seed", range(12))
def test_random_markets_agree_with_the_tree_qp(seed):
    rng = np.random.default_rng([10, seed])
    problem = random_electricity(rng, periods=1 + seed % 3)
    assert_agrees(by_sorting(problem), tree_value, electricity_states(rng, 3), rel=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [
        {"correlation": 1},
        {"correlation": -1},
        {"price_volatility": 0},
        {"demand_volatility": 0},
        {"price_volatility": 0, "demand_volatility": 0},
        {"permanent_impact": 0},
        {"permanent_impact": 0.39},
        {"start": [0, 0, 0]},
        {"periods": 2, "jumps": {"rate": 0.05, "sizes": [-2000, 3000]}},
    ],
    ids=str,
)
def test_degenerate_markets_agree_with_the_tree_qp_on_regions_that_tile(arguments):
    solution = by_sorting(electricity(**{"periods": 3} | arguments))
    states = electricity_states(np.random.default_rng(11), 500)
    assert_agrees(solution, tree_value, [*states[:3], np.zeros(3)], rel=1e-8, floor=1e3)
    assert_regions_tile(solution, 0, 0, states)


def test_states_on_the_boundaries_agree_with_the_tree_qp():
    solution = by_sorting(electricity(periods=2))
    walls = [region.inequalities[0] for region in solution.regions(0, 0)]
    states = [[0, 20, -(20 * wall[1] + wall[3]) / wall[2]] for wall in walls]
    assert_agrees(solution, tree_value, states)


@pytest.mark.parametrize("energy", [1e-6, 1e6])
@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
def test_other_units_only_rescale_the_answer(energy, money):
    problem, units = electricity(), np.array([energy, money / energy, energy])
    usual, scaled = (
        by_sorting(problem),
        by_sorting(in_other_terms(problem, np.diag(units), energy, money)),
    )
    states = electricity_states(np.random.default_rng(12), 200)
    values, trades = scaled.value(0, 0, states / units), scaled.action(0, 0, states / units)
    np.testing.assert_allclose(values * money, usual.value(0, 0, states), rtol=1e-9)
    np.testing.assert_allclose(trades * energy, usual.action(0, 0, states), atol=1e-6)
    assert len(scaled.regions(0, 0)) == 129
