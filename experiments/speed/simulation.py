"""Steps of each environment beside CartPole's, under random actions and with resets."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from exactgym.envs.registry import IDS, NAMESPACE, OWN_IDS, PAPER_IDS
from exactgym.experiments.speed.timing import Row, best_time
from exactgym.scoring.wrappers.recording import RecordOptimum

_PEER = "CartPole-v1"
NUM_ENVS = 4096
_SINGLE_STEPS, _VECTOR_STEPS = 5000, 100
_ROUNDS = 7
_VECTOR_GOALS = {
    "LOB-v0": "≥ 2×",
    "LOBHighFrequency-v0": "≥ 2×",
    "Electricity-v0": "≥ 2×",
    "MultiVenueLOB-v0": "≥ 1.25×",
    "Inventory-v0": "≥ 1.25×",
}
_LEAST = "≥ 0.5×"
_PARTITIONED = (
    *("LOB-v0", "Electricity-v0", "ElectricityHourly-v0"),
    *("MultiVenueLOB-v0", "Inventory-v0", "RandomLQ-v0", "LOBHighFrequency-v0"),
)


def measure() -> list[Row]:
    names = [name for name in IDS if name not in OWN_IDS]
    goals, many = dict.fromkeys(PAPER_IDS, "≥ 1×"), f"{NUM_ENVS:,} environments"
    return [
        *(_row(name, "one environment", _single, goals.get(name, _LEAST)) for name in names),
        *(_row(name, many, vector_timer, _VECTOR_GOALS.get(name, _LEAST)) for name in names),
    ]


def _row(name: str, form: str, timer: Callable[[str], Callable[[], float]], goal: str) -> Row:
    seconds, peer_seconds = in_turns(timer(f"{NAMESPACE}/{name}"), timer(_PEER))
    return Row(f"{name}, a step of {form}", seconds, _PEER, peer_seconds, goal)


def recording() -> list[Row]:
    """Steps of many environments with `RecordOptimum`, beside the same without it."""
    rows = []
    for name in _PARTITIONED:
        full_id = f"{NAMESPACE}/{name}"
        seconds, bare = in_turns(vector_timer(full_id, RecordOptimum), vector_timer(full_id))
        case = f"{name}, a step of {NUM_ENVS:,} environments with RecordOptimum"
        rows.append(Row(case, seconds, "without", bare, _LEAST))
    return rows


def in_turns(*timers: Callable[[], float]) -> list[float]:
    """The best time of each. They take turns, so that a busy moment slows all."""
    rounds = [[timer() for timer in timers] for _ in range(_ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _single(full_id: str) -> Callable[[], float]:
    env = gym.make(full_id)
    actions = _prepare(env, _SINGLE_STEPS)

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: best_time(run, repeats=1) / len(actions)


def vector_timer(
    full_id: str,
    wrap: Callable[[Any], Any] = lambda envs: envs,
    clock: Callable[[], float] = time.perf_counter,
    **arguments: Any,
) -> Callable[[], float]:
    """Calls that only reset a sub-environment take time here, but do not count as its steps."""
    envs = wrap(
        gym.make_vec(full_id, NUM_ENVS, vectorization_mode="vector_entry_point", **arguments)
    )
    actions = _prepare(envs, _VECTOR_STEPS)

    def timed() -> float:
        ends: list[Any] = []
        seconds = best_time(
            lambda: ends.extend(envs.step(a)[2] for a in actions), repeats=1, clock=clock
        )
        return seconds / (len(actions) - sum(ended.mean() for ended in ends))

    return timed


def _prepare(env: Any, steps: int) -> list[Any]:
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(steps)]
