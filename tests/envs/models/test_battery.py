"""Battery-v0's optimum, against closed forms and a dynamic program that shares no code with it."""

import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import task_of
from exactgym.envs.models.battery import Battery
from tests.envs.cases import random_arguments
from tests.reference.tree_qp import tree_value

approx = pytest.approx


def on_a_lattice(model, step):
    """The optimal cost if each flow moves a multiple of `step` MWh: just above the true one."""
    prices, chain, first = model.market()
    eta, size = model.efficiency, round(model.capacity / step)
    held, values = np.arange(size + 1), np.zeros((len(first), size + 1))
    added, drawn = (each.ravel() for each in np.mgrid[: size + 1, : size + 1])
    charge, discharge = added * step / eta, drawn * step * eta
    allowed = charge + discharge <= model.power + 1e-9
    added, drawn, charge, discharge = (it[allowed] for it in (added, drawn, charge, discharge))
    fits = (held[:, None] + added <= size) & (drawn <= held[:, None])
    following = np.where(fits, held[:, None] + added - drawn, 0)
    for hour in reversed(range(len(prices))):
        later = chain[hour] @ values if hour < len(chain) else values
        for level, price in enumerate(prices[hour]):
            cost = price * (charge - discharge) + model.wear * (charge**2 + discharge**2)
            values[level] = np.where(fits, cost + later[level][following], np.inf).min(axis=1)
    return first @ values[:, 0]


def test_the_default_is_bounded_within_a_thousandth():
    low, high = exactgym.solve("Battery-v0").bounds
    assert 0 <= high - low <= 1e-3 * abs(low)


def test_the_default_market_has_the_optimum_of_a_fine_lattice():
    """With an efficiency of 0.8, full power adds 0.8 MWh or draws 1.25: both on the lattice."""
    low, high = exactgym.solve(task_of("Battery-v0", efficiency=0.8)).bounds
    lattice = on_a_lattice(Battery(efficiency=0.8), 0.05)
    assert low <= lattice <= high + 5e-4 * abs(high)


@pytest.mark.parametrize("seed", range(4))
def test_a_short_day_has_the_value_of_its_scenario_tree(seed):
    task = task_of("Battery-v0", **random_arguments("Battery-v0", np.random.default_rng(seed)))
    for mode in range(2):
        expected = tree_value(task.problem, 0, mode, task.start.state)
        assert exactgym.solve(task).value(0, mode, task.start.state) == approx(expected, rel=1e-7)


def test_one_round_trip_earns_its_closed_form():
    """Charging c returns 0.81 c, so the cost is −(0.81·30 − 20) c + 4 (1 + 0.81²) c²."""
    task = task_of("Battery-v0", prices=[[20], [30]], duration=2)
    assert exactgym.solve(task).bounds == approx([-(4.3**2) / (16 * (1 + 0.81**2))] * 2)


def test_a_full_battery_cannot_burn_power_at_a_negative_price():
    task = task_of("Battery-v0", prices=[[-500]], duration=1, stored=4)
    assert exactgym.solve(task).action(0, 0, [4]) == approx([0, 0], abs=1e-9)


def test_an_hour_is_shared_between_both_flows_to_make_room_for_a_lower_price():
    task = task_of("Battery-v0", prices=[[-500], [-510]], duration=2, stored=3.5, wear=0.1)
    charge, discharge = exactgym.solve(task).action(0, 0, [3.5])
    assert min(charge, discharge) > 0.1
    assert charge + discharge == approx(1)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"stored": 5}, "above the capacity"),
        ({"prices": []}, "prices"),
        ({"prices": [[1, 2], [3]]}, "prices"),
        ({"start_probabilities": [1]}, "7 levels"),
        ({"transitions": np.eye(2)}, "transitions"),
        ({"efficiency": 90}, "efficiency"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(arguments, named):
    with pytest.raises(exactgym.InputError, match=named):
        task_of("Battery-v0", **arguments)
