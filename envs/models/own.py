"""The user's own problem as an environment."""

from typing import Annotated, Any

from pydantic import Field, InstanceOf

from exactgym.envs.models.base import Model
from exactgym.envs.simulation.interface import Interface
from exactgym.errors import InputError
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.file import read_problem
from exactgym.oracle.problem.file.reader import problem_from_document


class OwnProblem(Model):
    """Your own problem, from Python or from a JSON or TOML file.

    Actions map onto what keeps the rest of the episode feasible. The naive agent takes the middle
    of that range, or the point nearest zero if the range is unbounded.

    Args:
        problem: A `Problem` with a start, the path of a problem file, or that file's content.
        parameters: Values to use in place of those in the file's `parameters` table.
        tolerance: The relative error that a solve accepts. By default it is exact.
    """

    problem: InstanceOf[Problem] | str | dict[str, Any]
    parameters: dict[str, Any] | None = None
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None

    def build(self) -> Problem:
        problem = self.problem
        if isinstance(problem, str):
            problem = read_problem(problem, self.parameters)
        elif isinstance(problem, dict):
            problem = problem_from_document(problem, self.parameters or {})
        elif self.parameters:
            raise InputError("parameters go with a problem file; a Problem has its numbers already")
        if problem.start is None:
            raise InputError(
                "problem has no start, so an episode cannot begin. Give it one: "
                "`start=[...]` or `start=exactgym.Start(...)` in Python, or `start` in its file."
            )
        return problem

    def default_tolerance(self) -> float | None:
        return self.tolerance


class OwnProblemV1(OwnProblem):
    """Your own problem, with wider ranges for the actions that it leaves unbounded.

    Such a range is about eight times the size that the action may need, with fine steps near the
    naive choice, and takes no solve.

    Args:
        problem: A `Problem` with a start, the path of a problem file, or that file's content.
        parameters: Values to use in place of those in the file's `parameters` table.
        tolerance: The relative error that a solve accepts. By default it is exact.
    """

    def interface(self, problem: Problem) -> Interface:
        return Interface(patient=False, solves_for_box=False)
