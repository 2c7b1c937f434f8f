"""The environments' optima, against values computed apart and against simulation."""

import logging

import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LARGE_IDS, LQ_IDS
from tests.envs.cases import episodes, make_vec, needed, optimally, random_arguments, wildly
from tests.reference.tree_qp import tree_value
from tests.sizes import small_arguments

approx = pytest.approx
slow = pytest.mark.slow


def optimal_cost(task):
    return exactgym.solve(task).value(0, task.start.modes[0], task.start.state)


def even_split_cost(task):
    """Exact: the split's orders are fixed, and its cost is linear in the spreads.

    So it is enough to carry each mode's chance, and its mean state, forward.
    """
    problem, modes = task.problem, np.arange(task.problem.n_modes)
    chances = np.eye(len(modes))[task.start.modes[0]]
    x, total = np.tile(task.start.state, (len(modes), 1)), 0.0
    for stage in range(problem.n_stages):
        u = task.naive(stage, modes, x)
        total += chances @ problem.cost(stage, modes, x, u)
        rows, moves, to, following = problem.successors(stage, modes, x, u)
        flows = (to == modes[:, None]) * chances[rows] * moves
        chances = flows.sum(axis=1)
        x = flows @ following / np.where(chances > 0, chances, 1)[:, None]
    return total


# Computed apart from this project, by a QP over the scenario tree or a recursion over rays.
BOOKS = [
    ("LOB-v0", {}, 19882.4871018, 21822.4283393),
    ("LOB-v0", {"volatility": 3}, 19598.4703203, 21764.1523506),
    ("LOBHighFrequency-v0", {}, 23615.8432239, 26295.1986955),
    ("LOBHighFrequency-v0", {"volatility": 3}, 23919.7810829, 26631.1892085),
    ("MultiVenueLOB-v0", {}, 74.1131606534, 77.57302714),
]
ELECTRICITY = {
    (0, 80, 20000): [847825.6222, 847670.2821, 847516.9741],
    (0, 60, 15000): [497832.6220, 497677.2819, 497523.9740],
    (0, 40, 10000): [247837.6219, 247682.2818, 247528.9740],
    (0, 30, 8000): [175829.2652, 181133.3254, 215018.8105],
    (0, 20, 6000): [177064.0216, 294066.9257, 308265.6282],
    (0, 10, 4000): [660141.0840, 659310.9815, 533422.3857],
}


@pytest.mark.parametrize(("name", "arguments", "optimal", "naive"), BOOKS)
def test_the_order_books_optimal_and_naive_costs(name, arguments, optimal, naive):
    task = task_of(name, **arguments)
    assert optimal_cost(task) == approx(optimal, rel=1e-10)
    assert even_split_cost(task) == approx(naive, rel=1e-10)


def test_the_first_orders_of_example_2():
    first = exactgym.solve("MultiVenueLOB-v0").action(0, 0, [100, 0, 0, 0])
    assert first == approx([8.380831, 9.145751, 6.945463], abs=1e-6)


@pytest.mark.parametrize("periods", [2, 3, 4])
def test_the_optimal_costs_of_table_6(periods):
    for start, costs in ELECTRICITY.items():
        task = task_of("Electricity-v0", periods=periods, start=start)
        assert optimal_cost(task) == approx(costs[periods - 2], rel=1e-9)


@pytest.mark.parametrize(
    ("start", "costs"),
    [
        ([0], [137.554881598, 204.615026536]),
        ([-2, 0, 0, 6, 0, 0, 3, 0, 0, 2], [39.411936727, 55.337638966]),
    ],
)
def test_the_optimal_costs_of_example_1(start, costs):
    task = task_of("Inventory-v0", start=start)
    assert exactgym.solve(task).value(0, [0, 1], [task.start.state] * 2) == approx(costs, rel=1e-10)


def test_a_martingale_price_adds_its_first_value_to_each_share():
    task = task_of("LOB-v0", price=30, price_volatility=2)
    assert optimal_cost(task) == approx(19882.4871018 + 30 * 10_000, rel=1e-10)


def test_the_hourly_market_is_solved_within_its_tolerance():
    solution = exactgym.solve("ElectricityHourly-v0")
    assert 0 < solution.error_bound <= 1e-6 * 155902.6
    assert solution.value(0, 0, [0, 20, 6000]) == approx(155902.5, abs=0.1 + solution.error_bound)


def test_the_hourly_markets_range_holds_the_optimal_trades_when_demand_runs_one_way():
    task, solution = task_of("ElectricityHourly-v0"), exactgym.solve("ElectricityHourly-v0")
    turns = np.arange(25)  # Demand moves one way until its turn, and then the other way.
    for first, second in ((0.0, 0.999), (0.999, 0.0)):
        modes, x = np.zeros(25, dtype=np.int64), np.tile(task.start.state, (25, 1))
        for stage in range(25):
            u = solution.action(stage, modes, x)
            assert task.clip(stage, modes, x, u) == approx(u, abs=1e-9)
            _, modes, x = task.advance(stage, modes, x, u, np.where(stage < turns, first, second))
        assert np.ptp(x[:, 2]) == approx(48_000)


def test_many_periods_take_the_tolerance_route_and_say_so(caplog):
    with caplog.at_level(logging.WARNING, "exactgym"):
        few = exactgym.solve(task_of("Electricity-v0", periods=6))
        assert few.error_bound == 0
        assert few.value(0, 0, [0, 20, 6000]) == approx(255684.0252, abs=1e-4)
        assert "tolerance" not in caplog.text
        assert exactgym.solve(task_of("Electricity-v0", periods=11)).error_bound > 0
    assert "tolerance of 1e-06" in caplog.text


@pytest.mark.parametrize("name", [name for name in LQ_IDS if name not in LARGE_IDS])
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 60), marks=slow)])
def test_values_agree_with_the_scenario_tree_on_random_parameters_and_states(name, seeds):
    for seed in seeds:
        arguments = random_arguments(name, np.random.default_rng(seed))
        envs = make_vec(name, 2, **arguments)
        task, solution = envs.task, exactgym.solve(envs)
        observations, _ = episodes(envs, wildly(envs, seed), seed)
        for stage, mode, x in zip(*task.decode(np.vstack(observations[:-1])), strict=True):
            expected = tree_value(task.problem, stage, mode, x)
            close = approx(expected, rel=1e-8, abs=1e-12 * task.cost_scale)
            assert solution.value(stage, mode, x) == close, (arguments, stage, mode, x)


@pytest.mark.parametrize("name", LQ_IDS)
def test_the_mean_of_simulated_costs_is_the_solvers_value_and_a_reward_of_order_one(name):
    """Electricity's cost lies in rare scenarios, so it needs many episodes."""
    count = {"Electricity": 20_000, "MultiVenueLOBLarge": 24, "InventoryLong": 24}
    count = next((n for prefix, n in count.items() if name.startswith(prefix)), 1000)
    envs = make_vec(name, count, **small_arguments(name))
    solution = exactgym.solve(envs)
    observations, costs = episodes(envs, optimally(envs.task, solution))
    excess = costs.sum(axis=0) - solution.value(0, *envs.task.decode(observations[0])[1:])
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(count)
    assert 0.1 < abs(costs.sum(axis=0).mean()) / envs.task.cost_scale < 10


@pytest.mark.parametrize("name", ["Electricity-v0", "Inventory-v0"])
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 150), marks=slow)])
def test_the_range_of_an_unbounded_action_holds_every_optimal_action(name, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        arguments = needed(name) | random_arguments(name, rng)
        if name == "Electricity-v0" and not arguments["jumps"]:
            arguments["periods"] += 3
        task = task_of(name, **arguments)
        solution, (low, high) = exactgym.solve(task), task.start.box
        x = np.unique(np.where(rng.random((40, len(low))) < 0.5, low, high), axis=0)
        modes, x = np.repeat(task.start.modes, len(x)), np.tile(x, (len(task.start.modes), 1))
        for stage in range(task.problem.n_stages):
            u = solution.action(stage, modes, x)
            assert task.clip(stage, modes, x, u) == approx(u, abs=1e-9), (arguments, stage)
            modes, x = task.problem.successors(stage, modes, x, u)[2:]
