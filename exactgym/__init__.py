"""Gymnasium environments whose exact optimum is known, so agents are scored by their true regret.

Importing this package registers the environments. The names in `__all__` are the whole public
interface. Each is loaded on first use, so the import brings in neither numba, torch nor matplotlib.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from exactgym.envs.registry import register as _register
from exactgym.oracle.errors import (
    AgentError,
    ExactGymError,
    InfeasibleError,
    InputError,
    MissingExtraError,
    NotApplicableError,
    TooLargeError,
    UnsolvableError,
)

if TYPE_CHECKING:
    from exactgym import plot
    from exactgym.baselines.catalog import baseline
    from exactgym.envs.lookup import solve
    from exactgym.envs.sb3 import make_sb3_vec_env
    from exactgym.experiments.scoring import Score, score
    from exactgym.experiments.training import RegretCallback as RegretCallback
    from exactgym.oracle.backend import Region
    from exactgym.oracle.expressions import variables
    from exactgym.oracle.problem import Problem
    from exactgym.oracle.problem_file import read_problem, write_problem
    from exactgym.oracle.solution import Solution
    from exactgym.oracle.stages import Outcome, Stage
    from exactgym.oracle.start import Start

__version__ = version("exactgym")

_HOMES = {
    "Outcome": "oracle.stages",
    "Problem": "oracle.problem",
    "Region": "oracle.backend",
    "RegretCallback": "experiments.training",
    "Score": "experiments.scoring",
    "Solution": "oracle.solution",
    "Stage": "oracle.stages",
    "Start": "oracle.start",
    "baseline": "baselines.catalog",
    "make_sb3_vec_env": "envs.sb3",
    "read_problem": "oracle.problem_file",
    "score": "experiments.scoring",
    "solve": "envs.lookup",
    "variables": "oracle.expressions",
    "write_problem": "oracle.problem_file",
}

__all__ = [
    "AgentError",
    "ExactGymError",
    "InfeasibleError",
    "InputError",
    "MissingExtraError",
    "NotApplicableError",
    "Outcome",
    "Problem",
    "Region",
    "Score",
    "Solution",
    "Stage",
    "Start",
    "TooLargeError",
    "UnsolvableError",
    "baseline",
    "make_sb3_vec_env",
    "plot",
    "read_problem",
    "score",
    "solve",
    "variables",
    "write_problem",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("exactgym.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'exactgym' has no attribute {name!r}")
    return getattr(import_module(f"exactgym.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})


_register()
