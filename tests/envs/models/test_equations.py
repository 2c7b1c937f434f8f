"""Episodes replayed through the paper's scalar equations, which are written here apart."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from exactgym.envs.models.base import as_plain
from exactgym.envs.registry import LQ_IDS, model_class
from tests.envs.cases import episodes, make, make_vec, needed, random_arguments

approx = pytest.approx


def book_levels(name, p):
    step = 0.1 if name == "LOB-v0" else 0.02
    return p["depths"] or [
        p["depth"] * math.exp(-0.2 + step * j) for j in range(round(1 / step) + 1)
    ]


def book(name, p, i, mode, state, action, after):
    """§3.1 and (7)."""
    x, d, price = (*state, p["price"])[:3]
    depth, interval = book_levels(name, p)[mode], p["duration"] / p["periods"]
    u = x if i == p["periods"] else min(max(action[0], 0), x)
    following = [x - u, math.exp(-p["resilience"] * interval) * (d + u / depth)]
    if p["price_volatility"]:
        tick = p["price_volatility"] * math.sqrt(interval)
        following.append(price + math.copysign(tick, after[2] - price))
    return u * (price + d + u / (2 * depth)), following


def venues(name, p, i, mode, state, action, after):
    """§3.7."""
    x, cost, spreads = state[0], 0.0, []
    fees = p["fees"] or [0] * len(action)
    for k, (d, depth, rho) in enumerate(
        zip(state[1:], p["depths"][mode], p["resilience"], strict=True)
    ):
        u = x if (i, k) == (p["periods"], len(action) - 1) else min(max(action[k], 0), x)
        x, cost = x - u, cost + u * (fees[k] + d + u / (2 * depth))
        spreads.append(math.exp(-rho * p["duration"] / p["periods"]) * (d + u / depth))
    return cost, [x, *spreads]


def electricity(name, p, i, mode, state, action, after):
    """§4.1 and footnote 12. The noise is whichever of its values came nearest to `after`."""
    (x, price, d), (u,), interval = state, action, p["duration"] / p["periods"]
    if i == p["periods"]:
        u = max(u, 0)
        return p["production_cost"] * u**2 + p["imbalance_cost"] * (d - x - u) ** 2, state
    candidates = [
        [
            x + u,
            price + p["permanent_impact"] * u + p["price_volatility"] * first * interval**0.5,
            d + p["drift"] * interval + p["demand_volatility"] * second * interval**0.5 + jump,
        ]
        for first, second in itertools.product((1, -1), repeat=2)
        for jump in [0, *(p["jumps"] or {}).get("sizes", [])]
    ]
    following = min(candidates, key=lambda candidate: math.dist(candidate, after))
    return u * (price + p["temporary_impact"] * u), following


def inventory(name, p, i, mode, state, action, after):
    """Example 1. The last order also pays for the periods in which the pipeline runs out."""
    levels = np.atleast_1d(p["demand"]).tolist()
    chain = p["demand_transitions"] or [[1 / len(levels)] * len(levels)] * len(levels)
    level, lead = divmod(mode, len(p["lead_times"]))
    (x, *due), u = [*state, 0.0], max(action[0], 0)
    due[p["lead_times"][lead] - 1] += u

    def run_out(x, due, level):
        return sum(
            chance
            * ((x - demand) ** 2 + (run_out(x - demand + due[0], due[1:], to) if due else 0.0))
            for to, (chance, demand) in enumerate(zip(chain[level], levels, strict=True))
        )

    following = [x - levels[level] + due[0], *due[1:]]
    final = run_out(following[0], following[1:], level) if i == p["orders"] - 1 else 0.0
    return u**2 + (x - levels[level]) ** 2 + final, following


def random_lq(name, p, i, mode, state, action, after):
    """Appendix B. How far later stages cut the action short is read from `after`."""
    rng, m, modes = np.random.default_rng(p["instance"]), p["states"], p["modes"]
    shapes = [(-1, (modes, m)), (-1, (modes, m + 1, m + 1)), (0, (modes, m))]
    B, L, G = (rng.uniform(low, 1, shape)[mode] for low, shape in shapes)
    u = B @ np.subtract(after, state) / (B @ B)
    assert -1e-12 <= u <= min(max(action[0], 0), G @ state) + 1e-12
    return np.sum((L @ [u, *state]) ** 2), state + B * u


def battery(name, p, i, mode, state, action, after):
    own = {"hours": 12, "capacity": 4, "wear": 4} | (p["parameters"] or {})
    flow = min(max(action[0], -1.5, -state[0]), 1.5, own["capacity"] - state[0])
    charge = 0.98 * (state[0] + flow)
    final = -30 * charge if i == own["hours"] - 1 else 0.0
    return [20, 45, 90][mode] * flow + own["wear"] * flow**2 + final, [charge]


def traded_battery(name, p, i, mode, state, action, after):
    prices = p["prices"] or model_class(name).fitted_defaults()["prices"]
    dt, eta = p["duration"] / len(prices), p["efficiency"]
    charge = min(max(action[0], 0), p["power"], (p["capacity"] - state[0]) / (eta * dt))
    discharge = min(max(action[1], 0), p["power"] - charge, state[0] * eta / dt)
    cost = prices[i][mode] * (charge - discharge) + p["wear"] * (charge**2 + discharge**2)
    return dt * cost, [state[0] + dt * (eta * charge - discharge / eta)]


def supply_chain(name, p, i, mode, state, action, after):
    demands, _, means = model_class(name)(**p).market()
    count, holding = len(p["lead_times"]), p["holding_costs"]
    stock, rest, sales = state[:count], state[count:-1], min(max(action[0], 0), state[0], state[-1])
    stock[0] -= sales
    cost, arriving, due = p["lost_sale_cost"] * (state[-1] - sales), [], []
    for k, lead in enumerate(p["lead_times"]):
        order = min(max(action[1 + k], 0), p["capacities"][k] * means.mean(), *stock[k + 1 : k + 2])
        pipe, rest = [*rest[: lead - 1], order], rest[lead - 1 :]
        cost += holding[k] * stock[k]
        if k + 1 < count:
            stock[k + 1] -= order
            cost += holding[k + 1] * sum(pipe)
        arriving, due = [*arriving, pipe[0]], due + pipe[1:]
    assert i + 1 == len(demands) or np.isclose(demands[i + 1], after[-1]).any()
    return cost, [*np.add(stock, arriving), *due, after[-1]]


def hydro(name, p, i, mode, state, action, after):
    p = p | {key: it for key, it in model_class(name).fitted_defaults().items() if p[key] is None}
    a, b, c, d = (min(max(u, -back), on) for u, (back, on) in zip(action, p["lines"], strict=False))
    cost, stored = 0.0, []
    for k, imported in enumerate([a + b + c, -a, d - b, -c - d]):
        water = state[k] + p["inflows"][i % len(p["inflows"])][k] * p["wetness"][mode][k]
        release = min(max(action[4 + k], 0, water - p["capacities"][k]), water)
        need = p["demands"][k] - min(release, p["turbines"][k]) - imported
        cuts = zip([p["demands"][k] / 10, math.inf], p["deficit_prices"], strict=True)
        for size, price in [*p["merit_orders"][k], *cuts]:
            cost, need = cost + price * min(max(need, 0), size), need - size
        stored.append(water - release)
        if i + 1 == p["months"]:
            cost += p["refill_price"] * max(p["target"] * p["capacities"][k] - stored[k], 0)
    return 730 * 1000 * cost / 1e6, stored


# Each model's equations, and the size of the physical actions that are tried.
EQUATIONS = {
    "LOB": (book, lambda p: 2 * p["shares"] / (p["periods"] + 1)),
    "MultiVenue": (venues, lambda p: p["shares"] / (p["periods"] + 1)),
    "Electricity": (electricity, lambda p: 1.0),
    "Inventory": (inventory, lambda p: 1.0),
    "Battery": (traded_battery, lambda p: 1.2 * p["power"]),
    "SupplyChain": (supply_chain, lambda p: 50.0),
    "Hydro": (hydro, lambda p: np.array([8, 2, 5, 5, 70, 15, 15, 15])),
    "RandomLQ": (random_lq, lambda p: 1.0),
    "LQ": (battery, lambda p: 3.0),
}


@pytest.mark.parametrize("name", LQ_IDS)
def test_every_cost_and_state_follows_the_scalar_equations(name):
    equations, size = next(it for prefix, it in EQUATIONS.items() if name.startswith(prefix))
    rng = np.random.default_rng(0)
    for seed, given in enumerate([{}, *(random_arguments(name, rng) for _ in range(8))]):
        p = model_class(name)(**needed(name) | as_plain(given, "arguments")).model_dump()
        env = make(name, action_mode="physical", **given).unwrapped
        env.reset(seed=seed)
        for i in range(env.task.problem.n_stages):
            mode, state = env.mode, env.state.tolist()
            action = size(p) * rng.uniform(-0.3, 1, env.action_space.shape)
            cost = env.step(action)[4]["cost"]
            expected, following = equations(name, p, i, mode, state, action, env.state)
            assert cost == approx(expected, rel=1e-10, abs=1e-10), (given, i)
            assert env.state == approx(following, rel=1e-12, abs=1e-10), (given, i)


def states_of(name, count, **arguments):
    """The modes [stage, episode] and states [stage, episode, state] of naive episodes."""
    envs = make_vec(name, count, **arguments)
    observations, _ = episodes(envs, lambda _: np.zeros(envs.action_space.shape))
    _, modes, x = envs.task.decode(observations.reshape(-1, observations.shape[-1]))
    return modes.reshape(-1, count), x.reshape(-1, count, x.shape[-1])


def assert_frequencies(outcomes, probabilities):
    counts, expected = np.bincount(outcomes, minlength=len(probabilities)), np.array(probabilities)
    assert not counts[expected == 0].any()
    test = stats.chisquare(counts[expected > 0], expected[expected > 0] * len(outcomes))
    assert test.pvalue > 1e-4


@pytest.mark.parametrize(("name", "reach"), [("LOB-v0", 11), ("LOBHighFrequency-v0", 1)])
def test_the_depth_moves_by_the_papers_chain(name, reach):
    n, levels = 10, book_levels(name, {"depths": None, "depth": 500})
    modes, _ = states_of(name, 40_000, periods=n)
    assert levels[modes[0, 0]] == approx(500)
    for i in (0, 4):
        j = np.bincount(modes[i]).argmax()
        mean = levels[j] + 5 * (500 * (1 + math.sin(i * math.pi / n)) - levels[j]) / n
        weights = [
            math.exp(-((level - mean) ** 2) / (2 * 2**2 * levels[j] ** 2 / n))
            * (abs(k - j) <= reach)
            for k, level in enumerate(levels)
        ]
        assert_frequencies(modes[i + 1, modes[i] == j], np.divide(weights, sum(weights)))


def test_price_and_demand_move_together_as_the_correlation_says_and_independently_in_time():
    _, x = states_of("Electricity-v0", 40_000, correlation=0.6)
    rises = np.diff(x[:3, :, 1:], axis=0) > 0
    first, second = rises @ [2, 1]
    assert_frequencies(4 * first + second, np.kron(*[[0.4, 0.1, 0.1, 0.4]] * 2))


def test_demand_jumps_at_its_rate():
    jumps = {"rate": 0.05, "sizes": [1, 2], "probabilities": [0.25, 0.75]}
    _, x = states_of("Electricity-v0", 40_000, demand_volatility=0, jumps=jumps)
    assert_frequencies(np.rint(x[1, :, 2] - 6000).astype(int), [0.7, 0.075, 0.225])


def test_the_inventorys_start_is_drawn_as_documented():
    modes, x = states_of("Inventory-v0", 20_000, lead_time_probabilities=[0.3, 0.7])
    assert_frequencies(2 * modes[0] + modes[1], np.kron([0.3, 0.7], [0.3, 0.7]))
    assert stats.kstest(x[0, :, 0], stats.uniform(-3, 9).cdf).pvalue > 1e-4
    slots = x[0, :, 1:]
    assert_frequencies((slots > 0) @ 2 ** np.arange(9), np.full(512, 1 / 512))
    assert stats.kstest(slots[slots > 0], stats.uniform(0, 4).cdf).pvalue > 1e-4
    assert np.abs(np.corrcoef(x[0].T) - np.eye(10)).max() < 0.03


def test_the_action_zero_is_the_even_split():
    for name, periods, shares in [("LOB-v0", 10, 10_000), ("MultiVenueLOB-v0", 3, 100)]:
        _, x = states_of(name, 1)
        assert x[:, 0, 0] == approx(np.linspace(shares, 0, periods + 2))
    assert x[1, 0, 1:] == approx(np.exp([-0.71, -0.86, -0.5]) * 100 / 12 / 10)


@pytest.mark.parametrize("name", [name for name in LQ_IDS if "LOB" in name])
def test_an_order_has_the_same_slope_on_both_sides_of_the_even_split(name):
    task = make(name).unwrapped.task
    actions = np.outer([-1e-7, 0, 1e-7], np.ones(task.problem.n_actions))
    for stage in range(task.problem.n_stages - 1):
        orders = task.to_physical(stage, np.zeros(3, int), [task.start.state] * 3, actions)
        below, above = np.diff(orders, axis=0)
        assert above == approx(below, rel=1e-5)


def test_the_action_zero_never_trades_and_produces_the_shortfall():
    envs = make_vec("Electricity-v0", 200)
    observations, costs = episodes(envs, lambda _: np.zeros((200, 1)))
    demand = envs.task.decode(observations[-1])[2][:, 2]
    assert demand.min() < 0 < demand.max()
    assert not costs[:-1].any()
    assert costs[-1] == approx(np.where(demand > 0, 0.002, 100) * demand**2, rel=1e-9)


def test_the_action_zero_orders_the_demand():
    modes, x = states_of("Inventory-v0", 50, demand=[1, 3], lead_times=[2])
    assert x[1:, :, 1] == approx(np.take([1, 3], modes[:-1]))
