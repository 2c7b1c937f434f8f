"""`solve` and `Solution`, for a problem of either kind."""

from typing import Any

from exactgym.errors import InputError
from exactgym.oracle.finite import solve as finite
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.finite.solution import FORMAT, FiniteSolution
from exactgym.oracle.lq import solve as lq
from exactgym.oracle.lq.solution import Solution as Solution
from exactgym.oracle.lq.solution.queries import FORMATS

# The public `Solution` is the linear-quadratic class, as it was before there were two kinds.
Solution.register(FiniteSolution)
FORMATS.append(FORMAT)


def solve(problem: Any, **options: Any) -> Any:
    """`exactgym.solve` describes the options."""
    solver: Any = finite.solve if isinstance(problem, FiniteProblem) else lq.solve
    if unknown := options.keys() - solver.__kwdefaults__.keys():
        raise InputError(
            f"solve has no option {min(unknown)!r}. An environment's arguments go to gym.make; "
            "then pass that environment."
        )
    return solver(problem, **options)
