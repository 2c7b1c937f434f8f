"""What the names in a problem file's equations stand for, at one stage and mode."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import Constraint, Expression, as_expression, wrapped
from exactgym.oracle.lq.problem.file.equations import Parser
from exactgym.oracle.lq.problem.file.node import Node, unknown
from exactgym.oracle.lq.problem.file.operations import MAX_AXES, shape_of, stacked
from exactgym.oracle.lq.problem.file.syntax import check_size
from exactgym.oracle.lq.problem.noise import Noise
from exactgym.oracle.lq.problem.stages import check_constraint, check_cost, check_linear
from exactgym.oracle.lq.problem.terms import label
from exactgym.oracle.lq.problem.vectors import flattened, vector

_AXES = ("stage", "mode")


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named number or array. Its `axes` are none, or else "stage", "mode" or both."""

    values: Floats
    axes: tuple[str, ...]
    node: Node

    @cached_property
    def entries(self) -> Any:
        return np.asarray(vector(self.values), dtype=object)


class Names(NamedTuple):
    """What a file's tables name."""

    parameters: Mapping[str, Parameter]
    noises: Mapping[str, Node] = {}
    definitions: Mapping[str, Node] = {}


@dataclass
class Scope:
    """Evaluates numbers and equations, and keeps note of what they have needed."""

    names: Names
    variables: Mapping[str, Any] = field(default_factory=dict)
    """Each a variable or an array of them."""
    position: Mapping[str, int] = field(default_factory=dict)
    """The "stage" and the "mode", as far as they are known here."""

    axes_used: set[str] = field(default_factory=set, init=False)
    characters_read: int = field(default=0, init=False)
    """An entry of an array counts as one."""
    _known: dict[str, Any] = field(default_factory=dict, init=False)
    _pending: list[str] = field(default_factory=list, init=False)

    def value(self, node: Node, axes: int = MAX_AXES) -> Any:
        """An expression or an array of them, from a number, an equation or a list of such."""
        if isinstance(node.value, list) and axes:
            entries = [self.value(item, axes - 1) for item in node.items()]
            self._charge(len(entries))
            with node.blamed():
                return stacked(entries)
        if not isinstance(node.value, str):
            return as_expression(_literal(node))
        with node.blamed():
            value = (parser := Parser(node.value, self._lookup)).value()
        self._charge(len(node.value) + parser.work)
        return value

    def cost(self, node: Node) -> Expression:
        with node.blamed():
            check_cost(cost := self._single(node))
        return cost

    def linear(self, node: Node) -> Any:
        """Entries of the next state."""
        value = self.value(node)
        with node.blamed():
            for entry in flattened(value):
                check_linear(entry, "the next state")
        return value

    def constraints(self, node: Node) -> list[Constraint]:
        """Those of a list."""
        constraints = []
        for item in node.items():
            if not isinstance(item.value, str):
                raise item.unexpected('a constraint in quotes, such as "0 <= u <= x"')
            with item.blamed():
                for constraint in (parser := Parser(item.value, self._lookup)).constraints():
                    check_constraint(constraint)
                    constraints.append(constraint)
            self._charge(len(item.value) + parser.work)
        return constraints

    def numbers(self, node: Node) -> Floats:
        value = self.value(node)
        self._charge(math.prod(shape_of(value)))
        return np.reshape([_number(entry, node) for entry in flattened(value)], shape_of(value))

    def number(self, node: Node) -> float:
        """A number, or a formula of parameters such as "1 - loss"."""
        return _number(self._single(node), node) if isinstance(node.value, str) else _literal(node)

    def integer(self, node: Node, low: int, high: int | None = None) -> int:
        number = self.number(node)
        if number % 1 != 0 or number < low or (high is not None and number > high):
            allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
            raise node.error(f"expected a whole number {allowed}, found {number:.17g}")
        return int(number)

    def _single(self, node: Node) -> Expression:
        value = self.value(node, axes=0)
        if shape := shape_of(value):
            raise node.error(
                f"expected one number or expression, found an array of shape {shape}; "
                "add up its entries with sum(...), or pick one"
            )
        return as_expression(value)

    def _charge(self, characters: int) -> None:
        self.characters_read += characters
        check_size(self.characters_read, "written out, its arrays and equations take")

    def _lookup(self, name: str) -> Any:
        parameters, noises, definitions = self.names
        if name in self.variables:
            return self.variables[name]
        if name in parameters:
            place = tuple(self._index(axis, name) for axis in parameters[name].axes)
            return wrapped(parameters[name].entries[place])
        if name in noises or name in definitions:
            return self._worked_out(name)
        if name in _AXES:
            return as_expression(self._index(name, name))
        if name == "pi":
            return as_expression(math.pi)
        listed = [*self.variables, *parameters, *noises, *definitions, *self.position]
        raise InputError(unknown("name", name, listed))

    def _index(self, axis: str, name: str) -> int:
        if axis not in self.position:
            raise InputError(f"{name!r} varies by {axis}, so it cannot be used here")
        self.axes_used.add(axis)
        return self.position[axis]

    def _worked_out(self, name: str) -> Any:
        """A noise or a definition, which is evaluated when it is first used."""
        if name in self._pending:
            raise InputError(f"{name!r} is defined by way of itself")
        if name not in self._known:
            self._pending.append(name)
            is_noise = name in self.names.noises
            self._known[name] = (
                vector(self._noise(name)) if is_noise else self.value(self.names.definitions[name])
            )
            self._pending.pop()
        return self._known[name]

    def _noise(self, name: str) -> Any:
        node = self.names.noises[name]
        keys = noise_keys(node)
        options: dict[str, Any] = {"seen": keys.pop("seen").value}
        for key, given in keys.items():
            is_count = key in ("points", "seed")
            options[key] = self.integer(given, 0) if is_count else self.numbers(given)
        with node.blamed():
            if "mean" in keys:
                noise = Noise.normal(name, **options)
            else:
                noise = Noise.sample(name, **options) if "data" in keys else Noise(name, **options)
        self._charge(noise.values.size)
        return noise


def noise_keys(node: Node) -> dict[str, Node]:
    """A noise's table, which holds the arguments of `Noise`, `Noise.normal` or `Noise.sample`."""
    given = node.table()
    if given.keys() & {"mean", "deviation"}:
        return node.table(("mean", "deviation", "points", "seen"), ("mean", "deviation", "seen"))
    if "data" in given:
        return node.table(("data", "points", "seed", "seen"), ("points", "seen"))
    return node.table(("values", "probabilities", "seen", "mean", "data"), ("values", "seen"))


def _literal(node: Node) -> float:
    if isinstance(node.value, bool) or not isinstance(node.value, int | float):
        raise node.unexpected("a number, or a formula in quotes")
    try:
        number = float(node.value)
    except OverflowError:
        raise node.error("this number is too large for a float") from None
    if not math.isfinite(number):
        raise node.unexpected("a finite number")
    return number


def _number(expression: Expression, node: Node) -> float:
    for monomial in filter(None, expression.terms):
        raise node.error(f"this must be a number, but it holds {'*'.join(map(label, monomial))}")
    return expression.terms.get((), 0.0)
