"""The user's own problem as an environment."""

from typing import Annotated

from pydantic import Field, InstanceOf

from exactgym.envs.model import Model
from exactgym.oracle.errors import InputError
from exactgym.oracle.problem import Problem


class OwnProblem(Model):
    """Your own problem, from Python or from a JSON or TOML file.

    Actions map onto what keeps the rest of the episode feasible. The naive agent takes the middle
    of that range, or the point nearest zero if the range is unbounded.

    Args:
        problem: A `Problem` with a start, or the path of a problem file.
        tolerance: The relative error that a solve accepts. By default it is exact.
    """

    problem: InstanceOf[Problem]
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None

    def build(self) -> Problem:
        if self.problem.start is None:
            raise InputError(
                "problem has no start, so an episode cannot begin. Give it one: "
                "`start=[...]` or `start=exactgym.Start(...)` in Python, or `start` in its file."
            )
        return self.problem

    def default_tolerance(self) -> float | None:
        return self.tolerance
