"""Values that were computed apart from this project, for the paper's own parameters."""

import numpy as np
import pytest

from exactgym import baseline, score
from exactgym.baselines.moments import expected_cost
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import exact_cost

BOOKS = [
    ("LOB-v0", 2, 21251.3744527, 21822.4283393),
    ("LOB-v0", 3, 21196.8895572, 21764.1523506),
    ("LOBHighFrequency-v0", 2, 23674.2788608, 26295.1986955),
    ("LOBHighFrequency-v0", 3, 23984.2621677, 26631.1892085),
]
RELAXED_TRADES = {
    (80, 20000): ["847825.6222", "847670.2821", "847516.9742"],
    (60, 15000): ["497832.6220", "497677.2819", "497523.9741"],
    (40, 10000): ["247837.6219", "247682.2818", "247528.9740"],
    (30, 8000): ["175829.2652", "2521101.108", "18287572.50"],
    (20, 6000): ["21297019.22", "75005591.43", "86679621.57"],
    (10, 4000): ["214723938.5", "248965469.3", "226316375.5"],
}


@pytest.mark.parametrize(("name", "volatility", "planned", "even"), BOOKS)
def test_one_book_has_the_known_costs_of_the_qp_and_the_even_split(name, volatility, planned, even):
    task = task_of(name, volatility=volatility)
    agent, orders = baseline("qp", task), task.problem.n_stages
    assert agent.expected_cost == pytest.approx(planned, abs=1e-7)
    assert expected_cost(task.problem, agent.schedule) == pytest.approx(planned, abs=1e-7)
    assert expected_cost(task.problem, [10_000 / orders] * orders) == pytest.approx(even, abs=1e-7)


def test_three_books_have_the_known_costs_of_the_qp_and_the_even_split():
    agent = baseline("qp", "MultiVenueLOB-v0")
    assert agent.expected_cost == pytest.approx(75.11453053, abs=1e-8)
    assert exact_cost(agent) == pytest.approx(75.11453053, abs=1e-8)
    assert exact_cost(baseline("naive", agent.task)) == pytest.approx(77.57302714, abs=1e-8)


def test_no_inequality_binds_on_three_books_so_the_relaxation_is_the_known_optimum():
    agent = baseline("mlq", "MultiVenueLOB-v0")
    assert agent.relaxed_value == pytest.approx(74.1131606534, abs=1e-10)
    first = agent.gains[0, 0] @ np.array([100, 0, 0, 0, 1])
    assert first == pytest.approx([8.380831, 9.145751, 6.945463], abs=1e-6)


@pytest.mark.parametrize("periods", [2, 3, 4])
@pytest.mark.parametrize("start", RELAXED_TRADES)
def test_relaxed_power_trades_have_their_known_cost(start, periods):
    known = RELAXED_TRADES[start][periods - 2]
    agent = baseline("mlq", task_of("Electricity-v0", periods=periods, start=[0, *start]))
    assert exact_cost(agent) == pytest.approx(float(known), abs=0.1 ** len(known.split(".")[1]))


@pytest.mark.parametrize(("mode", "known"), [(0, 39.834056679), (1, 55.414120530)])
def test_relaxed_inventory_orders_have_their_known_cost(mode, known):
    task = task_of("Inventory-v0", start=[-2, 0, 0, 6, 0, 0, 3, 0, 0, 2])
    assert exact_cost(baseline("mlq", task), mode) == pytest.approx(known, abs=1e-9)


@pytest.mark.parametrize(("mode", "known"), [(0, 137.554881598), (1, 204.615026536)])
def test_from_an_empty_inventory_the_relaxed_value_is_the_known_optimum(mode, known):
    value = baseline("mlq", "Inventory-v0").value(0, mode, np.zeros(10))
    assert value == pytest.approx(known, abs=1e-9)


def test_replanning_on_one_book_is_055_percent_above_the_optimum():
    result = score(baseline("mpc", "LOB-v0"), "LOB-v0")
    assert 0.00545 < result.gap < 0.00555
