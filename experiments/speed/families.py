"""Families of 100 instances, in CPU time: a step beside the plain id's, and a whole score."""

import os
import tempfile
from time import process_time
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from exactgym.envs.registry import FAMILY_ID, NAMESPACE
from exactgym.experiments.speed.simulation import NUM_ENVS, in_turns, vector_timer
from exactgym.experiments.speed.timing import Row, best_time
from exactgym.scoring import score

_FAMILY = f"{NAMESPACE}/{FAMILY_ID}"
_SIZES = np.linspace(0.5, 1.5, 100).tolist()
_BOOKS = [{"volatility": 2 * size, "resilience": 6 / size} for size in _SIZES]
_SHOP = {"lead_time": 2, "max_order": 9, "max_stock": 30}


def measure() -> list[Row]:
    return [
        _steps("LOB-v0", {}, _BOOKS),
        _steps("LOB-v0", {}, _BOOKS, context=True),
        _steps("InventoryLong-v0", {}, [{"demand": [2 * size, 6 * size, 0]} for size in _SIZES]),
        _steps("LostSales-v0", _SHOP, [{"mean_demand": 5 * size} for size in _SIZES]),
        _scoring(),
    ]


def _steps(
    name: str, reference: dict[str, Any], instances: list[Any], context: bool = False
) -> Row:
    family: dict[str, Any] = {"task": name, "reference": reference, "instances": instances}
    seconds, plain = in_turns(
        vector_timer(_FAMILY, clock=process_time, context=context, **family),
        vector_timer(f"{NAMESPACE}/{name}", clock=process_time, **reference),
    )
    case = f"{name}{' with its context' if context else ''}, a step of {NUM_ENVS:,} environments"
    return Row(case, seconds, "one instance", plain, "≥ 0.5×")


def _scoring() -> Row:
    def agent(observation: Any) -> Any:
        return np.array([0.3 - 0.6 * observation[-1]])

    def run() -> None:
        score(agent, gym.make(_FAMILY, task="LOB-v0", instances=_BOOKS))

    score(agent, "LOB-v0", episodes=100)
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, EXACTGYM_CACHE=empty):
        seconds = best_time(run, repeats=1, clock=process_time)
    return Row("LOB-v0, made, solved and scored for a plain function", seconds, goal="≤ 30 s")
