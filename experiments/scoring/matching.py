"""Matching an agent to its environment, and refusing a model to which it means something else."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.libraries import is_built_in, is_sb3
from exactgym.baselines.agent import Agent
from exactgym.envs.lookup import resolve
from exactgym.envs.lookup.maps import WrappedTask, behind
from exactgym.envs.simulation.task import Task
from exactgym.errors import InputError


def as_met_by(agent: Any, env: Any) -> WrappedTask:
    """The task and maps through which this agent meets an environment of any kind.

    A model that was trained behind `VecNormalize` stays behind it, and is normalised just once.
    """
    wrapped = resolve(env)
    own = getattr(agent, "get_vec_normalize_env", lambda: None)() if is_sb3(agent) else None
    _check_model(
        agent,
        wrapped.task,
        bare_observations=own is None and not wrapped.observation_maps,
        bare_actions=not wrapped.action_maps,
    )
    if own is not None and not wrapped.normalisers:
        return behind(wrapped, own)
    if is_built_in(agent) and getattr(agent, "normalizer", None) is not None:
        maps = [each for each in wrapped.observation_maps if each not in wrapped.normalisers]
        return replace(wrapped, observation_maps=tuple(maps))
    if isinstance(agent, Agent) and agent.task.problem != wrapped.task.problem:
        note = "The baseline was made for another problem, and read the observations as that one's."
        wrapped = replace(wrapped, notes=(*wrapped.notes, note))
    if isinstance(agent, Agent) and (wrapped.observation_maps or wrapped.action_maps):
        note = "The baseline was made for the bare environment, and acted through the wrappers."
        return replace(wrapped, notes=(*wrapped.notes, note))
    return wrapped


def _check_model(agent: Any, task: Task, *, bare_observations: bool, bare_actions: bool) -> None:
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
