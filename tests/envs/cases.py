"""The environments that the contract is tested on, and ways to play them."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from exactgym.envs.registry import FINITE_IDS, IDS, LQ_IDS, OWN_IDS

BATTERY = str(Path(__file__).parents[2] / "examples" / "battery.toml")
QUEUE = BATTERY.replace("battery.toml", "queueing.py:admission")
SUPERSEDED = ".*exactgym/LQ-v0 is out of date"
"""What Gymnasium says of any id that has a later version."""

every_id = pytest.mark.parametrize("name", IDS)
every_lq_id = pytest.mark.parametrize("name", LQ_IDS)
BUILT_IN = [name for name in IDS if name not in OWN_IDS]


def needed(name):
    return {"problem": QUEUE if name in FINITE_IDS else BATTERY} if name in OWN_IDS else {}


def make(name, **arguments):
    return gym.make(f"exactgym/{name}", **needed(name) | arguments)


def make_vec(name, count, **arguments):
    return gym.make_vec(f"exactgym/{name}", count, **needed(name) | arguments)


def wild(rng, shape):
    """Actions of which many are at or past the ends of [-1, 1], and many are small."""
    return rng.uniform(-1.5, 1.5, shape) * rng.choice([0.02, 0.2, 1.0], shape)


def episode(env, act, seed=None):
    """The observations and costs of one episode, in which `act(observation)` decides."""
    observations, costs, ended = [env.reset(seed=seed)[0]], [], False
    while not ended:
        observation, _, terminated, truncated, info = env.step(act(observations[-1]))
        ended = terminated or truncated
        observations.append(observation)
        costs.append(info["cost"])
    return np.array(observations), np.array(costs)


def episodes(envs, act, seed=0):
    """As `episode` for a vector environment: [stage, episode, entry] and [stage, episode]."""
    observations, costs = [envs.reset(seed=seed)[0]], []
    for _ in range(envs.unwrapped.task.episode_length):
        observation, _, _, _, info = envs.step(act(observations[-1]))
        observations.append(observation)
        costs.append(info["cost"])
    return np.array(observations), np.array(costs)


def wildly(env, seed=0, shape=None):
    """Whole-number actions are uniform on their space, forbidden or not."""
    rng, space = np.random.default_rng(seed), env.action_space
    shape = shape or space.shape
    if space.dtype.kind == "i":
        counts = space.nvec if hasattr(space, "nvec") else space.n
        return lambda observation: space.start + rng.integers(counts, size=shape)
    return lambda observation: wild(rng, shape)


def constantly(env, value=0.0):
    value = int(value) if env.action_space.dtype.kind == "i" else value
    return lambda observation: np.full(env.action_space.shape, value)


def optimally(task, solution):
    """The oracle's actions for a batch of observations at one stage."""

    def act(observations):
        stages, modes, x = task.decode(observations)
        place = (int(stages[0]), modes, x)
        return task.from_physical(*place, solution.action(*place))

    return act


def random_arguments(name, rng):
    """Small instances of a model, with every keyword argument drawn at random."""
    if name in FINITE_IDS:  # Each model's own tests vary its parameters.
        return {"observe": rng.choice(["scaled", "state"]).item(), "cost_scale": rng.uniform(1, 9)}

    def chain(*shape):
        weights = rng.random(shape) ** 3
        return weights / weights.sum(axis=-1, keepdims=True)

    u, periods = rng.uniform, int(rng.integers(1, 4))
    if name.startswith("LOB"):
        depths = np.sort(u(100, 200, 3))
        own = {"depths": depths, "depth": depths[1], "transitions": chain(periods, 3, 3)}
        usual = {"periods": min(periods, 2), "depth": u(50, 900), "reversion": u(0, 1)}
        return {
            "periods": periods,
            "duration": u(0.8, 1.5),
            "shares": 10 ** u(1, 5),
            "spread": u(0, 3),
            "resilience": u(3, 8),
            "price": u(-5, 50),
            "price_volatility": rng.choice([0.0, u(0, 2)]),
        } | (own if rng.random() < 0.6 else usual | {"volatility": u(0.5, 3)})
    if name.startswith("MultiVenue"):
        venues = int(rng.integers(1, 4))
        return {
            "periods": min(periods, 2),
            "duration": u(2, 4),
            "shares": u(10, 500),
            "spreads": u(0, 8, venues) * rng.integers(2, size=venues),
            "depths": u(10, 16, (2, venues)),
            "transitions": chain(2, 2),
            "resilience": u(0.5, 2, venues),
            "start_mode": rng.integers(2),
            "fees": u(0, 2, venues) * rng.integers(2),
        }
    if name.startswith("Electricity"):
        jumps = {"rate": u(0, 0.03), "sizes": u(-3000, 3000, 2), "probabilities": chain(2)}
        jumping = rng.random() < 0.4
        return {
            "periods": min(periods, 2) if jumping else periods,
            "duration": u(6, 30),
            "temporary_impact": 10 ** u(-1.5, 0.5),
            "permanent_impact": 10 ** u(-5, -1.5),
            "production_cost": 10 ** u(-3, -1),
            "imbalance_cost": 10 ** u(-1, 2),
            "drift": u(-100, 100),
            "price_volatility": u(0, 5),
            "demand_volatility": u(0, 1500),
            "correlation": u(-1, 1),
            "start": [u(-2000, 2000), u(-20, 80), u(-2000, 9000)],
            "jumps": jumps if jumping else None,
        }
    if name.startswith("Inventory"):
        return {
            "orders": periods,
            "lead_times": [rng.integers(1, 3), rng.integers(3, 6)],
            "lead_time_probabilities": chain(2),
            "demand": u(0, 3, 2),
            "demand_transitions": chain(2, 2),
            "start_level": rng.integers(2),
            "start": [u(-9, 6), *u(0, 4, 2)] if rng.random() < 0.5 else None,
        }
    if name.startswith("Battery"):
        return {
            "capacity": u(2, 6),
            "power": u(0.5, 2),
            "efficiency": u(0.7, 1),
            "wear": u(1, 20),
            "stored": u(0, 2),
            "duration": u(2, 8),
            "prices": np.sort(u(-80, 120, (periods + 1, 2))),
            "transitions": chain(periods, 2, 2),
            "start_probabilities": chain(2),
        }
    if name.startswith("SupplyChain"):
        count = rng.integers(1, 4)
        return {
            "periods": periods + 2,
            "lead_times": rng.integers(1, 3, count),
            "capacities": u(0.8, 2, count),
            "holding_costs": u(0.1, 1, count),
            "lost_sale_cost": u(3, 20),
            "demand": np.sort(u(0, 50, 2)),
            "demand_probabilities": chain(2),
            "season": u(0.5, 2, 3),
        }
    if name.startswith("Hydro"):
        return {
            "months": periods + 1,
            "capacities": u(5, 50, 4),
            "filled": u(0, 1),
            "target": u(0, 1),
            "turbines": u(3, 15, 4),
            "demands": u(10, 20, 4),
            "lines": u(0, 4, (4, 2)),
            "merit_orders": np.sort(u([1, 20], [4, 600], (4, 2, 2)), axis=1),
            "deficit_prices": u([700, 2000], [2000, 5000]),
            "refill_price": u(0, 1500),
            "inflows": u(0, 15, (2, 4)),
            "wetness": u(0.3, 2, (2, 4)),
            "transitions": chain(2, 2),
            "start_probabilities": chain(2),
        }
    if name in OWN_IDS:
        return {"parameters": {"hours": periods + 1, "capacity": u(1, 6), "wear": u(1, 20)}}
    states, modes = rng.integers(1, 4, 2)
    return {"instance": rng.integers(10**6), "states": states, "modes": modes, "periods": periods}
