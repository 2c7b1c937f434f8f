"""Compiling everything ahead, by using all of it on small problems.

A kernel is compiled for the types of its arguments, which do not depend on a problem's size.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numba
import numpy as np

from exactgym._support.kernel_cache import ADVICE, Tally, tally
from exactgym._support.progress import track
from exactgym.baselines.catalog import BASELINES, baseline
from exactgym.envs.lookup import solve
from exactgym.envs.registry import LQ_IDS, NAMESPACE
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.lq.solution import is_lookup
from exactgym.scoring import score
from exactgym.scoring.wrappers.recording import RecordOptimum

_SHORT_CHAIN = {"periods": 3, "lead_times": [1, 1, 2], "demand": [5, 30]}
_CASES: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    ("LOB-v0", {"periods": 3}, {}),
    ("LOB-v0", {}, {}),  # Too many scenarios to enumerate, so rare losses are searched for.
    ("Electricity-v0", {"periods": 3}, {}),
    ("Electricity-v0", {"periods": 6}, {"tolerance": 1e-3}),
    ("MultiVenueLOB-v0", {"periods": 2}, {"method": "partition"}),
    ("MultiVenueLOB-v0", {"periods": 2}, {"method": "tree"}),
    ("MultiVenueLOB-v0", {"periods": 2}, {"method": "cuts"}),
    ("Battery-v0", {"prices": [[20, 30]] * 3, "transitions": [[0.5, 0.5]] * 2}, {"method": "cuts"}),
    ("Battery-v0", {}, {"tolerance": 0.1}),  # Too large to list, so its proof takes hulls.
    ("SupplyChain-v0", _SHORT_CHAIN, {"method": "tree"}),
    ("SupplyChain-v0", _SHORT_CHAIN, {"method": "cuts"}),
    ("LostSales-v0", {}, {}),
    ("MarketMaking-v0", {"horizon": 3}, {}),
    ("LostSalesHidden-v0", {}, {"tolerance": 0.1}),
]
"""An id, its arguments, and how to solve it."""
_EPISODES = 100
_MANY_STATES = 10_000
"""Enough for a partition to build its index."""


def compile_everything() -> Tally:
    """Fill the cache of kernels, in a fresh process. Tell what was written and what was there."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    tally.takes_portable, tally.failure = False, None
    with _without_notices():
        for uses in track([*(_uses(*case) for case in _CASES), _long_book()], "compiling"):
            for _ in uses:
                if tally.failure is not None:
                    raise InputError(f"{tally.failure}. {ADVICE}")
    return tally


@contextmanager
def _without_notices() -> Iterator[None]:
    """They would speak of problems that the user never asked for."""
    logger = logging.getLogger("exactgym")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _uses(name: str, arguments: dict[str, Any], options: dict[str, Any]) -> Iterator[Any]:
    env = gym.make(f"{NAMESPACE}/{name}", **arguments)
    yield (solution := solve(env, cache=False, **options))
    if name in LQ_IDS:
        yield solution.verify(10)
        if is_lookup(solution):
            yield solution.value(0, 0, np.zeros((_MANY_STATES, solution.problem.n_states)))
    for dtype in ("float64", "float32"):
        one = gym.make(f"{NAMESPACE}/{name}", dtype=dtype, **arguments)
        many = gym.make_vec(f"{NAMESPACE}/{name}", 3, dtype=dtype, **arguments)
        for each in (one, many, RecordOptimum(many, solution=solution)):
            each.reset(seed=0)
            yield each.step(np.zeros(each.action_space.shape, each.action_space.dtype))
    for agent, entry in BASELINES.items():
        given = {"solution": solution} if agent == "oracle" else entry.quick
        with suppress(NotApplicableError):
            made = baseline(agent, env, **given)
            for method in ("auto", "sampled"):
                yield score(made, env, episodes=_EPISODES, method=method, solution=solution)


def _long_book() -> Iterator[Any]:
    """Only over hundreds of periods are a book's values kept as prefix sums."""
    name = "LOBHighFrequency-v0"
    yield score(baseline("naive", name), name, episodes=2, solution=solve(name, cache=False))
