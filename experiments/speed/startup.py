"""The time from a new process to its first step and its first score."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from exactgym.experiments.speed.timing import Row, best_time

_FIRST_STEP = """
import gymnasium as gym
import exactgym

env = gym.make("exactgym/LOB-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
_WORK = {
    "first step": ["-c", _FIRST_STEP],
    "first score": ["-m", "exactgym", "score", "LOB-v0", "--agent", "naive"],
}


def measure() -> list[Row]:
    rows = []
    for case, arguments in _WORK.items():
        with tempfile.TemporaryDirectory() as caches:
            run = partial(_run, arguments, caches)
            rows.append(Row(f"{case}, cold caches", best_time(run, repeats=1)))
            rows.append(Row(f"{case}, warm caches", best_time(run, repeats=3)))
    return rows


def _run(arguments: list[str], caches: str) -> None:
    settings = os.environ | {"NUMBA_CACHE_DIR": caches, "EXACTGYM_CACHE": caches}
    subprocess.run([sys.executable, *arguments], env=settings, capture_output=True, check=True)
