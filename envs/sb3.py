"""The batched simulator as a vector environment of Stable-Baselines3."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from exactgym._support.arrays import as_integer
from exactgym._support.extras import require_extra
from exactgym.envs.lookup import task_of, warn_if_wrapped

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_vec_env(
    env: Any,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    render_mode: str | None = None,
    **arguments: Any,
) -> VecEnv:
    """A `VecEnv` that steps all its episodes in one compiled call.

    It gives the same numbers as SB3's own `make_vec_env`, with terminal observations and episode
    statistics, so it needs no `VecMonitor`.

    It has action masks, and takes the options of `reset` from `set_options`. For `set_attr`,
    `env_method` or a wrapper around each environment, use `make_vec_env`.

    Args:
        env: An id, a `Problem`, a problem file, or an environment, whose wrappers are left out.
        n_envs: The number of episodes side by side.
        seed: Sub-environment i is seeded with `seed + i` at the first reset.
        render_mode: None, "ansi" or "rgb_array".
        **arguments: The environment's keyword arguments.

    Example:
        >>> envs = exactgym.make_sb3_vec_env("LOB-v0", n_envs=256, seed=0, volatility=3)
        >>> envs.reset().shape
        (256, 5)
    """
    require_extra("rl", "make_sb3_vec_env")
    from exactgym.envs.sb3_vector import ExactVecEnv

    warn_if_wrapped(env, "make_sb3_vec_env")
    envs = ExactVecEnv(task_of(env, **arguments), as_integer(n_envs, "n_envs", 1), render_mode)
    if seed is not None:
        envs.seed(as_integer(seed, "seed", 0))
    return envs
