"""A replay pays the real values, shows the agent no later one, and agrees with `score`."""

import itertools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import make, task_of
from tests.envs.fitting import data
from tests.envs.fitting.data import BATTERY, CHAIN

BOOK = {"periods": 2, "duration": 2.0, "shares": 30.0, "resilience": 0.5, "spread": 0.0}
BOOK |= {"depths": [40.0, 50.0, 64.0], "depth": 50.0, "transitions": CHAIN}
VENUES = {"periods": 2, "duration": 2.0, "resilience": [0.4, 0.8], "transitions": CHAIN}
VENUES |= {"depths": [[60.0, 20.0], [50.0, 25.0], [44.0, 30.0]], "start_mode": 1}
STOCK = {"orders": 2, "lead_times": [1, 2], "demand": [2.0, 3.0, 5.0], "start_level": 1}
STOCK |= {"demand_transitions": CHAIN}


def simulated(name, count):
    """The environment, and a table of so many of its episodes."""
    if name == "Battery-v0":
        return make(name, **BATTERY), data.prices(count)
    if name == "SupplyChain-v0":
        demands = np.random.default_rng(0).choice(STOCK["demand"], 3 * count)
        return make(name, **data.ECHELONS, demand=STOCK["demand"]), data.sales(demands)
    modes = data.walk([CHAIN] * (3 if name == "Inventory-v0" else 2), [0, 1, 0], count).ravel()
    if name == "Inventory-v0":
        return make(name, **STOCK), data.sales(np.array(STOCK["demand"])[modes])
    if name == "LOB-v0":
        return make(name, **BOOK), data.book(np.array(BOOK["depths"])[modes])
    return make(name, **VENUES), [data.book(it) for it in np.array(VENUES["depths"])[modes].T]


NAMES = ["Battery-v0", "LOB-v0", "MultiVenueLOB-v0", "Inventory-v0", "SupplyChain-v0"]


@pytest.mark.parametrize("name", NAMES)
def test_replaying_simulated_data_agrees_with_the_score(name):
    env, table = simulated(name, 150)
    agent = exactgym.baseline("oracle", env)
    played, expected = exactgym.replay(agent, env, table), exactgym.score(agent, env).cost
    assert played.episodes == 150
    assert played.interval[0] < expected < played.interval[1]
    assert played.model_cost == pytest.approx(expected, rel=0.02)
    assert played.foresight_is_exact
    assert np.all(np.array(played.costs) >= np.array(played.foresight_costs) - 1e-6)
    assert "regret" not in f"{played} {played.to_dict()}"


@pytest.mark.parametrize("name", ["LOB-v0", "MultiVenueLOB-v0", "Inventory-v0"])
def test_every_path_replayed_and_weighed_by_its_chance_is_exactly_the_score(name):
    is_stock = name == "Inventory-v0"
    paths = np.array([(1, *it) for it in itertools.product(range(3), repeat=2 + is_stock)])
    if is_stock:
        env = make(name, **STOCK | {"lead_times": [2], "start": [1, 4]})
        table = data.sales(np.array(STOCK["demand"])[paths.ravel()])
    else:
        env = make(name, **(arguments := BOOK if name == "LOB-v0" else VENUES))
        depths = np.array(arguments["depths"]).reshape(3, -1)[paths.ravel()]
        table = [data.book(each) for each in depths.T]
    agent = exactgym.baseline("oracle", env)
    chances = CHAIN[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    costs = exactgym.replay(agent, env, table).costs
    assert chances @ costs == pytest.approx(exactgym.score(agent, env).cost, rel=1e-9)


def test_a_battery_pays_the_real_prices_and_not_the_models():
    """The model expects 10 and then 50, so 4 MWh are bought and sold, whatever they really cost."""
    task = exactgym.FittedTask("Battery-v0", {"prices": [[10], [50]], "efficiency": 1, "wear": 0})
    table = {"time": data.times(4, 43_200), "price": [12, 112, 30, 20]}
    played = exactgym.replay(exactgym.baseline("oracle", task), task, table)
    assert played.costs == pytest.approx((-400, 40))
    assert played.foresight_costs == pytest.approx((-400, 0), abs=1e-6)
    assert played.model_cost == pytest.approx(-160)
    assert played.starts == ("2024-01-01", "2024-01-02")
    assert "-180.0 an episode" in str(played)
    assert "-200.0; the agent earned 90.0% of that" in str(played)
    assert "-184.5 an episode" in str(replace(played, cost=-184.5))  # However wide the interval.


def test_a_shop_loses_the_real_demand_that_it_cannot_meet():
    """It holds 3 and gets 3 more, the model's mean; with foresight it orders up to 6, or none."""
    env = make(
        "SupplyChain-v0",
        periods=2,
        lead_times=[1],
        capacities=[2],
        holding_costs=[1],
        demand=[2, 4],
    )
    played = exactgym.replay(exactgym.baseline("naive", env), env, data.sales([1, 10, 7, 0]))
    assert played.costs == pytest.approx((2 + 9 * 5, 9 * 4 + 3))
    assert played.foresight_costs == pytest.approx((2 + 9 * 2, 9 * 4))


def test_foresight_in_one_book_is_the_global_optimum_although_the_cost_is_not_convex():
    depths, decay = np.array([5.0, 400.0, 6.0, 9.0, 10.0, 300.0]), np.exp(-0.05)
    env = make("LOB-v0", **BOOK | {"resilience": 0.05})
    played = exactgym.replay(exactgym.baseline("naive", env), env, data.book(depths))
    splits = [(a, b, 300 - a - b) for a in range(301) for b in range(301 - a)]
    for episode, least in zip(depths.reshape(2, 3), played.foresight_costs, strict=True):
        impact = np.tril(decay ** np.subtract.outer(range(3), range(3)) / episode, -1)
        impact += np.diag(0.5 / episode)
        assert np.linalg.eigvalsh(impact + impact.T)[0] < 0
        costs = np.einsum("ni,ij,nj->n", splits, impact, splits) / 100
        assert least == pytest.approx(costs.min(), rel=1e-3)
    assert played.foresight_is_exact


def test_foresight_that_is_only_a_local_optimum_says_so():
    env = make("MultiVenueLOB-v0", **VENUES | {"resilience": [0.05, 0.05]})
    books = [data.book([5.0, 400.0, 6.0] * 2), data.book([9.0, 10.0, 300.0] * 2)]
    played = exactgym.replay(exactgym.baseline("naive", env), env, books)
    assert not played.foresight_is_exact
    assert 0 < played.foresight_cost < played.cost
    assert "or less" in str(played)


class Recorder:
    is_batched = True

    def __init__(self, env):
        self.seen, self.width = [], env.action_space.shape[0]

    def reset(self):
        self.seen.append(None)

    def predict(self, observations):
        self.seen.append(observations.tolist())
        return np.full((len(observations), self.width), 0.3)


@pytest.mark.parametrize("name", NAMES)
def test_the_agent_sees_nothing_of_a_value_before_its_period(name):
    env, table = simulated(name, 3)
    tables = table if isinstance(table, list) else [table]
    column = next(it for it in ("price", "units", "ask_size_1") if it in tables[0])
    values, stages = tables[0][column], task_of(env).problem.n_stages
    changed = np.where(np.arange(len(values)) > len(values) // 3, values / 100, values)
    one, other = Recorder(env), Recorder(env)
    exactgym.replay(one, env, tables)
    exactgym.replay(other, env, [tables[0] | {column: changed}, *tables[1:]])
    # A reset, the first episode, a reset, and the one period of the second that is unchanged.
    before, total = stages + 3, 3 * (stages + 1)
    assert [it is None for it in one.seen[:total]] == [True, *[False] * stages] * 3
    assert one.seen[:before] == other.seen[:before]
    assert one.seen[before:total] != other.seen[before:total]


def test_a_replay_says_when_the_data_are_those_of_the_fit():
    table = data.prices(24)
    parts = [{name: it[rows] for name, it in table.items()} for rows in (np.s_[:48], np.s_[36:60])]
    fitted = exactgym.fit("Battery-v0", parts[0], step="6h", levels=3)
    later = {name: it[-8:] for name, it in table.items()}
    agent = exactgym.baseline("naive", fitted)
    same, overlapping, new = (exactgym.replay(agent, fitted, it) for it in (*parts, later))
    assert [it.fitted_episodes for it in (same, overlapping, new)] == [12, 3, 0]
    assert "These are the data of the fit" in str(same)
    assert "3 of the 6 episodes" in str(overlapping)
    assert "of the fit" not in str(new)


def test_an_id_knows_the_dates_of_its_default_prices_but_not_of_others():
    table = {"time": data.times(48, 3600), "price": np.full(48, 5.0)}
    own = make("Battery-v0", prices=[[5.0]] * 24)
    assert exactgym.replay(exactgym.baseline("naive", own), own, table).fitted_episodes == 0
    played = exactgym.replay(exactgym.baseline("naive", "Battery-v0"), "Battery-v0", table)
    assert played.fitted_episodes == 2
    assert "foresight  0\n" in str(played)


def test_each_order_arrives_after_the_lead_time_that_the_agent_was_shown():
    env = make("Inventory-v0", lead_times=[1, 2, 3], demand=0, start=[0], action_mode="physical")
    leads = []

    def agent(observations):
        leads.append(1 + observations[0, 2:5].argmax())
        return np.ones(len(observations))

    played = exactgym.replay(agent, env, data.sales([0] * 30), batched=True)
    arrivals = np.arange(3) + np.reshape(leads[:15], (5, 3))
    stock = (arrivals[..., None] <= np.arange(6)).sum(axis=1)
    assert played.costs == pytest.approx(3 + (stock**2).sum(axis=1))
    assert set(leads[:15]) == {1, 2, 3}


def test_a_replay_reads_the_column_and_rows_of_the_fit():
    table = data.sales([1.0, 7.0] * 30) | {"other": np.full(60, 99), "item": ["A", "B"] * 30}
    fitted = exactgym.fit(
        "Inventory-v0", table, column="uni", where={"ite": "B"}, absent="closed", lead_times=[1]
    )
    played = exactgym.replay(exactgym.baseline("naive", fitted), fitted, table)
    assert played.costs == pytest.approx([3 * 7**2] * 7)


def test_clipped_actions_are_noted():
    env, table = simulated("LOB-v0", 3)
    assert "clipped" in str(exactgym.replay(lambda _: [3.0], env, table))


def test_an_agent_acts_through_the_wrappers_of_its_environment():
    env, table = simulated("LOB-v0", 3)
    wrapped = gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
    through = exactgym.replay(lambda _: [0.5], "LOB-v0", table, env=wrapped)
    assert through.costs == pytest.approx(exactgym.replay(lambda _: [0.0], env, table).costs)


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        (
            "LOB-v0",
            lambda table: {k: v[:5] for k, v in table.items()},
            {},
            "1 episode of 3 periods",
        ),
        (
            "MultiVenueLOB-v0",
            lambda tables: tables[:1],
            {},
            "2 venues, and needs one file for each",
        ),
        ("LOB-v0", lambda table: table, {"step": "1s"}, "no option 'step'"),
    ],
)
def test_data_or_options_that_do_not_suit_the_task_are_refused(name, change, options, message):
    env, table = simulated(name, 3)
    with pytest.raises(exactgym.InputError, match=message):
        exactgym.replay(exactgym.baseline("naive", env), env, change(table), **options)
