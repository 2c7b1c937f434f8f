"""Telling whose code an object comes from, without importing any of it."""

import os
import sys
import sysconfig
from functools import partial, reduce
from types import MethodType
from typing import Any

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})

_STANDARD_FOLDERS = (os.path.dirname(os.__file__), sysconfig.get_path("stdlib"))
_LIBRARIES = {
    *("exactgym", "gymnasium", "stable_baselines3", "sb3_contrib"),
    *("numpy", "scipy", "pandas", "sklearn", "joblib", "threadpoolctl", "numba", "llvmlite"),
    *("filelock", "pytest", "_pytest"),
    *("torch", "sympy", "einops", "jax", "jaxlib", "ml_dtypes", "opt_einsum", "absl"),
    *("flax", "equinox", "haiku", "optax", "chex", "rich", "tqdm", "typing_extensions"),
    *("tianshou", "torchrl", "tensordict", "d3rlpy"),
}
_DECLARATION = "is_deterministic"


def is_built_in(agent: Any) -> bool:
    """Whether this is one of exactgym's own agents."""
    return str(type(agent).__module__).startswith("exactgym.")


def is_sb3(agent: Any) -> bool:
    """Whether this is a Stable-Baselines3 model or policy. Imports nothing."""
    if "stable_baselines3" not in sys.modules:
        return False
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    return isinstance(agent, BaseAlgorithm | BasePolicy)


def sb3_behind(agent: Any) -> Any:
    """The SB3 model or policy that the agent is, or whose `predict` it is or has. Else None."""
    function = getattr(agent, "predict", agent)
    while isinstance(function, partial):
        function = function.func
    return next(filter(is_sb3, (agent, getattr(function, "__self__", None))), None)


def whole_agent(agent: Any) -> Any:
    """The agent, or exactgym's own agent whose `predict` it is, since that acts alike."""
    is_predict = isinstance(agent, MethodType) and agent.__name__ == "predict"
    return agent.__self__ if is_predict and is_built_in(agent.__self__) else agent


def is_sb3_vector(env: Any, name: str) -> bool:
    """Whether this is of the named class of Stable-Baselines3's vector environments."""
    return is_of(env, "stable_baselines3.common.vec_env", name)


def is_of(item: Any, module: str, name: str) -> bool:
    """Whether this is of the named class of a module, which it cannot be before the import."""
    return isinstance(item, getattr(sys.modules.get(module), name, ()))


def is_torch(item: Any, *names: str) -> bool:
    """Whether this is of the class of torch that the names lead to, such as "nn", "Module"."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, reduce(getattr, names, torch))  # type: ignore[arg-type]


def is_library(namespace: dict[str, Any]) -> bool:
    """Whether these are the globals of a module that keeps no state on an agent's behalf.

    This goes by name. Where a package is installed says nothing: NumPy may be anywhere, and an
    agent may be in site-packages.
    """
    package = str(namespace.get("__name__")).partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's own package may be called `code`.
        path = namespace.get("__file__") or ""
        return not path.endswith(".py") or path.startswith(_STANDARD_FOLDERS)
    return package in _LIBRARIES


def namespace_of(code: Any) -> dict[str, Any]:
    """The globals of the module that a class or a function says it is from."""
    name = code.__module__
    return getattr(sys.modules.get(name), "__dict__", {"__name__": name})


def is_stock(code: Any) -> bool:
    """Whether a class or a function is a library's."""
    return is_library(namespace_of(code))


def is_installed(namespace: dict[str, Any]) -> bool:
    return str(namespace.get("__file__")).startswith(LIBRARY_FOLDERS)


def is_stock_sb3(agent: Any) -> bool:
    """Whether this is an SB3 model or policy with none of the user's code in it."""
    if not (is_stock(type(agent)) and is_sb3(agent)) or "predict" in vars(agent):
        return False
    parts = getattr(agent, "policy", agent).modules()
    return all(is_stock(type(part)) and not part._forward_hooks for part in parts)


def is_declared_deterministic(agent: Any) -> bool:
    """Whether an agent, or a method's object, has `is_deterministic = True`.

    A promise that is only forwarded by `__getattr__`, or inherited from one of exactgym's agents,
    was made for other code.
    """
    if isinstance(agent, MethodType) and not hasattr(agent, _DECLARATION):
        agent = agent.__self__
    for holder in (agent, *type(agent).__mro__):
        if _DECLARATION in getattr(holder, "__dict__", ()):
            inherited = isinstance(holder, type) and holder.__module__.startswith("exactgym.")
            promised = getattr(agent, _DECLARATION, None) is True
            return promised and (is_built_in(agent) or not inherited)
    return False


def off_torch(given: Any) -> Any:
    """A torch tensor as an array, without its gradients and device. Anything else as it is."""
    if not hasattr(given, "detach"):
        return given
    given = given.detach().cpu()
    # NumPy has no bfloat16.
    return (given.float() if "bfloat" in str(given.dtype) else given).numpy()
