"""Uses every id, solver and baseline, and prints what that compiled and which kernels it missed."""

import importlib
import json
import tempfile
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
from numba.core import event
from numba.extending import is_jitted

import exactgym
from exactgym._support.kernel_cache import _ingredients
from exactgym.baselines.catalog import BASELINES
from exactgym.envs.registry import IDS, LQ_IDS, OWN_IDS
from exactgym.wrappers import RecordOptimum
from tests.envs.cases import needed
from tests.sizes import small_arguments

ROOT = Path(__file__).parents[2]
SHORTER = {
    "LOBHighFrequency-v0": {"periods": 20},
    "ElectricityHourly-v0": {"periods": 7},
    "MultiVenueLOBLarge-v0": {"periods": 4},
    "InventoryLong-v0": {"orders": 6},
} | {name: needed(name) for name in OWN_IDS}
OPTIONS = {
    "rule": [{"episodes": 20, "evaluations": 20}],
    "mpc": [{}, {"scenarios": 2}],
    "grid": [{"resolution": 3}, {"resolution": 3, "interpolation": "linear"}],
}
REFUSALS = (exactgym.NotApplicableError, exactgym.TooLargeError, exactgym.UnsolvableError)


def play(env):
    env.reset(seed=1)
    for _ in range(env.unwrapped.task.episode_length):
        env.step(env.action_space.sample())


def query(env, solution):
    observation, optimum = env.reset(seed=2)[0], exactgym.optimum(env, solution=solution)
    for given in (observation, np.asfortranarray([observation] * 5, dtype=np.float32)):
        optimum.q_value(given, optimum.action(given))
    solution.verify(5)
    play(RecordOptimum(env, solution=solution))
    exactgym.score(lambda _: np.zeros(env.action_space.shape), env, episodes=9, solution=solution)


def use(name, folder):
    full, arguments = f"exactgym/{name}", small_arguments(name) | SHORTER.get(name, {})
    for options in ({}, {"dtype": "float32", "action_mode": "physical", "render_mode": "ansi"}):
        play(gym.make(full, **arguments, **options))
        for mode in gym.vector.AutoresetMode:
            play(gym.make_vec(full, 5, autoreset_mode=mode, **arguments, **options))
    env = gym.make(full, **arguments)
    solution = exactgym.solve(env, time_limit=2)
    play(
        RecordOptimum(
            gym.make_vec(full, 6000 if solution.exact else 3, **arguments), solution=solution
        )
    )
    for method in ("partition", "tree", "cuts") if name in LQ_IDS else ():
        with suppress(*REFUSALS):
            other = exactgym.solve(env, method=method, time_limit=0.5, max_memory=10**7)
            other.save(folder / "file", overwrite=True)
            query(env, other)
            query(env, exactgym.Solution.load(folder / "file"))
    for agent in BASELINES:
        for options in [{"solution": solution}] if agent == "oracle" else OPTIONS.get(agent, [{}]):
            if "scenarios" in options and name not in LQ_IDS:
                continue
            with suppress(*REFUSALS):
                made = exactgym.baseline(agent, env, **options)
                exactgym.score(made, env, episodes=20, solution=solution)


def unused_kernels():
    kernels, used = set(), set()
    for layer in ("oracle", "envs", "baselines", "scoring", "experiments"):
        for file in (ROOT / layer).rglob("*.py"):
            if file.parent.name == "optima":  # Only `make optima` runs its kernel.
                continue
            if "_support.compiled" in file.read_text(encoding="utf-8"):
                name = ".".join(("exactgym", *file.relative_to(ROOT).with_suffix("").parts))
                module = importlib.import_module(name.removesuffix(".__init__"))
                kernels |= set(filter(is_jitted, vars(module).values()))
    for kernel in kernels:
        if kernel.signatures:
            list(_ingredients(kernel, (), used))
    return sorted(kernel.__name__ for kernel in kernels if kernel.py_func not in used)


if __name__ == "__main__":
    with event.install_recorder("numba:compile") as record, tempfile.TemporaryDirectory() as folder:
        for name in IDS:
            use(name, Path(folder))
        for name in ("LOBHighFrequency-v0", "ElectricityHourly-v0"):  # Prefix sums and coarsening.
            exactgym.score(lambda _: np.zeros(1), name, episodes=20)
    started = [it.data for _, it in record.buffer if it.is_start]
    compiled = [f"{it['dispatcher'].__name__}{it['args']}" for it in started]
    print(json.dumps({"compiled": compiled, "unused": unused_kernels()}))
