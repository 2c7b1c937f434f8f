"""The one way in for whatever a user passes as an environment.

`tasks` builds the task of an id, a `Problem` or a problem file. `layers` takes an environment
apart into tasks and wrappers, and `maps` turns those wrappers into functions, where it can.
`inverses` leads back through those functions.
"""

from __future__ import annotations

import functools
import logging
import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from exactgym._support.clock import clock
from exactgym._support.formatting import at_most
from exactgym.envs.family import FamilyTask
from exactgym.envs.lookup.layers import layers_of
from exactgym.envs.lookup.maps import changes_in
from exactgym.envs.lookup.tasks import is_problem_file, is_task_name, named_task
from exactgym.envs.registry import NAMESPACE, OWN_IDS
from exactgym.errors import InputError, NotApplicableError, TooLargeError
from exactgym.oracle.lq.effort import time_limit
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file import read_problem
from exactgym.oracle.lq.problem.file.writer import document_from_problem

if TYPE_CHECKING:
    from exactgym.oracle.lq.solution import Solution

_document = functools.lru_cache(maxsize=1)(document_from_problem)


def task_of(target: Any, /, **arguments: Any) -> Any:
    """The `BaseTask` of an id, a problem, a `FittedTask`, a file of either, or any environment.

    `arguments` are the environment's keyword arguments. They replace any that it already has.
    """
    if is_task_name(target):
        return named_task(target, arguments)
    task, *others = layers_of(target).tasks
    if any(other.essence != task.essence for other in others):
        raise InputError("the sub-environments differ in their arguments; pass one of them")
    return named_task(task.name, task.arguments | arguments) if arguments else task


def warn_if_wrapped(target: Any, caller: str) -> None:
    """For a caller that simulates the target's task itself, and so runs none of its wrappers."""
    if not is_task_name(target) and (names := changes_in(layers_of(target))):
        logging.getLogger("exactgym").warning(
            f"{caller} takes only the task from an environment, and leaves out {', '.join(names)}."
        )


def make(target: Any, /, **arguments: Any) -> gym.Env[Any, Any]:
    """`gym.make` for anything that `task_of` takes. An LQ problem's `spec` is plain JSON."""
    task = task_of(target, **arguments)
    if task.name not in OWN_IDS or task.kind != "lq":
        return gym.make(f"{NAMESPACE}/{task.name}", **task.arguments)
    others = {key: value for key, value in task.arguments.items() if key != "parameters"}
    others["problem"] = task.problem
    # By its spec, or Gymnasium would warn of a version that the caller never named.
    env = gym.make(gym.spec(f"{NAMESPACE}/{task.name}"), **others)
    assert env.unwrapped.spec is not None
    with suppress(InputError, TooLargeError):  # Not every problem can be written as a file.
        env.unwrapped.spec.kwargs["problem"] = _document(task.problem)
    return env


def solve(target: Any, /, *, tolerance: float | None = None, **options: Any) -> Solution:
    """The optimal policy and value, at every stage, mode and state.

    A `FiniteProblem` has one method, which stops at `time_limit` with proven bounds, and can go on.

    Args:
        target: An environment, an id, a problem, a `FittedTask`, or a problem or task file.
        tolerance: An error that is acceptable, relative to the optimal cost from the start. By
            default the solution is exact where that can be had, unless the environment has a
            tolerance of its own, and cuts stop at 1e-4. Zero insists on exactness.
        **options: Any of these.
            method: "partition" works out every region in advance, and "tree" solves the scenario
                tree afresh for each query; both are exact. "cuts" gives `bounds` and a policy for
                convex problems of any size. "auto", the default, prefers an exact method.
            time_limit: Seconds for the call and `bounds`, less compilation. Cuts then stop, and an
                exact method gives up. Without it, cuts do about a minute's work at most.
            seed: Chooses the paths along which cuts are added.
            cache: Whether to look for the solution on disk, and to keep it there.
            resume: Whether cuts that fell short of the tolerance go on from the cached ones.
                With False, the result does not depend on what was solved before.
            max_regions, max_memory: Limit the regions at one stage and mode, and the bytes.

    Raises:
        UnsolvableError: The problem is unbounded, or not convex and beyond the exact methods.
        TooLargeError: Every method that applies would pass a limit.

    Example:
        >>> solution = exactgym.solve(gym.make("exactgym/LOB-v0", volatility=3))
        >>> solution.method, solution.exact
        ('partition', True)
    """
    from exactgym.oracle import solve as solver

    if isinstance(target, solver.FiniteProblem | Problem):
        return solver.solve(target, tolerance=tolerance, **options)
    within_limit = time_limit(options.get("time_limit"), since=clock())
    if is_problem_file(target):
        with within_limit:
            return solver.solve(read_problem(target), tolerance=tolerance, **options)
    task = task_of(target)
    if isinstance(task, FamilyTask) and len(task.instances) > 1:
        raise NotApplicableError(
            "each instance of a family has its own optimum. Make the family with only=k for one."
        )
    own = tolerance is None and task.tolerance is not None
    tolerance = task.tolerance if own else tolerance
    with within_limit:
        solution = solver.solve(task.problem, tolerance=tolerance, **options)
    if own and 0 < solution.error_bound < math.inf and task.name not in OWN_IDS:
        _say_bounded(task.name, task.tolerance, solution.error_bound)
    return solution


@functools.lru_cache(maxsize=64)
def _say_bounded(name: str, tolerance: float, bound: float) -> None:
    logging.getLogger("exactgym").warning(
        f"{name} has too many pieces to solve exactly, so it was solved to a tolerance of "
        f"{tolerance:g}: every value is within {at_most(bound)} of the truth."
    )
