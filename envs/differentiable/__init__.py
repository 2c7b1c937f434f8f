"""The simulator in torch and in JAX. Importing this package loads neither.

`step` holds the one step that both run, over the arrays that `arrays` takes from the compiled
simulator. `torch_env` and `jax_env` give it the calls that each library's users expect. A finite
problem has no gradients: torch takes its compiled step, and `jax_finite` reads its tables.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from exactgym._support.extras import require_extra
from exactgym.envs.lookup import task_of, warn_if_wrapped
from exactgym.errors import NotApplicableError

if TYPE_CHECKING:
    from gymnasium.vector import AutoresetMode

    from exactgym.envs.differentiable.jax_env import EnvParams, JaxEnv
    from exactgym.envs.differentiable.torch_env import TorchVectorEnv


def make_torch_env(
    env: Any,
    n_envs: int = 1,
    *,
    device: Any = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
    render_mode: str | None = None,
    **arguments: Any,
) -> TorchVectorEnv:
    """A Gymnasium vector environment on torch tensors, through which gradients flow.

    For a seed it plays the same scenarios as `gym.make_vec`. Observations and rewards have torch's
    default dtype, unless `dtype` names another.

    Args:
        env: An id, a problem, a problem file, or an environment, whose wrappers are left out.
        n_envs: The number of episodes side by side.
        device: Where all tensors are kept; by default, torch's default device.
        autoreset_mode: "NextStep", "SameStep" or "Disabled", as in Gymnasium.
        render_mode: None, "ansi" or "rgb_array".
        **arguments: The environment's keyword arguments.

    Example:
        >>> import torch
        >>> envs = exactgym.make_torch_env("LOB-v0", n_envs=4)
        >>> observations, _ = envs.reset(seed=0)
        >>> actions = torch.full((4, 1), 0.5, requires_grad=True)
        >>> observations, rewards, *_ = envs.step(actions)
        >>> rewards.sum().backward()
        >>> bool((actions.grad < 0).all())  # A larger order costs more now.
        True
    """
    require_extra("torch", "make_torch_env")
    from exactgym.envs.differentiable.torch_env import TorchVectorEnv

    warn_if_wrapped(env, "make_torch_env")
    return TorchVectorEnv(env, n_envs, render_mode, autoreset_mode, device=device, **arguments)


def make_jax_env(
    env: Any, *, legacy_step: bool = False, **arguments: Any
) -> tuple[JaxEnv, EnvParams]:
    """A pure environment with gymnax's calls, and its parameters.

    `reset` and `step` work under `jit`, `vmap`, `scan` and `grad`. They compute in float32, or in
    float64 if `jax_enable_x64` is set when this is called, unless `dtype` names one.

    Args:
        env: An id, a problem, a problem file, or an environment, whose wrappers are left out.
        legacy_step: Whether `step` joins `terminated` and `truncated` into one `done`, as gymnax
            did before 1.0 and as PureJaxRL's scripts expect.
        **arguments: The environment's keyword arguments.

    Example:
        >>> import jax
        >>> env, params = exactgym.make_jax_env("LOB-v0")
        >>> keys = jax.random.split(jax.random.key(0), 4)
        >>> observations, states = jax.vmap(env.reset, (0, None))(keys, params)
        >>> observations.shape
        (4, 5)
    """
    require_extra("jax", "make_jax_env")
    from exactgym.envs.differentiable.jax_env import JaxEnv, default_dtype
    from exactgym.envs.differentiable.jax_finite import FiniteJaxEnv

    warn_if_wrapped(env, "make_jax_env")
    task = task_of(env, **{"dtype": default_dtype()} | arguments)
    if task.reference is not task:
        raise NotApplicableError("a family runs only in NumPy: use gym.make_vec")
    made = {"lq": JaxEnv, "finite": FiniteJaxEnv}[task.kind](task, legacy_step)
    return made, made.default_params
