"""What a problem file declares: states, actions and parameters, each one number or an array."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import NO_INTEGERS, variables
from exactgym.oracle.lq.problem.file.node import Node, quoted, unknown
from exactgym.oracle.lq.problem.file.operations import shape_of
from exactgym.oracle.lq.problem.file.scope import Names, Parameter, Scope
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.vectors import flattened, vector

_WHOLE = {"integer", "integers", "binary"}


def read_variables(node: Node, constants: Scope) -> dict[str, Any]:
    """From a list such as `["cash", { holdings = 3 }]`, each name's variable or array."""
    declared: dict[str, Any] = {}
    count = 0
    for item in node.items():
        refuse_integers(item)
        if isinstance(item.value, dict) and len(item.value) == 1:
            [(name, size)] = item.table().items()
            lengths = size.items() if isinstance(size.value, list) else [size]
            shape = [constants.integer(length, 1) for length in lengths]
        elif isinstance(item.value, str) and item.value:
            name, shape = item.value, []
        else:
            raise item.unexpected("a name in quotes, or a name and a length such as { x = 3 }")
        if name in declared:
            raise item.error(f"the name {quoted(name)} is given twice")
        if len(shape) > 2:
            raise item.error("an array of variables has one length, or two for a matrix")
        check_problem_size(1, 1, count := count + math.prod(shape), 0)
        with item.blamed():
            declared[name] = vector(name, *shape) if shape else variables(name)[0]
    if not declared:
        raise node.unexpected("at least one name")
    return declared


def refuse_integers(node: Node) -> None:
    """Name the cause if a table tries to declare whole numbers."""
    if isinstance(node.value, dict) and _WHOLE & node.value.keys():
        raise node.error(NO_INTEGERS)


def by_state(
    node: Node, states: Mapping[str, Any], read: Callable[[Node], Any], defaults: Any = None
) -> list[Any]:
    """An entry for each component of the state.

    The node is a list in the order of the declared states, a table by their names, or one equation
    for them all. A table may leave out states if there are `defaults`, one for each component.
    """
    count = sum(math.prod(shape_of(each)) for each in states.values())
    if isinstance(node.value, str):
        if len(entries := list(flattened(read(node)))) != count:
            raise node.error(f"expected {count} entries, one for each state, found {len(entries)}")
        return entries
    if isinstance(node.value, dict):
        given = node.table(states, states if defaults is None else ())
    else:
        given = dict(zip(states, node.one_for_each("state", len(states)), strict=True))
    entries = []
    for name, declared in states.items():
        shape = shape_of(declared)
        if name not in given:
            entries += defaults[len(entries) : len(entries) + math.prod(shape)]
            continue
        value = np.asarray(read(given[name]), dtype=object)
        if value.shape not in ((), shape):
            raise given[name].error(f"{name} has the shape {shape}, but this has {value.shape}")
        entries += flattened(np.broadcast_to(value, shape))
    return entries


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
