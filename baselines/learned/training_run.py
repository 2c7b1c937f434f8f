"""One training run, from an entry of the settings to an agent. Nothing here sees the oracle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import flatdim
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch.distributions import Distribution

from exactgym._support.progress import track
from exactgym._support.seeding import seeded
from exactgym.baselines.learned import exploration
from exactgym.baselines.learned.agent import LearnedAgent
from exactgym.baselines.learned.discrete import CentredRewards
from exactgym.baselines.learned.model_file import (
    DISCRETE_VERSION,
    VERSIONS,
    Manifest,
    class_of,
    pack,
    policy_arguments,
)
from exactgym.baselines.learned.pathwise.learner import Pathwise
from exactgym.baselines.learned.scaling import absorb, critic_unit
from exactgym.baselines.learned.settings import check_spaces, has_discrete_actions
from exactgym.envs.sb3 import make_sb3_vec_env
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError

_NOT_FOR_THE_MODEL = ("n_timesteps", "n_envs", "normalize", "callback", "noise_type", "noise_std")


@seeded(0)  # SB3 seeds the global generators itself, and does not put them back.
def run_training(
    task: BaseTask,
    algo: str,
    settings: dict[str, Any],
    seed: int,
    callback: BaseCallback | list[BaseCallback] | None = None,
) -> tuple[LearnedAgent, bool]:
    """The trained agent, and whether training ran to its end without a Ctrl-C."""
    check_spaces(task)
    given = callback if isinstance(callback, list) else [] if callback is None else [callback]
    if not all(isinstance(each, BaseCallback) for each in given):
        raise InputError(f"callback must be an SB3 callback or a list of them, not {callback!r}")
    own = [
        getattr(exploration, name.removeprefix(f"{exploration.__name__}."))(**arguments)
        for entry in settings.get("callback", ())
        for name, arguments in entry.items()
    ]
    # To SAC, TD3 and DQN, `n_steps` is the length of a return, and not of a rollout.
    lengths = {"ppo": settings.get("n_steps"), "pathwise": task.episode_length}
    rollout = settings["n_envs"] * (lengths.get(algo) or settings.get("train_freq", 1))
    rollouts = -(-settings["n_timesteps"] // rollout)
    budget, finished = rollouts * rollout, True
    with _lean_torch():
        model = _build_model(task, algo, settings, seed, rollouts)
        progress = _Progress(f"Training {algo} on {task.name}", budget)
        try:
            model.learn(budget, [*own, *given, progress], log_interval=None)  # type: ignore[arg-type]
        except KeyboardInterrupt:
            finished = False
            for each in own:  # SB3 has not let them undo their changes to the model.
                each.on_training_end()
    return _finish(model, task, algo, settings, seed), finished


def _build_model(
    task: Any, algo: str, settings: dict[str, Any], seed: int, rollouts: int
) -> BaseAlgorithm:
    """The model that these settings mean to RL Zoo, on the batched simulator."""
    if algo == "pathwise":
        return Pathwise(task, settings, seed)
    envs: VecEnv = make_sb3_vec_env(task, settings["n_envs"])
    is_discrete = has_discrete_actions(task)
    normalizer = CentredRewards if is_discrete and not task.ends_early else VecNormalize
    envs = normalizer(envs, gamma=settings["gamma"], **settings["normalize"])
    arguments = {name: value for name, value in settings.items() if name not in _NOT_FOR_THE_MODEL}
    arguments["policy_kwargs"] = policy_arguments(settings)
    arguments["learning_rate"] = _decay(settings["learning_rate"], rollouts)
    if "noise_std" in settings:
        ones = np.ones(task.action_space.shape)
        arguments["action_noise"] = NormalActionNoise(0 * ones, settings["noise_std"] * ones)
    model = class_of(algo, is_discrete)(env=envs, seed=seed, device="cpu", **arguments)
    model.set_logger(Logger(None, []))  # SB3's default leaves a folder behind for every run
    # SB3 has seeded environment i with seed + i, so runs with nearby seeds would share nearly all
    # their scenarios with each other, and with those that users score on.
    envs.seed(int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> 1)
    return model


def _decay(rate: str, rollouts: int) -> LinearSchedule:
    """RL Zoo's "lin_RATE", one rollout late.

    SB3 counts a rollout as spent before it learns from it, so the last would get a rate of zero,
    and a run of one rollout would learn nothing.
    """
    first = float(rate.removeprefix("lin_"))
    return LinearSchedule(first * (1 + 1 / rollouts), first / rollouts, end_fraction=1.0)


def _finish(
    model: BaseAlgorithm, task: BaseTask, algo: str, settings: dict[str, Any], seed: int
) -> LearnedAgent:
    normalizer = model.get_vec_normalize_env()
    cost_unit = None
    if normalizer is not None:
        absorb(model.policy, normalizer)
        if not isinstance(normalizer, CentredRewards):
            cost_unit = critic_unit(model.policy, normalizer, task.cost_scale)
    reference = task.reference
    manifest = Manifest(
        version=DISCRETE_VERSION if has_discrete_actions(task) else VERSIONS[algo],
        environment=reference.name,
        arguments={key: value for key, value in reference.arguments.items() if key != "problem"},
        fingerprint=reference.problem.fingerprint,
        variables=reference.problem.state_names + reference.problem.action_names,
        observations=task.observation_space.shape[0],
        actions=flatdim(task.action_space),
        algo=algo,  # type: ignore[arg-type]
        settings=settings,
        seed=seed,
        steps=model.num_timesteps,
        cost_unit=cost_unit,
    )
    return LearnedAgent.of_ours(model.policy, manifest, pack(model, manifest))


class _Progress(BaseCallback):
    """Shows the share of the budget that is spent, in hundredths."""

    def __init__(self, label: str, budget: int) -> None:
        super().__init__()
        self._budget = budget
        self._ticks = iter(track(range(100), label))
        self._shown = 0

    def _on_step(self) -> bool:
        while self._shown <= 100 * self.num_timesteps / self._budget and self._shown <= 100:
            next(self._ticks, None)
            self._shown += 1
        return True


@contextmanager
def _lean_torch() -> Iterator[None]:
    """One thread and no checks of distributions' arguments, for the length of the block.

    Small networks gain nothing from threads, whose number would change the rounding. The
    environment refuses a NaN in any case.
    """
    threads, checks = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(checks)
