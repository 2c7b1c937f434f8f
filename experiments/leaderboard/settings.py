"""The arguments of `bench`, checked, with every default filled in."""

import json
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactgym._support.arrays import as_integer
from exactgym._support.extras import has_extra, missing_extra
from exactgym.baselines.catalog import BASELINES
from exactgym.baselines.learned import ALGORITHMS, LARGEST_SEED
from exactgym.envs.registry import IDS, LARGE_IDS, LQ_IDS, OWN_IDS, without_namespace
from exactgym.errors import InputError

_MAX_SEEDS = 1000
_USUAL_FINITE_ID = "LostSales-v0"
"""Only one is in the default run, which is to end within three minutes."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """As in `bench`. `agents` maps each of the user's agents from its name to where it is."""

    envs: list[str]
    arguments: dict[str, Any]
    agents: dict[str, str]
    baselines: list[str]
    algorithms: list[str]
    seeds: list[int]
    episodes: int
    scenario_seed: int
    steps: int | str

    def __post_init__(self) -> None:
        built_in = [*self.baselines, *self.algorithms]
        if not self.envs or not (built_in or self.agents):
            raise InputError("there is nothing to run: give at least one environment and one agent")
        if taken := [name for name in self.agents if name in built_in]:
            raise InputError(f"{taken[0]!r} is the name of a built-in agent; choose another")


def choose_envs(envs: Iterable[Any] | None, *, large: bool) -> list[str]:
    if envs is None:
        envs = [*(name for name in LQ_IDS if name not in (*LARGE_IDS, *OWN_IDS)), _USUAL_FINITE_ID]
    given = [*_strings(envs, "envs"), *(LARGE_IDS if large else ())]
    names = (short if (short := without_namespace(name)) in IDS else name for name in given)
    return list(dict.fromkeys(names))


def choose_agents(
    agents: Iterable[Any] | Mapping[str, Any],
    baselines: Iterable[str] | None,
    algorithms: Iterable[str] | None,
    *,
    quick: bool,
) -> dict[str, Any]:
    """The three lists of agents. A built-in name among the user's agents joins its own list."""
    if isinstance(agents, Mapping):
        names = _strings(agents.keys(), "the agents' names")
        own = dict(zip(names, _strings(agents.values(), "agents"), strict=True))
    else:
        own = {spec: spec for spec in _strings(agents, "agents")}
    named = [own.pop(name) for name in (*BASELINES, *ALGORITHMS) if own.get(name) == name]
    if baselines is None:  # Since 0.1.0, one's own agent may be called "rule".
        baselines = [name for name in BASELINES if name != "rule" or name not in own]
    baselines = _among(baselines, list(BASELINES), "baselines")
    if algorithms is None:
        algorithms = [] if quick else _default_algorithms()
    algorithms = _among(algorithms, ALGORITHMS, "algorithms")
    trained = [name for name in ALGORITHMS if name in (*algorithms, *named)]
    if quick and trained:
        raise InputError(f"a quick run trains nothing, but {trained[0]} was asked for")
    return {
        "agents": own,
        "baselines": [name for name in BASELINES if name in (*baselines, *named)],
        "algorithms": trained,
    }


def as_seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Sequence | np.ndarray):
        return list(range(as_integer(seeds, "seeds", 1, _MAX_SEEDS)))
    as_integer(len(seeds), "the number of seeds", 1, _MAX_SEEDS)
    return list(dict.fromkeys(as_integer(seed, "a seed", 0, LARGEST_SEED) for seed in seeds))


def as_steps(steps: int | str) -> int | str:
    if isinstance(steps, str) and steps in ("brief", "full"):
        return steps
    return as_integer(steps, 'steps, unless "brief" or "full",', 1)


def as_arguments(arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    """The environments' keyword arguments as JSON values, the form in which they are recorded."""
    try:
        given = dict({} if arguments is None else arguments)
        return json.loads(json.dumps(given, default=lambda array: array.tolist(), allow_nan=False))
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"arguments must map names to finite JSON values or arrays, not {arguments!r}"
        ) from None


def _default_algorithms() -> list[str]:
    if has_extra("rl"):
        return ["ppo"]
    logging.getLogger("exactgym").warning("PPO is left out. %s", missing_extra("rl", "Training"))
    return []


def _strings(items: Any, what: str) -> list[str]:
    listed = [items] if isinstance(items, str) or not isinstance(items, Iterable) else list(items)
    for item in listed:
        if not isinstance(item, str | os.PathLike) or not os.fspath(item):
            raise InputError(
                f"{what} must be names or paths, since jobs run in other processes, not {item!r}"
            )
    return [os.fspath(item) for item in listed]


def _among(names: Iterable[str], known: Sequence[str], what: str) -> list[str]:
    listed = _strings(names, what)
    for name in listed:
        if name not in known:
            raise InputError(f"{what} must be among {', '.join(known)}, not {name!r}")
    return listed
