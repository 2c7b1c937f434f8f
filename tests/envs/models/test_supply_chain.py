"""SupplyChain-v0's optimum and rule, against closed forms and its scenario tree."""

import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import task_of
from tests.envs.cases import random_arguments

approx = pytest.approx
SHOP = {"lead_times": [1], "capacities": [9], "holding_costs": [1], "lost_sale_cost": 3}


def test_a_lone_shop_stocks_the_newsvendors_quantile():
    """Three times as dear to lack as to hold: the 75% quantile of 1, ..., 10, which is 8."""
    task = task_of("SupplyChain-v0", periods=2, demand=list(range(1, 11)), **SHOP)
    assert exactgym.solve(task).action(0, 0, [5.5, 2]) == approx([2, 8 - 3.5], abs=1e-6)


def test_a_steady_demand_pays_only_for_the_goods_on_their_way():
    one = {"lead_times": [2, 1], "capacities": [1, 1], "holding_costs": [1, 0.5]}
    task = task_of("SupplyChain-v0", periods=6, demand=[10], **one)
    # Each of the shop's 4 useful orders travels for 2 periods, and what was due at the start for 1.
    assert exactgym.solve(task).bounds == approx([0.5 * 10 * (4 * 2 + 1)] * 2, rel=1e-4)


@pytest.mark.parametrize(
    "certain",
    [{"demand": [4]}, {"demand": [4, 4]}, {"demand": [4, 9], "demand_probabilities": [1, 0]}],
)
def test_a_certain_demand_is_seen_and_served_like_any_other(certain):
    """The demands are 4, 2, 6. The naive shop holds 4, 4, 6, and pays for the 2 left once."""
    task = task_of("SupplyChain-v0", periods=3, season=[1, 0.5, 1.5], **SHOP | certain)
    assert task.problem.state_names == ("stock[0]", "demand")
    assert exactgym.score(exactgym.baseline("naive", task), task).cost == approx(2)
    rule = exactgym.baseline("rule", task, episodes=20, evaluations=300)
    assert exactgym.score(rule, task).cost < 2


@pytest.mark.parametrize("seed", range(4))
def test_the_cuts_bracket_the_value_of_a_short_chains_scenario_tree(seed):
    arguments = random_arguments("SupplyChain-v0", np.random.default_rng(seed))
    task = task_of("SupplyChain-v0", **arguments)
    chances, _, states = task.start.outcomes()
    expected = chances @ exactgym.solve(task, method="tree").value(0, 0, states)
    low, high = exactgym.solve(task, method="cuts").bounds
    assert low * (1 - 1e-7) <= expected <= high * (1 + 1e-7) <= 1.001 * low


def test_the_rule_is_all_but_optimal_where_base_stock_is():
    """With a lead time of one period, lost sales are a newsvendor's problem in every period."""
    task = task_of("SupplyChain-v0", periods=3, demand=[0, 10], **SHOP | {"lost_sale_cost": 9})
    agent = exactgym.baseline("rule", task, episodes=200, evaluations=600)
    assert exactgym.score(agent, task).gap < 0.005


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"lead_times": [1, 2]}, "capacities has 3 entries"),
        ({"lead_times": [0, 1, 1]}, r"lead_times\[0\]"),
        ({"holding_costs": [1]}, "holding_costs has 1"),
        ({"demand": []}, "demand"),
        ({"demand": [1, 2], "demand_probabilities": [1]}, "2 values of demand"),
        ({"demand": [1, 2], "demand_probabilities": [1, 1]}, "demand_probabilities"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(arguments, named):
    with pytest.raises(exactgym.InputError, match=named):
        task_of("SupplyChain-v0", **arguments)


@pytest.mark.slow
def test_the_default_is_bounded_within_a_hundredth():
    low, high = exactgym.solve("SupplyChain-v0").bounds
    assert 0 <= high - low <= 0.01 * low
