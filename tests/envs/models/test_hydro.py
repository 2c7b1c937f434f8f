"""Hydro-v0's optimum, against a linear program with every plant as a variable."""

import numpy as np
import pytest
from scipy.optimize import linprog

import exactgym
from exactgym.envs.lookup import task_of
from exactgym.envs.models.hydro import Hydro

approx = pytest.approx
IMPORTS = np.array([[1, 1, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 1], [0, 0, -1, -1]])


def dispatched(model):
    """The optimal cost under a single weather. A month's variables are, in order: stored,
    turbined, spilled, lacking of the target, dumped, flows, and the blocks of each region."""
    fitted, months, eye = Hydro.fitted_defaults(), model.months, np.eye(4)
    by_region = zip(fitted["merit_orders"], model.demands, strict=True)
    blocks = [
        (region, size, price)
        for region, (plants, demand) in enumerate(by_region)
        for size, price in [*plants, *zip([demand / 10, None], model.deficit_prices, strict=True)]
    ]
    regions, sizes, prices = zip(*blocks, strict=True)
    unit = np.eye(24 + len(blocks))
    stored, turbined, spilled, lacking, dumped, flows = np.split(unit[:24], 6)
    power = turbined - dumped + IMPORTS @ flows + eye[list(regions)].T @ unit[24:]
    water = np.kron(np.eye(months), stored + turbined + spilled)
    water -= np.kron(np.eye(months, k=-1), stored)
    inflows = np.multiply(fitted["inflows"][:months], model.wetness[0])
    inflows[0] += model.filled * np.array(model.capacities)
    bounds = [(0, most) for most in [*model.capacities, *model.turbines, *[None] * 12]]
    bounds += [(-back, on) for back, on in model.lines] + [(0, size) for size in sizes]
    cost = np.append(np.zeros(24), prices) + model.refill_price * lacking.sum(axis=0)
    found = linprog(
        0.73 * np.tile(cost, months),
        A_ub=-np.kron(np.eye(months)[-1:], stored + lacking),
        b_ub=-model.target * np.array(model.capacities),
        A_eq=np.vstack([water, np.kron(np.eye(months), power)]),
        b_eq=np.append(inflows, np.tile(model.demands, months)),
        bounds=bounds * months,
    )
    return found.fun


@pytest.mark.parametrize("wetness", [[0.5, 0.5, 0.5, 0.5], [0.8, 2.5, 0.5, 1.5], [1, 1, 1, 1]])
def test_a_year_of_known_weather_costs_what_the_dispatch_of_every_block_does(wetness):
    low, high = exactgym.solve(task_of("Hydro-v0", wetness=[wetness])).bounds
    assert low * (1 - 1e-7) <= dispatched(Hydro(wetness=[wetness])) <= high * (1 + 1e-7)
    assert high <= 1.001 * low


def test_the_default_weather_keeps_each_months_mean_inflow():
    inflows, chain, chances = Hydro().weather()
    assert chances @ chain == approx(chances, abs=0.003)
    assert chances @ inflows == approx(np.array(Hydro.fitted_defaults()["inflows"]), rel=0.01)


def test_in_the_last_month_the_rule_is_optimal_if_no_line_can_carry_power():
    task = task_of("Hydro-v0", months=1, filled=0.2, lines=np.zeros((4, 2)))
    agent = exactgym.baseline("rule", task, episodes=1, evaluations=1)
    assert exactgym.score(agent, task).gap == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "error", "named"),
    [
        ("mlq", exactgym.NotApplicableError, "unbounded below"),
        ("grid", exactgym.TooLargeError, "minutes or more"),
        ("mpc", exactgym.TooLargeError, "pieces of maxima.*scenarios"),
    ],
)
def test_baselines_that_cannot_run_say_why(name, error, named):
    with pytest.raises(error, match=named):
        exactgym.baseline(name, "Hydro-v0")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"capacities": [1, 2]}, "capacities"),
        ({"filled": 30}, "filled"),
        ({"deficit_prices": [100, 5000]}, "deficit_prices must rise"),
        ({"merit_orders": [[[1, 50], [1, 20]], [], [], []]}, "cheapest block first"),
        ({"start_probabilities": [1]}, "8 rows of wetness"),
        ({"transitions": np.eye(2)}, "transitions"),
        ({"inflows": []}, "inflows"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(arguments, named):
    with pytest.raises(exactgym.InputError, match=named):
        task_of("Hydro-v0", **arguments)


@pytest.mark.slow
def test_the_default_is_bounded_within_a_hundredth():
    low, high = exactgym.solve("Hydro-v0").bounds
    assert 0 <= high - low <= 0.01 * low
