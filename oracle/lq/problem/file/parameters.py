"""The named numbers and arrays of a problem file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from exactgym.errors import InputError
from exactgym.oracle.lq.problem.file.node import Node, unknown
from exactgym.oracle.lq.problem.file.scope import Names, Parameter, Scope


def read_parameters(
    entries: Mapping[str, Node], modes: int, *, with_arrays: bool
) -> dict[str, Parameter]:
    """The `parameters` table. Each may be a formula of the ones before it."""
    parameters: dict[str, Parameter] = {}
    scope = Scope(Names(parameters))
    for name, node in entries.items():
        if isinstance(node.value, list) and not with_arrays:
            raise node.unexpected(
                "a number, or a table with a list either by_mode or by_stage "
                "(a vector or a matrix needs version 2)"
            )
        is_table = isinstance(node.value, dict)
        parameters[name] = (
            _varying(node, scope, modes) if is_table else Parameter(scope.numbers(node), (), node)
        )
    return parameters


def with_overrides(entries: dict[str, Node], overrides: Mapping[str, Any]) -> dict[str, Node]:
    for name, given in overrides.items():
        if name not in entries:
            raise InputError(unknown("parameter", str(name), entries))
        value, original = _plain(given), entries[name].value
        if isinstance(value, list) and isinstance(original, dict):
            value = dict.fromkeys(original, value)
        entries[name] = Node(value, f"the value given for {name}")
    return entries


def _varying(node: Node, scope: Scope, modes: int) -> Parameter:
    def by_mode(row: Node) -> list[float]:
        return [scope.number(item) for item in row.one_for_each("mode", modes)]

    if len(node.value) != 1:
        raise node.unexpected(
            "a number, an array, or a table with a list either by_mode or by_stage"
        )
    [(key, listed)] = node.table(("by_mode", "by_stage")).items()
    if key == "by_mode":
        return Parameter(np.array(by_mode(listed)), ("mode",), listed)
    items = listed.items()
    if items and isinstance(items[0].value, list):
        return Parameter(np.array([by_mode(item) for item in items]), ("stage", "mode"), listed)
    return Parameter(np.array([scope.number(item) for item in items]), ("stage",), listed)


def _plain(value: Any) -> Any:
    """With lists in place of arrays and tuples."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
