"""Learned agents. Importing this package loads neither Stable-Baselines3 nor torch."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from exactgym._support.arrays import Floats, as_integer
from exactgym._support.extras import require_extra
from exactgym._support.files import PathLike
from exactgym._support.libraries import sb3_behind
from exactgym.baselines.learned.settings import (
    ALGORITHMS,
    BRIEF_DIVISORS,
    DISCRETE_BRIEF_DIVISOR,
    has_discrete_actions,
    settings_for,
)
from exactgym.envs.lookup import task_of, warn_if_wrapped

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback

    from exactgym.baselines.learned.agent import LearnedAgent
    from exactgym.envs.simulation.protocol import BaseTask

__all__ = [
    "ALGORITHMS",
    "LARGEST_SEED",
    "Interrupted",
    "default_steps",
    "load",
    "read_critic",
    "train",
]

LARGEST_SEED = 2**32 - 1
"""SB3 seeds NumPy's legacy generator, which takes no more."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `train`. `agent` is what had been learned by then."""

    def __init__(self, agent: LearnedAgent) -> None:
        super().__init__(agent)
        self.agent = agent


def train(
    target: Any,
    algo: str = "ppo",
    *,
    steps: int | None = None,
    seed: int = 0,
    callback: BaseCallback | list[BaseCallback] | None = None,
) -> LearnedAgent:
    """Train an agent with the environment's tuned settings.

    Args:
        target: An id, a `Problem`, a problem file, or an environment, whose wrappers are left out.
        algo: "ppo", "sac", "td3" or "dqn", which learn from rewards alone, or "pathwise", which
            follows gradients through the simulator. Discrete actions take "dqn", or "ppo", which
            is then sb3-contrib's `MaskablePPO`.
        steps: The budget of environment steps, rounded up to whole rollouts. By default, the
            budget that the settings were tuned for.
        seed: Fixes the scenarios, the first weights and the exploration.
        callback: SB3 callbacks, such as `RegretCallback`.

    Raises:
        NotApplicableError: If the algorithm is not for this kind of action.
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt` that carries the agent so far.
    """
    require_extra("rl", "Training")
    from exactgym.baselines.learned.training_run import run_training

    warn_if_wrapped(target, "train")
    task = task_of(target)
    settings = settings_for(task, algo)
    if steps is not None:
        settings["n_timesteps"] = as_integer(steps, "steps", 1)
    seed = as_integer(seed, "seed", 0, LARGEST_SEED)
    agent, finished = run_training(task, algo, settings, seed, callback)
    if not finished:
        raise Interrupted(agent)
    return agent


def load(path: PathLike, target: Any) -> LearnedAgent:
    """The agent in a model file, checked against the environment that it is to act in.

    A file from `LearnedAgent.save` is read without running anything in it. Any other SB3 zip holds
    pickles, as do its statistics: load only those that you trust.
    """
    require_extra("rl", "Loading a model file")
    from exactgym.baselines.learned.loading import read_model

    return read_model(path, task_of(target))


def default_steps(target: Any, algo: str = "ppo", *, brief: bool = False) -> int:
    """The budget that `train` uses unless it is given one, or the brief one that `bench` uses."""
    require_extra("rl", "Training")
    task = task_of(target)
    full = int(settings_for(task, algo)["n_timesteps"])
    divisor = DISCRETE_BRIEF_DIVISOR if has_discrete_actions(task) else BRIEF_DIVISORS[algo]
    return full // divisor if brief else full


def read_critic(
    agent: Any, task: BaseTask, show: Callable[[Floats], Any] | None = None
) -> tuple[Callable[[Floats], Floats] | None, str]:
    """The cost-to-go that an SB3 model or a `LearnedAgent` expects, or None and perhaps a reason.

    `show` gives what an SB3 model takes, if not through its own `VecNormalize`.
    """
    if "stable_baselines3" not in sys.modules:
        return None, ""
    from exactgym.baselines.learned.agent import LearnedAgent

    if not isinstance(agent, LearnedAgent):
        model = sb3_behind(agent)
        if model is None:
            return None, ""
        bare = not hasattr(model, "policy")
        agent = LearnedAgent(model, None, 0, gamma=None) if bare else LearnedAgent.of(model, task)
        if show is not None and not agent.obstacle_to_critic:
            unwrapped = replace(agent, normalizer=None)
            return lambda observations: unwrapped.critic(show(observations)), ""
    obstacle = agent.obstacle_to_critic
    return None if obstacle else agent.critic, obstacle
