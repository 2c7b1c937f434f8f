"""Telling whose code an object comes from, without importing any of it."""

import sys
import sysconfig
from typing import Any

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_built_in(agent: Any) -> bool:
    """Whether this is one of exactgym's own agents."""
    return type(agent).__module__.startswith("exactgym.")


def is_sb3(agent: Any) -> bool:
    """Whether this is a Stable-Baselines3 model or policy. Imports nothing."""
    if "stable_baselines3" not in sys.modules:
        return False
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    return isinstance(agent, BaseAlgorithm | BasePolicy)


def sb3_behind(agent: Any) -> Any:
    """The SB3 model or policy that the agent is, or whose `predict` it is or has. Else None."""
    owner = getattr(getattr(agent, "predict", agent), "__self__", None)
    return next(filter(is_sb3, (agent, owner)), None)


def is_sb3_vector(env: Any, name: str) -> bool:
    """Whether this is of the named class of Stable-Baselines3's vector environments."""
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, getattr(module, name))


def is_library(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    if package == "exactgym" or package in sys.builtin_module_names:
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and path.startswith(LIBRARY_FOLDERS)
