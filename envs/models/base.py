"""What a model is: checked parameters, the `Problem` they build, and how agents meet it."""

from __future__ import annotations

import difflib
import os
import reprlib
import tomllib
from abc import abstractmethod
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from exactgym._support.arrays import Floats
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.rules import TunableRule
from exactgym.errors import InputError, TooLargeError, UnknownArgumentError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.size import MAX_PROBLEM_ENTRIES

_LARGEST = 1e30
"""Products of several parameters must stay far from overflow."""
_DEEPEST, _MOST_BITS = 16, 128
TASK_ARGUMENTS = ("action_mode", "dtype")
"""The keyword arguments that every id takes. They change the task, and not the model."""

Real: TypeAlias = Annotated[float, Field(ge=-_LARGEST, le=_LARGEST)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, le=_LARGEST)]
Positive: TypeAlias = Annotated[float, Field(gt=0, ge=1 / _LARGEST, le=_LARGEST)]
Count: TypeAlias = Annotated[int, Field(ge=1)]
Index: TypeAlias = Annotated[int, Field(ge=0)]
Transitions: TypeAlias = list[list[float]] | list[list[list[float]]]


class AnyModel(BaseModel):
    """A model's fields are its environment's keyword arguments; its docstring is its manual page.

    The docstring is Markdown that reads well in a terminal: an introduction, which says what
    "the optimum is", then sections under underlined headings, and `Args:`. An indented block holds
    equations, one to a line. A model that varies another writes only the introduction.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )

    task_arguments: ClassVar[tuple[str, ...]] = TASK_ARGUMENTS
    action_modes: ClassVar[tuple[str, ...]] = ("normalized", "physical")
    """The first is the default."""

    default_fit: ClassVar[Path | None] = None
    """The task file, in TOML, of the real data that this model's defaults were fitted to."""

    @classmethod
    def fitted_defaults(cls) -> dict[str, Any]:
        """The arguments in `default_fit`."""
        if cls.default_fit is None:
            return {}
        return tomllib.loads(cls.default_fit.read_text(encoding="utf-8"))["arguments"]

    @classmethod
    def from_arguments(cls, name: str, arguments: Mapping[str, Any]) -> Self:
        """The model of a task with these arguments, or an `InputError` for the one at fault."""
        known = [*cls.model_fields, *cls.task_arguments]
        arguments = {
            key: value for key, value in arguments.items() if key not in cls.task_arguments
        }
        for argument in arguments:
            if argument not in cls.model_fields:
                guesses = difflib.get_close_matches(str(argument), known, 1)
                hint = f" Did you mean {guesses[0]!r}?" if guesses else ""
                raise UnknownArgumentError(
                    f"{name}: there is no argument {argument!r}.{hint} It takes "
                    f"{', '.join(known)}. (unexpected keyword argument {argument!r})"
                )
        try:
            return cls(**arguments)
        except ValidationError as error:
            raise InputError(f"{name}: {cls._explain(error)}") from None

    def build(self) -> Any:
        """The problem, with its start. Raises `InputError` if parameters contradict each other."""
        raise NotImplementedError

    def rule(self, problem: Any) -> TunableRule | None:
        """The rule that practitioners use on such a problem, if there is one."""
        return None

    def default_tolerance(self) -> float | None:
        """The relative error that a solve accepts by default; None asks for exactness."""
        return None

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        # A union fails once for each of its members; the deepest failure came closest to fitting.
        argument = error.errors()[0]["loc"][0]
        faults = [fault for fault in error.errors() if fault["loc"][0] == argument]
        fault = max(faults, key=lambda f: (not f["type"].endswith("_type"), len(f["loc"])))
        place = str(argument) + "".join(f"[{step!r}]" for step in fault["loc"][1:] if _is_key(step))
        if fault["type"] == "missing":
            return f"{place} is required"
        if fault["type"] == "extra_forbidden":
            return f"there is no {place}; `exactgym list ID` says what {argument} takes"
        if fault["type"] == "is_instance_of":
            kind = fault["ctx"]["class"]
            return f"{place} cannot be {reprlib.repr(fault['input'])}: give a {kind} or a file"
        return f"{place} cannot be {reprlib.repr(fault['input'])}: {_requirement(fault)}"


class Model(AnyModel):
    """A model of a linear-quadratic problem."""

    @abstractmethod
    def build(self) -> Problem: ...

    def interface(self, problem: Problem) -> Interface:
        """The naive rule, ranges and scales. What is left out is worked out from the problem."""
        return Interface()


def _is_key(step: int | str) -> bool:
    """Whether a step of an error's place is an index or a key, and not a union's member."""
    return isinstance(step, int) or (step.isidentifier() and step not in ("float", "int", "str"))


def _requirement(fault: Mapping[str, Any]) -> str:
    relations = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
    for key, limit in fault.get("ctx", {}).items():
        if key in relations:
            return f"it must be {relations[key]} {limit:g}"
    return fault["msg"].replace(" should", " must").replace("Input", "it")


def as_chain(transitions: Any, name: str, modes: int, periods: int) -> Floats:
    """One transition matrix, or one for each period, checked against the number of modes."""
    chain = as_probabilities(transitions, name)
    if chain.shape not in ((modes, modes), (periods, modes, modes)):
        raise InputError(
            f"{name} has shape {chain.shape}; it must be one {modes} × {modes} matrix, "
            f"or one for each of the {periods} periods"
        )
    return chain


def check_count(given: Sized, name: str, count: int, of: str) -> None:
    """Refuse a list that lacks one entry for each of `count` things, which `of` names."""
    if len(given) != count:
        raise InputError(
            f"{name} has {len(given)} entries; it needs one for each of the {count} {of}"
        )


def chances_for(given: Any, name: str, count: int, of: str) -> Floats:
    """A probability for each of `count` things. None means equal ones."""
    if given is None:
        return np.full(count, 1 / count)
    check_count(given, name, count, of)
    return as_probabilities(given, name)


def as_plain(value: Any, name: str, depth: int = 0) -> Any:
    """`value` as JSON has it: arrays and tuples as lists, and NumPy's scalars as Python's."""
    if depth > _DEEPEST:
        raise InputError(f"{name} is nested more than {_DEEPEST} levels deep")
    if isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise InputError(f"{name} holds an integer of more than {_MOST_BITS} bits")
    if isinstance(value, np.ndarray | np.generic):
        if value.size > MAX_PROBLEM_ENTRIES:
            raise TooLargeError(
                f"{name} has {value.size:,} entries; the limit is {MAX_PROBLEM_ENTRIES:,}"
            )
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_plain(item, name, depth + 1) for item in value]
    if isinstance(value, Mapping):
        return {key: as_plain(item, name, depth + 1) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value
