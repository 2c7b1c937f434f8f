"""Data from a known model give that model back, and a task file keeps it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import make, task_of
from exactgym.envs.registry import IDS
from tests.envs.fitting import data
from tests.envs.fitting.data import BATTERY, CHAIN

MODES = data.long_walk(6000)


def check_recovery(fitted, true, *, close, optimum=0.03):
    """The same levels, nearly the same optimal cost, and a policy that is nearly optimal."""
    for name, value in true.items():
        tolerance = {"abs": 0.05} if name in close else {"rel": 1e-5}
        assert np.array(fitted.arguments[name]) == pytest.approx(np.array(value), **tolerance), name
    truth = make(fitted, **true)
    assert exactgym.solve(fitted).bounds == pytest.approx(exactgym.solve(truth).bounds, rel=optimum)
    assert exactgym.score(exactgym.baseline("oracle", fitted), truth).gap < 0.003


def test_prices_give_back_the_batterys_market():
    fitted = exactgym.fit("Battery-v0", data.prices(4000), step="6h", power=0.5, wear=20)
    check_recovery(fitted, BATTERY, close={"transitions", "start_probabilities"})


def test_snapshots_give_back_the_book():
    depths = [40.0, 50.0, 64.0]
    fitted = exactgym.fit("LOB-v0", data.book(np.array(depths)[MODES]), periods=4, shares=30)
    true = {"depths": depths, "depth": 50, "transitions": CHAIN, "resilience": 0.5, "duration": 4}
    check_recovery(fitted, true, close={"transitions", "resilience"})


def test_a_file_for_each_venue_gives_back_the_books():
    depths, rates = np.array([[44.0, 30.0], [50.0, 25.0], [60.0, 20.0]]), [0.4, 0.8]
    books = [data.book(depths[MODES, venue], rates[venue], venue) for venue in range(2)]
    fitted = exactgym.fit("MultiVenueLOB-v0", books, levels=3, start_mode=1)
    true = {"depths": depths, "transitions": CHAIN, "resilience": rates, "duration": 3}
    check_recovery(fitted, true, close={"transitions", "resilience"})


def test_an_ids_own_fees_are_not_carried_over_to_other_venues():
    books = [data.book(np.array([44.0, 50.0, 60.0])[MODES], 0.4, venue) for venue in range(2)]
    for given, fees in (({}, [0, 0]), ({"fees": [1, 2]}, [1, 2])):
        fitted = exactgym.fit("MultiVenueLOBDay-v0", books, levels=3, **given)
        assert fitted.arguments["fees"] == fees


def test_sales_give_back_the_demand():
    levels = [2.0, 5.0, 11.0]
    table = data.sales(np.array(levels)[MODES])
    fitted = exactgym.fit("InventoryLong-v0", table, orders=4, start_level=1)
    true = {"demand": levels, "demand_transitions": CHAIN}
    check_recovery(fitted, true, close={"demand_transitions"})
    assert fitted.arguments["start"] == pytest.approx([6, 6, 6], rel=0.05)


def test_sales_give_back_a_supply_chains_demand():
    true = {"demand": [2.0, 5.0, 11.0], "demand_probabilities": [0.5, 0.3, 0.2]}
    table = data.sales(np.random.default_rng(0).choice(true["demand"], 6000, p=[0.5, 0.3, 0.2]))
    fitted = exactgym.fit("SupplyChain-v0", table, **data.ECHELONS)
    check_recovery(fitted, true, close={"demand_probabilities"})


@pytest.mark.parametrize("name", ["LostSales-v0", "Perishable-v0"])
def test_sales_give_a_finite_id_the_frequency_of_each_demand(name):
    fitted = exactgym.fit(name, data.sales([0, 3, 1, 3] * 15), lead_time=1)
    assert fitted.arguments == {"demand": [0.25, 0.25, 0, 0.5], "lead_time": 1}
    assert task_of(fitted).model.demand == [0.25, 0.25, 0, 0.5]
    with pytest.raises(exactgym.InputError, match="not replayed"):
        exactgym.replay(lambda _: 0, fitted, data.sales([1, 2] * 30))


def test_large_sales_are_counted_in_lots_that_keep_their_mean():
    sold = np.random.default_rng(0).permutation([*range(200), *[200] * 20, 5000])
    fitted = exactgym.fit("LostSales-v0", data.sales(sold), lead_time=1)
    chances = fitted.arguments["demand"]
    assert fitted.to_dict()["data"]["lot"] == 20
    assert 20 * np.arange(len(chances)) @ chances == pytest.approx(sold.mean())
    assert "a lot of 20" in str(fitted)


@pytest.mark.parametrize("name", [it for it in IDS if "LOB" in it or "Inventory" in it])
def test_every_variant_of_a_model_is_fitted_as_that_model(name):
    values = 40.0 + 9 * MODES[:100]
    table = data.book(values) if "LOB" in name else data.sales(values)
    found = exactgym.fit(name, table, levels=3).arguments
    assert np.ravel(found["depths" if "LOB" in name else "demand"]).tolist() == [40, 49, 58]


def test_held_out_errors_are_those_of_the_true_chain():
    levels = np.array([2.0, 5.0, 11.0])
    held = exactgym.fit("Inventory-v0", data.sales(levels[MODES])).to_dict()["held_out"]
    variance = (CHAIN @ levels**2 - (CHAIN @ levels) ** 2).mean()
    assert held["model_error"] == pytest.approx([np.sqrt(variance)], rel=0.05)
    assert held["mean_error"] == pytest.approx([levels.std()], rel=0.05)
    assert held["model_deviation"] == pytest.approx([levels.std()], rel=0.05)
    assert held["model_mean"] == pytest.approx([6], rel=0.05)


@pytest.mark.parametrize(
    ("name", "table", "column", "options"),
    [
        ("Battery-v0", data.prices(100), "price", {"step": "6h"}),
        ("LOB-v0", data.book(40.0 + 9 * MODES[:400]), "ask_size_1", {}),
        ("Inventory-v0", data.sales(MODES[:400] * 1.0), "units", {}),
    ],
)
def test_a_held_out_forecast_does_not_look_ahead(name, table, column, options):
    changed = table | {column: np.where(np.arange(400) < 362, table[column], 999)}
    one, other = (exactgym.fit(name, it, **options)._held_out for it in (table, changed))
    first = np.argmax(one.values != other.values)
    assert first > 20
    for kind, forecasts in one.forecasts.items():
        assert np.array_equal(forecasts[: first + 1], other.forecasts[kind][: first + 1])
    assert not np.array_equal(one.forecasts["last"], other.forecasts["last"])


def test_a_period_never_takes_a_snapshot_from_after_its_start():
    on_time, late = data.book(40.0 + 9 * MODES[:100]), data.book(np.full(100, 999.0))
    late["time"] += np.timedelta64(1, "s")
    both = {name: np.r_[on_time[name], late[name][:-1]] for name in on_time}
    assert exactgym.fit("LOB-v0", both).arguments == exactgym.fit("LOB-v0", on_time).arguments


def test_a_spread_that_never_moves_needs_a_given_resilience():
    table = data.book(40.0 + MODES[:100]) | {"bid_price_1": np.full(100, 99.99)}
    with pytest.raises(exactgym.InputError, match="--set resilience"):
        exactgym.fit("LOB-v0", table)
    assert exactgym.fit("LOB-v0", table, resilience=2).arguments["resilience"] == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Electricity-v0", {}, "takes no real data. These do: LOB-v0, .*Battery-v0"),
        ("Batery-v0", {}, "Did you mean Battery-v0"),
        ("Battery-v0", {"prices": [[1]]}, "the data take the place of prices"),
        ("Battery-v0", {"capacty": 1}, "Did you mean 'capacity'"),
        ("Battery-v0", {"step": "7h"}, "whole days"),
        ("Battery-v0", {"step": "6h", "stored": 9}, "above the capacity"),
        ("Battery-v0", {"levels": 0}, "levels must be an integer from 1"),
    ],
)
def test_a_wrong_id_or_argument_is_refused(name, options, message):
    with pytest.raises(exactgym.InputError, match=message):
        exactgym.fit(name, data.prices(40), **options)


@pytest.fixture(scope="module")
def fitted():
    table = dict(zip(["time", 'a "price" = [€]'], data.prices(40).values(), strict=True))
    return exactgym.fit("exactgym/Battery-v0", table, step="6h", capacity=2)


@pytest.mark.parametrize("name", ["task.json", "task.toml"])
def test_a_task_file_holds_the_same_task_and_is_not_replaced_unasked(fitted, tmp_path, name):
    fitted.save(path := tmp_path / name)
    loaded = exactgym.FittedTask.load(path)
    assert loaded.to_dict().items() <= fitted.to_dict().items()
    env = gym.make(f"exactgym/{loaded.id}", **loaded.arguments)
    assert task_of(env).problem == task_of(path).problem == task_of(fitted).problem
    assert task_of(str(path), capacity=3).arguments == fitted.arguments | {"capacity": 3}
    with pytest.raises(exactgym.InputError, match="exists already"):
        fitted.save(path)


def test_a_task_is_fitted_again_with_its_own_arguments(fitted):
    again = exactgym.fit(fitted, data.prices(40, seed=1), step="6h")
    assert again.arguments["capacity"] == 2
    assert again.arguments["transitions"] != fitted.arguments["transitions"]


def test_a_stored_task_file_of_version_1_opens():
    """One cheap and one dear half of a day: 4 MWh are bought at 10 and sold at 50."""
    solution = exactgym.solve(Path(__file__).with_name("task-v1.json"))
    assert solution.bounds == pytest.approx((-160, -160))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version is 3.*newer exactgym"),
        ({"id": "Battery-v9"}, "no environment 'Battery-v9'"),
        ({"arguments": {"power": -1}}, "power cannot be -1"),
        ({"arguments": []}, "not a task file: arguments"),
        ({"data": {"zone": "UTC"}}, "not a task file: data.zone"),
    ],
)
def test_a_faulty_task_file_is_refused_under_its_name(tmp_path, change, message):
    (path := tmp_path / "task.json").write_text(
        json.dumps({"version": 1, "id": "Battery-v0"} | change)
    )
    with pytest.raises(exactgym.InputError, match=rf"task\.json: .*{message}"):
        exactgym.solve(path)
