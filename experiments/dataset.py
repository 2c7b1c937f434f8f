"""Offline datasets in Minari's format, whose steps carry the oracle's action and the advantage."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_integer
from exactgym._support.extras import require_extra
from exactgym._support.formatting import NEGLIGIBLE, as_json
from exactgym._support.progress import track
from exactgym._support.seeding import seeded
from exactgym.baselines.catalog import baseline
from exactgym.envs.lookup import make, task_of
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError, TooLargeError
from exactgym.experiments.behaviour import Behaviour, in_space
from exactgym.experiments.minari_store import check_id, store
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, solved_process
from exactgym.scoring import load_agent, score
from exactgym.scoring.agents.matching import as_met_by
from exactgym.scoring.agents.policy import Policy
from exactgym.scoring.evaluation import solution_of
from exactgym.scoring.labels import labels_of

if TYPE_CHECKING:
    from minari import MinariDataset
    from minari.data_collector import EpisodeBuffer

FORMAT_VERSION = 3
"""Before, `ref_min_score` was always `random`'s, and there was no `behaviour`.
Version 1 had no `exact`."""
_BATCH = 250
_MAX_EPISODES = 1_000_000
_REFERENCE_EPISODES = 2_000
_TIGHTENING_EPISODES = 150
_OF_THE_BEHAVIOUR = ("cost", "regret", "interval", "gap", "exact")


class _Played(NamedTuple):
    """By episode and step, as the agent met them. One that ends early stays where it ended."""

    observations: Floats
    actions: Floats
    log_probabilities: Floats
    """NaN if they are not known."""
    costs: Floats
    terminations: Bools
    modes: Ints
    states: Floats
    """As the simulator had them, which float32 observations do not tell."""


def write_dataset(
    target: Any,
    agent: str = "oracle",
    *,
    episodes: int = 1_000,
    noise: float = 0.0,
    seed: int = 0,
    dataset_id: str | None = None,
    overwrite: bool = False,
    solution: BaseSolution | None = None,
) -> MinariDataset:
    """Play episodes and store them among Minari's local datasets.

    Row t of an episode's `infos` belongs to observation t: `optimal_action` is in the units of the
    action space, and `value` (V*), `advantage` (Q* − V*) and `cost` are physical costs. The last
    row, that of the end, is zero. If the solution is not exact, neither are these labels, and the
    metadata say so. `log_probability` is the behaviour's, where it is known, and the metadata hold
    its true cost. On Ctrl-C, the episodes finished by then are kept.

    Args:
        target: An environment, its id, a problem file or a `Problem`.
        agent: A baseline's name, `module:object` or a model file.
        episodes: How many episodes to play.
        noise: The standard deviation of Gaussian noise added to every action. In a finite problem
            it is the chance that a random allowed action takes the agent's place.
        seed: Fixes the scenarios, the noise and what the agent draws from global generators.
        dataset_id: By default, one such as `exactgym/LOB/oracle-noise0_1-v0`.
        overwrite: Replace a dataset that has this id, once the new one is complete.
        solution: The environment's solution, if it should not be the default one.
    """
    require_extra("data", "Writing a dataset")
    import minari

    task = task_of(target)
    episodes, seed = as_integer(episodes, "episodes", 1), as_integer(seed, "seed", 0)
    if episodes > _MAX_EPISODES:
        raise TooLargeError(f"a dataset holds at most {_MAX_EPISODES:,} episodes, not {episodes:,}")
    if isinstance(noise, bool) or not isinstance(noise, numbers.Real) or not 0 <= noise < math.inf:
        raise InputError(f"noise must be a finite number of at least 0, not {noise!r}")
    if task.kind == "finite" and noise > 1:
        raise InputError(f"noise is the chance of a random action here, so it cannot be {noise}")
    behaviour = _behaviour(task, agent, solution, noise, seed)
    dataset_id = _default_id(task, agent, noise) if dataset_id is None else dataset_id
    check_id(dataset_id, overwrite)
    recipe = {"agent": agent, "noise": float(noise), "seed": seed}
    solution = solution_of(task, solution)
    metadata = _metadata(task, solution, dataset_id, recipe)
    # It is scored as an agent of its own, on other scenarios than those that are stored.
    twin = _behaviour(task, agent, solution, noise, seed).as_agent(seed)
    count = min(max(episodes, 2), _REFERENCE_EPISODES)
    own = score(twin, task, episodes=count, seed=seed, solution=solution).to_dict()
    metadata["exactgym"]["behaviour"] = {name: own[name] for name in _OF_THE_BEHAVIOUR}
    with seeded(seed):
        batches = _batches(task, solution, behaviour, episodes, seed)
        store(batches, make(task), metadata, overwrite)
    return minari.load_dataset(dataset_id)


def _behaviour(
    task: BaseTask, agent: str, solution: BaseSolution | None, noise: float, seed: int
) -> Behaviour:
    if solution is not None and agent == "oracle":
        player = baseline(agent, task, solution=solution)
    else:
        player = load_agent(agent, task, seed)
    return Behaviour(Policy(player, as_met_by(player, task), batched=False), noise, seed)


def _batches(
    task: BaseTask, solution: BaseSolution, behaviour: Behaviour, episodes: int, seed: int
) -> Iterator[list[EpisodeBuffer]]:
    """Episodes in real environments, so that each can be played again from its stored seed."""
    seed_rng, noise_rng, other_rng = np.random.default_rng(seed).spawn(3)
    seeds = seed_rng.integers(2**63, size=episodes).tolist()
    # An agent that takes one observation may keep state, so it plays one episode at a time.
    width = min(_BATCH, episodes) if behaviour.policy.batched else 1
    envs = [make(task).unwrapped for _ in range(width)]
    tight = solved = solved_process(solution)
    if solved.can_tighten:  # As for a score, add cuts along other episodes first.
        others = other_rng.integers(2**63, size=_TIGHTENING_EPISODES).tolist()
        parts = [
            _play(task, behaviour, envs, others[i : i + len(envs)], other_rng)
            for i in range(0, len(others), len(envs))
        ]
        played = _Played(*map(np.concatenate, zip(*parts, strict=True)))
        stages = range(task.episode_length)
        tight = solved.tightened([_decisions(task, played, stage) for stage in stages])
    for first in track(range(0, episodes, len(envs)), "Writing episodes"):
        some = seeds[first : first + len(envs)]
        yield _labelled(task, solved, tight, some, _play(task, behaviour, envs, some, noise_rng))


def _play(
    task: BaseTask,
    behaviour: Behaviour,
    envs: list[Any],
    seeds: list[int],
    rng: np.random.Generator,
) -> _Played:
    """One episode for each seed, side by side."""
    envs, is_over = envs[: len(seeds)], np.zeros(len(seeds), dtype=bool)
    behaviour.policy.reset()
    seen = [np.array([env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)])]
    steps = []
    for stage in range(task.episode_length):
        _, modes, x = map(np.concatenate, zip(*(env._where() for env in envs), strict=True))
        wanted = behaviour.policy(stage, seen[-1])
        actions = behaviour.with_noise(stage, modes, x, wanted, rng)
        logs = np.full(len(envs), np.nan)
        if behaviour.has_chances:
            logs = behaviour.log_probabilities(stage, seen[-1], wanted, actions)
        seen.append(seen[-1].copy())
        costs, is_over = np.zeros(len(envs)), is_over.copy()
        for row in np.flatnonzero(~is_over):
            seen[-1][row], _, is_over[row], _, info = envs[row].step(actions[row])
            costs[row] = info["cost"]
        steps.append((actions, logs, costs, is_over, modes, x))
        if is_over.all():
            break
    return _Played(*(np.stack(part, axis=1) for part in (seen, *zip(*steps, strict=True))))


def _labelled(
    task: Any, solved: SolvedProcess, tight: SolvedProcess, seeds: list[int], played: _Played
) -> list[EpisodeBuffer]:
    from minari.data_collector import EpisodeBuffer

    labels = [_labels(task, solved, tight, played, stage) for stage in range(played.costs.shape[1])]
    infos = {name: np.stack([row[name] for row in labels], axis=1) for name in labels[0]}
    if not np.isnan(played.log_probabilities).all():
        infos["log_probability"] = played.log_probabilities
    buffers = []
    for i, seed in enumerate(seeds):
        length = 1 + np.count_nonzero(~played.terminations[i, :-1])
        observations = played.observations[i, : length + 1]
        terminations = played.terminations[i, :length]
        own = {
            name: np.concatenate([column[i, :length], np.zeros_like(column[i, :1])])
            for name, column in infos.items()
        }
        if not task.action_space.shape:
            own["action_mask"] = task.masks(*task.seen(observations)).view(np.int8)
        buffers.append(
            EpisodeBuffer(
                seed=seed,
                observations=observations,
                actions=played.actions[i, :length],
                rewards=played.costs[i, :length] / -task.cost_scale,
                terminations=terminations,
                truncations=(np.arange(length) == length - 1) & ~terminations,
                infos=own,
            )
        )
    return buffers


def _decisions(task: BaseTask, played: _Played, stage: int) -> tuple[Ints, Floats, Floats]:
    """One stage's modes, states and executed actions."""
    modes, x = played.modes[:, stage].copy(), played.states[:, stage]
    actions = played.actions[:, stage].astype(np.float64).reshape(len(modes), -1)
    return modes, x, task.to_physical(stage, modes, x, actions)


def _labels(
    task: BaseTask, solved: SolvedProcess, tight: SolvedProcess, played: _Played, stage: int
) -> dict[str, Floats]:
    """What the oracle says about one stage's decisions. The values are those of `tight`."""
    labels = labels_of(task, solved, stage, *_decisions(task, played, stage), tight)
    best = in_space(task, labels["optimal_action"])
    return labels | {"optimal_action": best, "cost": played.costs[:, stage]}


def _default_id(task: BaseTask, agent: str, noise: float) -> str:
    model, _, model_version = task.name.rpartition("-v")
    name = Path(agent).name.removesuffix(".zip") + (f"-noise{noise:g}" if noise else "")
    return f"exactgym/{model}/{re.sub(r'[^-A-Za-z0-9]', '_', name)}-v{model_version}"


def _accuracy(error_bound: float) -> str:
    if error_bound == 0:
        return "the optimal action and the exact advantage"
    values = "only lower bounds" if math.isinf(error_bound) else "within error_bound"
    return f"an approximate action and advantage; values are {values}"


def _metadata(
    task: BaseTask, solution: BaseSolution, dataset_id: str, recipe: dict[str, Any]
) -> dict[str, Any]:
    """Minari's normalised score is 1 at the optimal return, and 0 at the best of three poor ones.

    Those are `random`'s, `naive`'s and that of a gap of 100%. Random play alone can cost so much
    that every other agent would score nearly 1. Minari adds up rewards without a discount, so a
    task with any other criterion has no such score.
    """
    agents = baseline("random", task, seed=0), baseline("naive", task)
    random, naive = (
        score(agent, task, episodes=_REFERENCE_EPISODES, solution=solution) for agent in agents
    )
    size = abs(random.optimal_cost)
    poor = [each.regret for each in (random, naive) if each.interval[0] > NEGLIGIBLE * size]
    regret_at_zero = min([*poor, size] if size else poor, default=task.cost_scale)
    references = {
        "ref_max_score": -random.optimal_cost / task.cost_scale,
        "ref_min_score": -(random.optimal_cost + regret_at_zero) / task.cost_scale,
    }
    return {
        "dataset_id": dataset_id,
        "minari_version": version("minari"),
        "algorithm_name": recipe["agent"],
        "description": (
            f"{task.name} played by {recipe['agent']} with action noise {recipe['noise']:g}. "
            f"Each step's infos hold {_accuracy(random.error_bound)}. "
            # Not under "requirements", for which Minari would advise a download from PyPI.
            f"Recovering the environment needs exactgym {version('exactgym')} or later, which is "
            "not on PyPI: install it from its source."
        ),
        **(references if task.process.horizon and task.process.discount == 1 else {}),
        "exactgym": {
            "version": FORMAT_VERSION,
            **recipe,
            "cost_scale": task.cost_scale,
            "optimal_cost": random.optimal_cost,
            "optimal_interval": as_json(random.optimal_interval),
            "random_regret_interval": random.interval,
            "error_bound": as_json(random.error_bound),
            "exact": random.error_bound == 0,
        },
    }
