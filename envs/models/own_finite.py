"""The user's own finite problem as an environment."""

from typing import Annotated, Any

from pydantic import Field, InstanceOf

from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.python_file import problem_in
from exactgym.errors import InputError
from exactgym.oracle.finite.problem import FiniteProblem, from_document


class OwnFiniteProblem(FiniteModel):
    """Your own problem with whole-number states and actions, and any dynamics.

    This id plays any `FiniteProblem`, and it is what a bare one means. The optimum is exact, unless
    something is hidden. The naive choice is the action with the least expected cost in this step.

    Args:
        problem: A `FiniteProblem`, or `file.py:name`. That file is run, and `name` in it is a
            problem, the keyword arguments of `FiniteProblem.from_step`, or a function that returns
            either. A dataset's spec holds the problem's tables here, as a dictionary.
        parameters: Keyword arguments for that function.
        tolerance: The relative error that a solve accepts. By default the solver chooses.
    """

    problem: InstanceOf[FiniteProblem] | str | dict[str, Any]
    parameters: dict[str, Any] | None = None
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None

    def build(self) -> FiniteProblem:
        problem: Any = self.problem
        if isinstance(problem, str):
            problem = problem_in(problem, self.parameters or {})
        elif self.parameters:
            raise InputError("parameters go with file.py:name; a problem has its numbers already")
        elif isinstance(problem, dict):
            problem = from_document(problem)
        if not isinstance(problem, FiniteProblem):
            raise InputError(f"{self.problem} is a linear-quadratic problem, which LQ-v1 plays")
        return problem

    def default_tolerance(self) -> float | None:
        return self.tolerance
