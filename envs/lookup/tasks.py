"""Building the task that an id, a `Problem`, a `FittedTask` or the file of either names."""

import difflib
import functools
import os
import reprlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exactgym.envs.finite.model import FiniteModel, FiniteOptions
from exactgym.envs.finite.task import FiniteTask
from exactgym.envs.fitting.task_file import FittedTask, is_task_file
from exactgym.envs.lookup.families import family_of
from exactgym.envs.lq.task import Task
from exactgym.envs.models.base import as_plain
from exactgym.envs.models.python_file import absolute, is_python_name, problem_in
from exactgym.envs.registry import (
    FAMILY_ID,
    IDS,
    OWN_FINITE_ID,
    OWN_ID,
    OWN_IDS,
    model_class,
    without_namespace,
)
from exactgym.errors import InputError
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file import SUFFIXES


def is_task_name(target: Any) -> bool:
    """Whether this names a task, and is not an environment."""
    return isinstance(target, str | Problem | FiniteProblem | FittedTask | os.PathLike)


def named_task(target: Any, arguments: dict[str, Any]) -> Any:
    """The task that `target` names, with these keyword arguments in place of its own."""
    if isinstance(target, str) and without_namespace(target) == FAMILY_ID:
        return family_of(arguments, named_task)
    if "instances" in arguments:  # `gym.make` has put the argument `task` in place of the id.
        return family_of({"task": target} | arguments, named_task)
    if isinstance(target, FittedTask):
        if is_python_name(target.arguments.get("problem")):
            raise InputError("a task file runs no code, so its problem cannot be file.py:name")
        return _task(registered(target.id), target.arguments | arguments)
    if is_task_file(target):
        fitted = FittedTask.load(target)
        try:
            return named_task(fitted, arguments)
        except InputError as error:
            raise type(error)(f"{os.fspath(target)}: {error}") from None
    in_python = is_python_name(target)
    if not (isinstance(target, Problem | FiniteProblem) or in_python or is_problem_file(target)):
        return _task(registered(target), arguments)
    problem = problem_in(target, arguments.get("parameters") or {}) if in_python else target
    name = OWN_FINITE_ID if isinstance(problem, FiniteProblem) else OWN_ID
    if "problem" in arguments:
        raise InputError(f"the problem is given twice; as an argument it goes with {name}")
    if in_python and name == OWN_ID:
        target, arguments = problem, {k: v for k, v in arguments.items() if k != "parameters"}
    return _task(name, {"problem": target, **arguments})


def is_problem_file(target: Any) -> bool:
    named = isinstance(target, str) and target.lower().endswith(SUFFIXES)
    return (named or isinstance(target, os.PathLike)) and not is_task_file(target)


def registered(given: str) -> str:
    name = without_namespace(given)
    if name in IDS:
        return name
    by_lower = {known.lower(): known for known in IDS}
    guesses = difflib.get_close_matches(name[:100].lower(), by_lower, 1)
    hint = f" Did you mean {by_lower[guesses[0]]}?" if guesses else ""
    raise InputError(
        f"there is no environment {reprlib.repr(given)}.{hint} The ids are "
        f"{', '.join((*IDS, FAMILY_ID))}; "
        f"a problem or task file's name ends in {' or '.join(SUFFIXES)}, and file.py:name names "
        "a problem in Python."
    )


@dataclass(frozen=True)
class _Request:
    """Requests are equal if they build equal tasks."""

    name: str
    spelling: str
    problem: Any
    arguments: dict[str, Any] = field(compare=False)
    model: Any = field(compare=False)


def _task(name: str, given: dict[str, Any]) -> Any:
    if "dtype" in given:
        given = given | {"dtype": _dtype_name(name, given["dtype"])}
    arguments = {key: as_plain(value, key) for key, value in given.items()}
    default, physical = model_class(name).action_modes
    # "normalized" means the default of every id, so that one script can make them all.
    action_mode = arguments.get("action_mode", default)
    if action_mode not in (default, physical, "normalized"):
        raise InputError(
            f"{name}: action_mode cannot be {reprlib.repr(action_mode)}: "
            f"it must be {default!r} or {physical!r}"
        )
    if name == OWN_FINITE_ID and isinstance(arguments.get("problem"), str):
        arguments["problem"] = absolute(arguments["problem"])
    model = model_class(name).from_arguments(name, arguments)
    # A file may have changed since the last request, so it is read each time.
    problem = model.build() if name in OWN_IDS else None
    return _build(_Request(name, repr(arguments), problem, arguments, model))


def _dtype_name(name: str, given: Any) -> str:
    """As text, so that the arguments can be stored as JSON."""
    for dtype in map(np.dtype, ("float64", "float32")):
        if isinstance(given, str | type | np.dtype) and given in (dtype.name, dtype.type):
            return dtype.name
    raise InputError(
        f"{name}: dtype cannot be {reprlib.repr(given)}: it must be 'float64' or 'float32'"
    )


@functools.lru_cache(maxsize=8)
def _build(request: _Request) -> Any:
    """Sub-environments with the same arguments share one task."""
    name, arguments, model = request.name, request.arguments, request.model
    problem = request.problem or model.build()
    is_physical = arguments.get("action_mode") == "physical"
    action_mode: Any = "physical" if is_physical else model.action_modes[0]
    dtype = arguments.get("dtype", "float64")
    if isinstance(model, FiniteModel):
        given = {key: arguments[key] for key in FiniteOptions.model_fields if key in arguments}
        options = FiniteOptions.from_arguments(name, given)
        return FiniteTask(name, arguments, model, problem, action_mode, options.observe, dtype)
    interface, tolerance = model.interface(problem), model.default_tolerance()
    return Task(name, arguments, problem, problem.start, interface, tolerance, action_mode, dtype)
