"""Gymnasium environments whose exact optimum is known, so agents are scored by their true regret.

Importing this package registers the environments. The names in `__all__` are the whole public
interface. Each is loaded on first use, so the import brings in neither numba, torch nor matplotlib.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from exactgym import _old_names
from exactgym.envs.registry import register as _register
from exactgym.errors import (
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
    from exactgym.oracle.problem import Problem
    from exactgym.oracle.problem.expressions import variables
    from exactgym.oracle.problem.file import read_problem, write_problem
    from exactgym.oracle.problem.stages import Outcome, Stage
    from exactgym.oracle.problem.start import Start
    from exactgym.oracle.solution import Solution
    from exactgym.oracle.solvers.backend import Region

__version__ = version("exactgym")

_HOMES = {
    "Outcome": "oracle.problem.stages",
    "Problem": "oracle.problem",
    "Region": "oracle.solvers.backend",
    "RegretCallback": "experiments.training",
    "Score": "experiments.scoring",
    "Solution": "oracle.solution",
    "Stage": "oracle.problem.stages",
    "Start": "oracle.problem.start",
    "baseline": "baselines.catalog",
    "make_sb3_vec_env": "envs.sb3",
    "read_problem": "oracle.problem.file",
    "score": "experiments.scoring",
    "solve": "envs.lookup",
    "variables": "oracle.problem.expressions",
    "write_problem": "oracle.problem.file",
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


_old_names.install()
_register()
