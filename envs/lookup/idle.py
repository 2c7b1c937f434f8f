"""What a copied agent or wrapper holds in place of an environment that nobody is stepping."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.libraries import is_sb3_vector
from exactgym.envs.lookup.layers import inside
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.errors import NotApplicableError

_CONSTANTS = (
    *("observation_space", "action_space", "single_observation_space", "single_action_space"),
    *("task", "spec", "metadata", "render_mode", "num_envs", "unwrapped", "env", "venv", "envs"),
    *("obs_rms", "epsilon", "clip_obs", "norm_obs"),
)


class NeedsStepping(NotApplicableError):
    """A wrapper or an agent depends on more than the one observation or action at hand."""


class IdleEnv:
    """It has only what is the same at every step. Reading anything else is noted, and refused."""

    _kind: type = gym.Env
    _reads = 0

    def __init__(self, env: Any) -> None:
        self._kind, self.np_random = type(env), np.random.default_rng(0)
        for name in _CONSTANTS:
            if name in vars(env) or hasattr(type(env), name):
                setattr(self, name, getattr(env, name))
        if is_sb3_vector(env, "VecNormalize"):
            frozen = Normaliser.of_sb3(env).wrapper
            self.normalize_obs, self.unnormalize_obs = frozen.normalize_obs, frozen.unnormalize_obs

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def __reduce__(self) -> Any:
        return object.__new__, (IdleEnv,), vars(self)

    def get_wrapper_attr(self, name: str) -> Any:
        if name in vars(self) or (inner := inside(self)) is None:
            return getattr(self, name)
        return inner.get_wrapper_attr(name) if name in _CONSTANTS else getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._reads += 1
        raise NeedsStepping(f"{self._kind.__name__}.{name} is read, which belongs to the episode")


def idle_in_place_of(envs: Iterable[Any]) -> dict[int, IdleEnv]:
    """By the id of each, as a copy's `swap`."""
    return {id(env): IdleEnv(env) for env in envs}
