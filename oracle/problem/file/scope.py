"""What the names in a problem file's equations stand for, at one stage and mode."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError
from exactgym.oracle.problem.expressions import Constraint, Expression, as_expression
from exactgym.oracle.problem.file.equations import parse_constraints, parse_expression
from exactgym.oracle.problem.file.node import Node, unknown


class Parameter(NamedTuple):
    """A named number, or an array of them whose `axes` are "stage", "mode" or both."""

    values: Floats
    axes: tuple[str, ...]
    node: Node


@dataclass
class Scope:
    """Evaluates numbers and equations, and keeps note of what they have needed."""

    parameters: Mapping[str, Parameter]
    variables: Sequence[str] = ()
    position: Mapping[str, int] = field(default_factory=dict)
    """The "stage" and the "mode", as far as they are known here."""

    axes_used: set[str] = field(default_factory=set, init=False)
    characters_read: int = field(default=0, init=False)

    def expression(self, node: Node) -> Expression:
        """A number, or an equation of degree at most two."""
        if not isinstance(node.value, str):
            return as_expression(_literal(node))
        self.characters_read += len(node.value)
        with node.blamed():
            return parse_expression(node.value, self._lookup)

    def linear(self, node: Node) -> Expression:
        return _of_degree(self.expression(node), 1, node)

    def constraints(self, node: Node) -> list[Constraint]:
        if not isinstance(node.value, str):
            raise node.unexpected('a constraint in quotes, such as "0 <= u <= x"')
        self.characters_read += len(node.value)
        with node.blamed():
            constraints = parse_constraints(node.value, self._lookup)
        for constraint in constraints:
            _of_degree(constraint.expression, 1, node)
        return constraints

    def number(self, node: Node) -> float:
        """A number, or a formula of parameters such as "1 - loss"."""
        if not isinstance(node.value, str):
            return _literal(node)
        return _of_degree(self.expression(node), 0, node).terms.get((), 0.0)

    def integer(self, node: Node, low: int, high: int | None = None) -> int:
        number = self.number(node)
        if number % 1 != 0 or number < low or (high is not None and number > high):
            allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
            raise node.error(f"expected a whole number {allowed}, found {number:.17g}")
        return int(number)

    def _lookup(self, name: str) -> Expression:
        if name in self.variables:
            return Expression({(name,): 1.0})
        if name not in self.parameters:
            raise InputError(unknown("name", name, [*self.variables, *self.parameters]))
        values, axes, _ = self.parameters[name]
        for axis in axes:
            if axis not in self.position:
                raise InputError(f"{name!r} varies by {axis}, so it cannot be used here")
        self.axes_used.update(axes)
        return as_expression(float(values[tuple(self.position[axis] for axis in axes)]))


def read_parameters(
    entries: Mapping[str, Node], variables: Sequence[str], modes: int
) -> dict[str, Parameter]:
    """The `parameters` table. Each may be a formula of the ones before it."""
    parameters: dict[str, Parameter] = {}
    scope = Scope(parameters)
    for name, node in entries.items():
        if name in variables:
            raise node.error(f"{name!r} is the name of a state or an action already")
        parameters[name] = _parameter(node, scope, modes)
    return parameters


def _parameter(node: Node, scope: Scope, modes: int) -> Parameter:
    def by_mode(row: Node) -> list[float]:
        return [scope.number(item) for item in row.one_for_each("mode", modes)]

    if not isinstance(node.value, dict | list):
        return Parameter(np.array(scope.number(node)), (), node)
    if isinstance(node.value, list) or len(node.value) != 1:
        raise node.unexpected("a number, or a table with a list either by_mode or by_stage")
    [(key, listed)] = node.table(("by_mode", "by_stage")).items()
    if key == "by_mode":
        return Parameter(np.array(by_mode(listed)), ("mode",), listed)
    items = listed.items()
    if items and isinstance(items[0].value, list):
        return Parameter(np.array([by_mode(item) for item in items]), ("stage", "mode"), listed)
    return Parameter(np.array([scope.number(item) for item in items]), ("stage",), listed)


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


def _of_degree(expression: Expression, degree: int, node: Node) -> Expression:
    for monomial in expression.terms:
        if len(monomial) > degree:
            wanted = "be linear" if degree else "be a number"
            raise node.error(f"this must {wanted}, but it holds {'*'.join(monomial)}")
    return expression
