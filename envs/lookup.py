"""From whatever a user names to its task, its environment and its solution."""

from __future__ import annotations

import difflib
import functools
import logging
import os
import reprlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, get_args

import gymnasium as gym

from exactgym.envs.model import Model, as_plain
from exactgym.envs.registry import IDS, NAMESPACE, OWN_ID, model_class, without_namespace
from exactgym.envs.task import ActionMode, Task
from exactgym.oracle.errors import InputError, TooLargeError
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem_file import SUFFIXES, read_problem
from exactgym.oracle.problem_file.writer import document_from_problem

if TYPE_CHECKING:
    from exactgym.oracle.solution import Solution

_document = functools.lru_cache(maxsize=1)(document_from_problem)


def task_of(target: Any, /, **arguments: Any) -> Task:
    """The task of an id, a `Problem`, a problem file, or an environment of any kind.

    `arguments` are the environment's keyword arguments. They replace any that it already has.
    """
    if isinstance(target, Problem) or _is_file_name(target):
        if "problem" in arguments:
            raise InputError(f"the problem is given twice; as an argument it goes with {OWN_ID}")
        return _task(OWN_ID, {"problem": target, **arguments})
    if isinstance(target, str):
        return _task(_registered(target), arguments)
    task = _task_inside(target)
    return _task(task.name, task.arguments | arguments) if arguments else task


def make(target: Any, /, **arguments: Any) -> gym.Env[Any, Any]:
    """`gym.make` for anything that `task_of` takes. Its `spec` is JSON, and needs no file."""
    task = task_of(target, **arguments)
    if task.name != OWN_ID:
        return gym.make(f"{NAMESPACE}/{task.name}", **task.arguments)
    others = {key: value for key, value in task.arguments.items() if key != "parameters"}
    others["problem"] = task.problem
    env = gym.make(f"{NAMESPACE}/{OWN_ID}", **others)
    assert env.unwrapped.spec is not None
    with suppress(InputError, TooLargeError):  # Not every problem can be written as a file.
        env.unwrapped.spec.kwargs["problem"] = _document(task.problem)
    return env


def solve(target: Any, /, *, tolerance: float | None = None, **options: Any) -> Solution:
    """The optimal policy and value, at every stage, mode and state.

    Args:
        target: An environment, an id, a `Problem` or the path of a problem file.
        tolerance: An error that is acceptable, relative to the optimal cost from the start. By
            default the solution is exact, unless the environment has a tolerance of its own; 0
            insists on exactness. The solution's `error_bound` is proven either way.
        **options: `method` is "auto", "partition" or "tree". `cache=False` solves afresh.
            `max_regions` (at one stage and mode) and `max_memory` (in bytes) limit the work.

    Raises:
        UnsolvableError: The problem is unbounded, or non-convex beyond what is solved exactly.
        TooLargeError: Every method that applies would pass a limit.
    """
    from exactgym.oracle import solver

    if unknown := options.keys() - solver.solve.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise InputError(
            f"solve has no option {min(unknown)!r}. An environment's arguments go to gym.make; "
            "then pass that environment."
        )
    if isinstance(target, Problem) or _is_file_name(target):
        problem = target if isinstance(target, Problem) else read_problem(target)
        return solver.solve(problem, tolerance=tolerance, **options)
    task = task_of(target)
    own = tolerance is None and task.tolerance is not None
    solution = solver.solve(task.problem, tolerance=task.tolerance if own else tolerance, **options)
    if own and solution.error_bound and task.name != OWN_ID:
        _say_bounded(task.name, task.tolerance, solution.error_bound)
    return solution


@functools.lru_cache(maxsize=64)
def _say_bounded(name: str, tolerance: float, bound: float) -> None:
    logging.getLogger("exactgym").warning(
        f"{name} has too many pieces to solve exactly, so it was solved to a tolerance of "
        f"{tolerance:g}: every value is within {bound:.3g} of the truth."
    )


def _is_file_name(target: Any) -> bool:
    named = isinstance(target, str) and target.lower().endswith(SUFFIXES)
    return named or isinstance(target, os.PathLike)


def _registered(given: str) -> str:
    name = without_namespace(given)
    if name in IDS:
        return name
    by_lower = {known.lower(): known for known in IDS}
    guesses = difflib.get_close_matches(name[:100].lower(), by_lower, 1)
    hint = f" Did you mean {by_lower[guesses[0]]}?" if guesses else ""
    raise InputError(
        f"there is no environment {reprlib.repr(given)}.{hint} The ids are {', '.join(IDS)}; "
        f"a problem file's name ends in {' or '.join(SUFFIXES)}."
    )


def _task_inside(target: Any) -> Task:
    tasks = tasks_inside(target)
    if len({(task.problem, task.action_mode) for task in tasks}) > 1:
        raise InputError("the sub-environments differ in their arguments; pass one of them")
    return tasks[0]


def tasks_inside(target: Any) -> list[Task]:
    """The task of an environment, or that of each of its sub-environments."""
    inner = getattr(target, "unwrapped", target)
    tasks: list[Any] = [inner if isinstance(inner, Task) else getattr(inner, "task", None)]
    if tasks[0] is None and hasattr(inner, "get_attr") and _all_have_tasks(inner):
        tasks = inner.get_attr("task")
    if not all(isinstance(task, Task) for task in tasks):
        raise InputError(
            "expected one of exactgym's environments or ids, a Problem or a problem file, "
            f"not {reprlib.repr(target)}"
        )
    return tasks


def _all_have_tasks(envs: Any) -> bool:
    """Asking a worker process for an attribute that it lacks would end it."""
    if isinstance(envs, gym.vector.VectorEnv):
        return all(envs.call("has_wrapper_attr", "task"))  # type: ignore[attr-defined]
    return all(envs.env_method("has_wrapper_attr", "task"))


@dataclass(frozen=True)
class _Request:
    """Requests are equal if they build equal tasks."""

    name: str
    spelling: str
    problem: Problem | None
    arguments: dict[str, Any] = field(compare=False)
    model: Model = field(compare=False)


def _task(name: str, given: dict[str, Any]) -> Task:
    arguments = {key: as_plain(value, key) for key, value in given.items()}
    action_mode = arguments.get("action_mode", "normalized")
    if action_mode not in get_args(ActionMode):
        raise InputError(
            f"{name}: action_mode cannot be {reprlib.repr(action_mode)}: "
            "it must be 'normalized' or 'physical'"
        )
    own = {key: value for key, value in arguments.items() if key != "action_mode"}
    model = model_class(name).from_arguments(name, own)
    # A file may have changed since the last request, so it is read each time.
    problem = model.build() if name == OWN_ID else None
    return _build(_Request(name, repr(arguments), problem, arguments, model))


@functools.lru_cache(maxsize=8)
def _build(request: _Request) -> Task:
    """Sub-environments with the same arguments share one task."""
    model = request.model
    problem = request.problem or model.build()
    assert problem.start is not None
    return Task(
        request.name,
        request.arguments,
        problem,
        problem.start,
        model.interface(problem),
        model.default_tolerance(),
        request.arguments.get("action_mode", "normalized"),
    )
