"""Refusing an SB3 model whose observations or actions mean something else in this environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from exactgym.envs.task import Task
from exactgym.experiments.scoring.snapshot import is_built_in, is_sb3
from exactgym.oracle.errors import InputError


def check_model(agent: Any, task: Task, *, bare_observations: bool, bare_actions: bool) -> None:
    """A side is bare if no wrapper maps it, so that the model meets the task's own space."""
    model: Any = getattr(agent, "policy", None) if is_built_in(agent) else agent
    if not is_sb3(model):
        return
    if bare_actions and not _same_box(model.action_space, task.action_space):
        raise InputError(
            f"the model gives actions in {model.action_space}, but this {task.name} takes "
            f"{task.action_space}. Score it with the wrappers and action_mode of its training."
        )
    if bare_observations and _saw_normalised_observations(model):
        raise InputError(
            "the model was trained behind VecNormalize, whose statistics it does not hold. "
            "Score it on VecNormalize.load(path, envs)."
        )


def _same_box(own: Any, box: gym.spaces.Box) -> bool:
    return (
        isinstance(own, gym.spaces.Box)
        and own.shape == box.shape
        and np.allclose([own.low, own.high], [box.low, box.high], rtol=1e-6, atol=0)
    )


def _saw_normalised_observations(model: Any) -> bool:
    from exactgym.baselines.learned.loading import traces_of_normalizer

    flat = isinstance(model.observation_space, gym.spaces.Box)
    return flat and traces_of_normalizer(vars(model))[0]
