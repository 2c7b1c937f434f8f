import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import exactgym
from tests.reference.tree_qp import tree_value

EXAMPLES = Path(__file__).parents[1] / "examples"
CHAIN = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.0, 0.5, 0.5]])


@pytest.fixture(scope="module")
def battery():
    return runpy.run_path(EXAMPLES / "battery.py")["battery"]


def test_the_battery_is_the_same_problem_in_python_and_in_toml(battery):
    assert exactgym.read_problem(EXAMPLES / "battery.toml") == battery


def test_the_shops_are_the_same_problem_in_python_and_in_toml():
    shops = runpy.run_path(EXAMPLES / "shops.py")["shops"]
    assert exactgym.read_problem(EXAMPLES / "shops.toml") == shops


@pytest.mark.parametrize(("mode", "charge"), [(0, 0.0), (1, 1.0), (1, 2.7), (2, 4.0)])
def test_the_last_six_hours_of_the_battery_agree_with_the_scenario_tree(battery, mode, charge):
    expected = tree_value(battery, 6, mode, [charge])
    assert exactgym.solve(battery).value(6, mode, [charge]) == pytest.approx(expected, rel=1e-8)


def naive_profit():
    """Of the middle of the allowed flows, which is the same whatever the prices do."""
    charge, chances, profit = 1.0, np.array([0.0, 1.0, 0.0]), 0.0
    for _ in range(12):
        flow = (max(-1.5, -charge) + min(1.5, 4 - charge)) / 2
        profit -= chances @ [20, 45, 90] * flow + 4 * flow**2
        charge, chances = 0.98 * (charge + flow), chances @ CHAIN
    return profit + 30 * charge


def schedule_profit():
    """Of the best fixed flows. The charge is then certain, so only the mean prices count."""
    prices = [np.linalg.matrix_power(CHAIN, hour)[1] @ [20, 45, 90] for hour in range(12)]
    hours = np.arange(12)
    kept, first = np.tril(0.98 ** (hours[:, None] - hours)), 0.98**hours
    found = minimize(
        lambda flows: (prices + 4 * flows) @ flows - 30 * 0.98 * (first + kept @ flows)[-1],
        np.zeros(12),
        bounds=[(-1.5, 1.5)] * 12,
        constraints=LinearConstraint(kept, -first, 4 - first),
    )
    return -found.fun


def test_the_battery_script_prints_a_profit_that_each_baseline_falls_short_of(capsys):
    runpy.run_path(EXAMPLES / "battery.py", run_name="__main__")
    profit, naive, qp, mlq = map(float, re.findall(r"-?\d+\.\d+", capsys.readouterr().out))
    assert profit - naive == pytest.approx(naive_profit(), abs=0.011)
    assert profit - qp == pytest.approx(schedule_profit(), abs=0.011)
    assert 0 < mlq < naive
