"""From a problem file's document to its `Problem`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.assembly import as_discount
from exactgym.oracle.lq.problem.expressions import Expression
from exactgym.oracle.lq.problem.file.declarations import (
    by_state,
    read_parameters,
    read_variables,
    refuse_integers,
    with_overrides,
)
from exactgym.oracle.lq.problem.file.node import Node, quoted, unknown
from exactgym.oracle.lq.problem.file.scope import Names, Scope, noise_keys
from exactgym.oracle.lq.problem.file.syntax import VERSION, check_size
from exactgym.oracle.lq.problem.size import MAX_PROBLEM_ENTRIES, check_problem_size
from exactgym.oracle.lq.problem.stages import Outcome, Stage
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.vectors import flattened
from exactgym.oracle.lq.tolerances import PROBABILITY

_REQUIRED_KEYS = ("version", "states", "actions", "stages")
_OPTIONAL_KEYS = ("modes", "parameters", "transitions", "final_cost", "start")
_NEWER_KEYS = ("noise", "definitions", "discount", "final_constraints")
_STAGE_KEYS = ("cost", "subject_to", "next_state", "outcomes")
_SHIFT_KEYS = ("shifts", "shift_probabilities")


def problem_from_document(document: Any, overrides: Mapping[str, Any]) -> Problem:
    """The problem that a document describes, with `overrides` in place of its parameters."""
    version = _version(Node(document))
    refuse_integers(Node(document))
    top = Node(document).table(_REQUIRED_KEYS + _OPTIONAL_KEYS + _NEWER_KEYS, _REQUIRED_KEYS)
    if version == 1 and (newer := top.keys() & _NEWER_KEYS):
        raise top[min(newer)].error("this key needs version 2")
    reader = _reader(top, overrides, version)
    blocks = reader.blocks(top["stages"])
    count = blocks[-1][1].stop
    chain = reader.transitions(top["transitions"], count) if "transitions" in top else None
    with (given := top.get("discount", Node(1))).blamed():
        discount = as_discount(reader.constants.number(given))
    ending = Scope(reader.names, reader.states)
    return Problem.from_stages(
        [by_mode for block, times in blocks for by_mode in reader.stages(block, times)],
        states=list(reader.states.values()),
        actions=list(reader.actions.values()),
        transitions=chain,
        final_cost=reader.final_cost(top.get("final_cost", Node(0))),
        final_constraints=ending.constraints(top.get("final_constraints", Node([]))),
        discount=discount,
        start=reader.start(top["start"]) if "start" in top else None,
    )


def _reader(top: dict[str, Node], overrides: Mapping[str, Any], version: int) -> _DocumentReader:
    """Read all that the file gives a name to."""
    tables = {key: top.get(key, Node({})).table() for key in ("parameters", "noise", "definitions")}
    # Version 1 files may have a parameter by the name of a newer key.
    slipped = {"transitions", "final_cost", "final_constraints" if version > 1 else ""} - top.keys()
    for table in tables.values():
        for key in table.keys() & slipped:
            raise table[key].error(
                "this is a key of its own; in TOML it goes above the first [header]"
            )
        if version > 1 and "discount" in table and "discount" not in top:
            raise table["discount"].error(
                'this discounts nothing until discount = "discount" stands above the first '
                "[header]; or give it another name"
            )
    mode_names = _mode_names(top.get("modes", Node(1)))
    entries = with_overrides(tables["parameters"], overrides)
    parameters = read_parameters(entries, len(mode_names), with_arrays=version > 1)
    constants = Scope(Names(parameters))
    states, actions = (read_variables(top[key], constants) for key in ("states", "actions"))
    if shared := states.keys() & actions.keys():
        raise top["actions"].error(f"{quoted(min(shared))} is the name of a state already")
    taken = dict.fromkeys(states | actions, "a state or an action")
    kinds = "a parameter", "a noise", "a definition"
    for kind, table in zip(kinds, tables.values(), strict=True):
        for name, node in table.items():
            if taken.setdefault(name, kind) != kind:
                raise node.error(f"{name!r} is the name of {taken[name]} already")
    for node in tables["noise"].values():
        noise_keys(node)
    names = Names(parameters, tables["noise"], tables["definitions"])
    return _DocumentReader(states, actions, mode_names, names)


@dataclass
class _DocumentReader:
    """Reads the parts of a document whose names and parameters are known."""

    states: Mapping[str, Any]
    actions: Mapping[str, Any]
    mode_names: tuple[str, ...]
    names: Names
    characters_written_out: int = 0

    @cached_property
    def modes(self) -> range:
        return range(len(self.mode_names))

    @cached_property
    def mode_indices(self) -> dict[str, int]:
        return {name: mode for mode, name in enumerate(self.mode_names)}

    @cached_property
    def constants(self) -> Scope:
        return Scope(self.names)

    @cached_property
    def sizes(self) -> tuple[int, int]:
        states, actions = (list(flattened(iter(d.values()))) for d in (self.states, self.actions))
        return len(states), len(actions)

    def blocks(self, node: Node) -> list[tuple[dict[str, Node], range]]:
        """Each entry of `stages`, and the stages that it stands for."""
        blocks, count = [], 0
        check_problem_size(1, len(self.modes), *self.sizes, branches=len(self.modes))
        for item in node.items():
            block = item.table((*_STAGE_KEYS, "repeat", "by_mode"))
            repeat = self.constants.integer(block.pop("repeat", Node(1)), 0)
            check_problem_size(count + repeat, len(self.modes), *self.sizes)
            if repeat > 0:
                blocks.append((block, range(count, count + repeat)))
            count += repeat
        if count == 0:
            raise node.error("there must be at least one stage")
        for parameter in self.names.parameters.values():
            if "stage" in parameter.axes:
                parameter.node.one_for_each("stage", count)
        return blocks

    def stages(self, block: dict[str, Node], times: range) -> list[list[Stage]]:
        """A block's `Stage` for each of its stages and each mode."""
        if "by_mode" not in block:
            return self._grid(block, times, self.modes)
        columns = []
        for mode, item in enumerate(block["by_mode"].one_for_each("mode", len(self.modes))):
            own = item.table(_STAGE_KEYS)
            if twice := own.keys() & block.keys():
                raise item.error(f"{min(twice)!r} is given both here and for all modes")
            columns.append(self._grid(block | own, times, [mode]))
        return [[stage for [stage] in row] for row in zip(*columns, strict=True)]

    def transitions(self, node: Node, stages: int) -> Floats:
        """One matrix, or a list of them. A row is a list, or a table of the modes it leads to."""
        items, modes = node.items(), len(self.modes)
        first_row = items[0].value[0] if items and _is_filled_list(items[0].value) else None
        varying = isinstance(first_row, list | dict)
        if varying and len(items) not in (stages - 1, stages):
            raise node.unexpected(
                f"one matrix, or {stages - 1}: one for each step between the {stages} stages"
            )
        matrices = items if varying else [node]
        if len(matrices) * modes**2 > MAX_PROBLEM_ENTRIES:
            raise TooLargeError(
                f"transitions: {len(matrices):,} × {modes:,} × {modes:,} probabilities are too "
                f"many; the limit is {MAX_PROBLEM_ENTRIES:,}"
            )
        chain = np.empty((len(matrices), modes, modes))
        for matrix, given in zip(chain, matrices, strict=True):
            for mode, row in enumerate(given.one_for_each("mode", modes)):
                matrix[mode] = self._mode_distribution(row)
        return chain if varying else chain[0]

    def final_cost(self, node: Node) -> list[Expression]:
        listed = isinstance(node.value, list)
        items = node.one_for_each("mode", len(self.modes)) if listed else [node]
        scopes = [Scope(self.names, self.states, {"mode": mode}) for mode in self.modes]
        costs = []
        for mode, scope in enumerate(scopes):
            costs.append(scope.cost(items[mode if listed else 0]))
            if mode == 0 and not listed:  # The one text is read again for every mode.
                self._charge(scope.characters_read * len(scopes))
        return costs

    def start(self, node: Node) -> Start:
        keys = node.table(("state", "mode", "high", "zero_probabilities", *_SHIFT_KEYS), ["state"])

        def vector(key: str, defaults: Sequence[float] | None) -> list[float]:
            return by_state(keys.get(key, Node({})), self.states, self.constants.numbers, defaults)

        low = vector("state", None)
        high, zero = vector("high", low), vector("zero_probabilities", [0.0] * len(low))
        shifts = {key: self.constants.numbers(keys[key]) for key in _SHIFT_KEYS if key in keys}
        mode = keys.get("mode", Node(0))
        random = isinstance(mode.value, list | dict)
        first = self._mode_distribution(mode) if random else self._mode(mode)
        with node.blamed():
            return Start(low, first, high=high, zero_probabilities=zero, **shifts)

    def _grid(self, keys: dict[str, Node], times: range, modes: Sequence[int]) -> list[list[Stage]]:
        """Equations are evaluated again only along an axis that their parameters vary by."""

        def scope(time: int, mode: int) -> Scope:
            return Scope(self.names, {**self.states, **self.actions}, {"stage": time, "mode": mode})

        probe = scope(times[0], modes[0])
        first = self._stage(keys, probe)
        distinct_times = times if "stage" in probe.axes_used else times[:1]
        distinct_modes = modes if "mode" in probe.axes_used else modes[:1]
        self._charge(probe.characters_read * len(distinct_times) * len(distinct_modes))
        if not probe.axes_used:
            return [[first] * len(modes)] * len(times)
        rows = [[self._stage(keys, scope(t, m)) for m in distinct_modes] for t in distinct_times]
        return [row * (len(modes) // len(row)) for row in rows] * (len(times) // len(rows))

    def _charge(self, characters: int) -> None:
        self.characters_written_out += characters
        check_size(self.characters_written_out, "written out by stage and mode, its equations take")

    def _stage(self, keys: dict[str, Node], scope: Scope) -> Stage:
        if "next_state" in keys and "outcomes" in keys:
            raise keys["next_state"].error("with outcomes, next_state belongs in each outcome")
        return Stage(
            cost=scope.cost(keys.get("cost", Node(0))),
            subject_to=scope.constraints(keys.get("subject_to", Node([]))),
            outcomes=(
                self._outcomes(keys["outcomes"], scope)
                if "outcomes" in keys
                else [Outcome(1.0, self._next_state(keys, scope))]
            ),
        )

    def _outcomes(self, node: Node, scope: Scope) -> list[Outcome]:
        outcomes = []
        for item in node.items():
            keys = item.table(("probability", "next_state", "mode"), ["probability"])
            mode = self._mode(keys["mode"]) if "mode" in keys else None
            chance = _probability(keys["probability"], scope)
            outcomes.append(Outcome(chance, self._next_state(keys, scope), mode))
        _check_total(sum(outcome.probability for outcome in outcomes), node)
        return outcomes

    def _next_state(self, keys: dict[str, Node], scope: Scope) -> list[Expression]:
        unchanged = list(flattened(list(self.states.values())))
        return by_state(keys.get("next_state", Node({})), self.states, scope.linear, unchanged)

    def _mode(self, node: Node) -> int:
        if not isinstance(node.value, str):
            return self.constants.integer(node, 0, len(self.modes) - 1)
        if node.value not in self.mode_indices:
            raise node.error(unknown("mode", node.value, self.mode_names))
        return self.mode_indices[node.value]

    def _mode_distribution(self, node: Node) -> Floats:
        distribution = np.zeros(len(self.modes))
        if isinstance(node.value, dict):
            for name, item in node.table(self.mode_indices).items():
                distribution[self.mode_indices[name]] = _probability(item, self.constants)
        else:
            items = node.one_for_each("mode", len(self.modes))
            distribution[:] = [_probability(item, self.constants) for item in items]
        _check_total(distribution.sum(), node)
        return distribution


def _version(document: Node) -> int:
    """This comes first, since another version may have other keys."""
    version = document.table().get("version")
    if version is None:
        raise InputError(f"the key 'version' is missing; a problem file gives {VERSION} for it")
    for known in range(1, VERSION + 1):
        if version.value in (known, str(known)) and not isinstance(version.value, bool):
            return known
    raise version.unexpected(f"1 or {VERSION}, the versions that this exactgym reads")


def _mode_names(node: Node) -> tuple[str, ...]:
    """The modes' names; their indices, if the file gives only how many there are."""
    names = node.names() if isinstance(node.value, list) else ()
    count = len(names) or Scope(Names({})).integer(node, 1)
    # Reading a problem sets each mode beside every other.
    check_problem_size(1, count, 1, 1, branches=count)
    return names or tuple(map(str, range(count)))


def _is_filled_list(value: object) -> bool:
    return isinstance(value, list) and len(value) > 0


def _probability(node: Node, scope: Scope) -> float:
    probability = scope.number(node)
    if not 0 <= probability <= 1 + PROBABILITY:
        raise node.error(f"expected a probability from 0 to 1, found {probability:g}")
    return probability


def _check_total(total: float, node: Node) -> None:
    if abs(total - 1) > PROBABILITY:
        hint = ' (a third can be written "1/3")' if abs(total - 1) < 0.02 else ""
        raise node.error(f"the probabilities add up to {total:.12g}, not to 1{hint}")
