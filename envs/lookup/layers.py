"""Taking apart whatever a user passes as an environment. This is the only code that does."""

import reprlib
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym

from exactgym._support.libraries import is_sb3_vector
from exactgym.envs.lookup.tasks import is_task_name, named_task
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError


@dataclass(frozen=True, eq=False)
class Layers:
    """An environment from the inside out."""

    tasks: tuple[BaseTask, ...]
    """Its task, or that of each sub-environment."""
    core: Any = None
    """What the wrappers stand around; None for an id, a file or a `Problem`."""
    parts: tuple["Layers", ...] = ()
    """The core's sub-environments, if they are in this process."""
    remote: tuple[str, ...] = ()
    """If they are in other processes, all that they say of their wrappers: each one's `str`."""
    wrappers: tuple[Any, ...] = ()


def layers_of(env: Any) -> Layers:
    if is_task_name(env):
        return Layers((named_task(env, {}),))
    if (wrapped := inside(env)) is not None:
        inner = layers_of(wrapped)
        return replace(inner, wrappers=(*inner.wrappers, env))
    if isinstance(env, gym.vector.SyncVectorEnv) or is_sb3_vector(env, "DummyVecEnv"):
        parts = tuple(map(layers_of, env.envs))
        return Layers(tuple(task for part in parts for task in part.tasks), env, parts)
    if isinstance(env, gym.vector.AsyncVectorEnv) or is_sb3_vector(env, "SubprocVecEnv"):
        call = env.call if isinstance(env, gym.vector.AsyncVectorEnv) else env.env_method
        # Asking a worker process for an attribute that it lacks would end it.
        if all(call("has_wrapper_attr", "task")):
            tasks = tuple(_checked(task, env) for task in env.get_attr("task"))
            return Layers(tasks, env, remote=tuple(call("__str__")))
    inner = getattr(env, "unwrapped", env)
    return Layers((_checked(getattr(inner, "task", inner), env),), env)


def inside(env: Any) -> Any:
    """What a wrapper stands around, or None if this is no wrapper."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    return env.venv if is_sb3_vector(env, "VecEnvWrapper") else None


def all_layers(env: Any) -> list[Any]:
    """An environment and all that is inside it, from the inside out.

    Those of several sub-environments come one after the other; those in other processes are out of
    sight. The environment may be closed, or not one of exactgym's, so it is asked nothing.
    """
    if env is None or is_task_name(env) or isinstance(env, BaseTask):
        return []
    fields = getattr(env, "__dict__", {})
    inner = fields.get("venv", fields.get("env"))
    parts = fields.get("envs", ()) if inner is None else [inner]
    return [*(layer for part in parts for layer in all_layers(part)), env]


def _checked(task: Any, env: Any) -> BaseTask:
    if not isinstance(task, BaseTask):
        raise InputError(
            "expected one of exactgym's environments or ids, a Problem or a problem file, "
            f"not {reprlib.repr(env)}"
        )
    return task
