"""Building the task that an id, a `Problem`, a `FittedTask` or the file of either names."""

import difflib
import functools
import os
import reprlib
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from exactgym.envs.fitting.task_file import FittedTask, is_task_file
from exactgym.envs.lq.system import ActionMode
from exactgym.envs.lq.task import Task
from exactgym.envs.models.base import Model, as_plain
from exactgym.envs.registry import IDS, OWN_ID, OWN_IDS, model_class, without_namespace
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file import SUFFIXES


def is_task_name(target: Any) -> bool:
    """Whether this names a task, and is not an environment."""
    return isinstance(target, str | Problem | FittedTask | os.PathLike)


def named_task(target: Any, arguments: dict[str, Any]) -> Task:
    """The task that `target` names, with these keyword arguments in place of its own."""
    if isinstance(target, FittedTask):
        return _task(registered(target.id), target.arguments | arguments)
    if is_task_file(target):
        fitted = FittedTask.load(target)
        try:
            return named_task(fitted, arguments)
        except InputError as error:
            raise type(error)(f"{os.fspath(target)}: {error}") from None
    if not (isinstance(target, Problem) or is_problem_file(target)):
        return _task(registered(target), arguments)
    if "problem" in arguments:
        raise InputError(f"the problem is given twice; as an argument it goes with {OWN_ID}")
    return _task(OWN_ID, {"problem": target, **arguments})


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
        f"there is no environment {reprlib.repr(given)}.{hint} The ids are {', '.join(IDS)}; "
        f"a problem or task file's name ends in {' or '.join(SUFFIXES)}."
    )


@dataclass(frozen=True)
class _Request:
    """Requests are equal if they build equal tasks."""

    name: str
    spelling: str
    problem: Problem | None
    arguments: dict[str, Any] = field(compare=False)
    model: Model = field(compare=False)


def _task(name: str, given: dict[str, Any]) -> Task:
    if "dtype" in given:
        given = given | {"dtype": _dtype_name(name, given["dtype"])}
    arguments = {key: as_plain(value, key) for key, value in given.items()}
    action_mode = arguments.get("action_mode", "normalized")
    if action_mode not in get_args(ActionMode):
        raise InputError(
            f"{name}: action_mode cannot be {reprlib.repr(action_mode)}: "
            "it must be 'normalized' or 'physical'"
        )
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
        request.arguments.get("dtype", "float64"),
    )
