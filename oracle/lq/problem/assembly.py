"""From stages written as equations to the arrays of a `Problem`."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.arrivals import place_noise
from exactgym.oracle.lq.problem.branches import (
    Continuations,
    branches_of,
    stack_padded,
    start_with_noise,
)
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.ending import Ending
from exactgym.oracle.lq.problem.expressions import as_expression
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.problem.size import check_kinks_size, check_problem_size
from exactgym.oracle.lq.problem.stage_numbers import StageEquations, StageNumbers
from exactgym.oracle.lq.problem.stages import Stage, blaming
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.vectors import flattened


def fields_from_stages(
    stages: Sequence[Stage | Sequence[Stage]],
    states: Any,
    actions: Any,
    transitions: ArrayLike | None,
    final_cost: Any,
    final_constraints: Any,
    discount: float,
    start: Start | None,
) -> dict[str, Any]:
    """The fields of the `Problem` that `Problem.from_stages` describes."""
    state_names, action_names = _names(states, "states"), _names(actions, "actions")
    if not isinstance(stages, Sequence) or not stages:
        raise InputError("stages must be a list with a Stage, or a list of them, for each decision")
    discount = as_discount(discount)
    check_problem_size(len(stages), 1, len(state_names), len(action_names))
    chain = None if transitions is None else as_probabilities(transitions, "transitions")
    listed = [len(stage) for stage in stages if isinstance(stage, Sequence)]
    modes = max([1, *listed]) if chain is None else chain.shape[-1]
    check_problem_size(len(stages), modes, len(state_names), len(action_names))

    equations, which = _distinct(stages, modes, state_names)
    placed = place_noise(equations, which, state_names, action_names)
    branches = branches_of(placed, which, chain)
    if start is not None:
        start.check_against(state_names, modes)
        start = start_with_noise(start, placed, which[0])

    levels = len(placed.stages[0])
    table = [level for stage in placed.stages for level in stage]
    which = (which[..., None] * levels + np.arange(levels)).reshape(len(which), -1)
    ended = Ending(final_cost, final_constraints, state_names, modes).added_to(
        [table[each] for each in which[-1]],
        Continuations(*(field[-1] for field in branches)),
        discount,
        placed.state_names + action_names,
    )
    which[-1] = len(table) + np.arange(len(ended))
    table += ended
    weights: Floats = np.power(discount, np.arange(len(stages)))
    rows = max(len(stage.inequalities) + len(stage.equalities) for stage in table)
    check_problem_size(*which.shape, len(placed.state_names), len(action_names), rows)
    return branches._asdict() | {
        "state_names": placed.state_names,
        "action_names": action_names,
        "costs": np.array([stage.cost for stage in table])[which] * weights[:, None, None, None],
        "inequalities": stack_padded([stage.inequalities for stage in table])[which],
        "equalities": stack_padded([stage.equalities for stage in table])[which],
        "kinks": _kinks(table, which, weights),
        "start": start,
    }


def as_discount(discount: Any) -> float:
    if not isinstance(discount, numbers.Real) or not 0 < float(discount) <= 1:
        raise InputError(f"discount must be a number above 0 and at most 1, not {discount!r}")
    return float(discount)


def _names(variables: Any, what: str) -> tuple[str, ...]:
    with blaming(what):
        names = tuple(as_expression(variable).name for variable in flattened(variables))
    if not names:
        raise InputError(f"{what} must be a list of at least one variable, not {variables!r}")
    return names


def _distinct(
    stages: Sequence[Stage | Sequence[Stage]], modes: int, states: tuple[str, ...]
) -> tuple[dict[str, StageEquations], Ints]:
    """Each `Stage` object once, under its first place, and which applies at each [stage, mode]."""
    equations: dict[str, StageEquations] = {}
    indices: dict[Stage, int] = {}
    which = np.empty((len(stages), modes), dtype=np.int64)
    for time, given in enumerate(stages):
        by_mode = given if isinstance(given, Sequence) else [given] * modes
        if len(by_mode) != modes or not all(isinstance(stage, Stage) for stage in by_mode):
            raise InputError(f"stages[{time}] must be one Stage, or one for each of {modes} modes")
        for mode, stage in enumerate(by_mode):
            if stage not in indices:
                indices[stage], place = len(equations), f"stage {time}, mode {mode}"
                with blaming(place):
                    equations[place] = StageEquations.of(stage, states, modes)
        which[time] = [indices[stage] for stage in by_mode]
    return equations, which


def _kinks(table: Sequence[StageNumbers], which: Ints, weights: Floats) -> Kinks | None:
    """The maxima of every stage first, then those that are squared."""
    used = {index: table[index].kinks for index in np.unique(which).tolist()}
    plain, squares = (
        max(sum(kink.is_squared == kind for kink in own) for own in used.values())
        for kind in (False, True)
    )
    if plain + squares == 0:
        return None
    most, width = max(len(k.pieces) for own in used.values() for k in own), len(table[0].cost)
    check_kinks_size(len(which), which.shape[1], width - 1, plain + squares, most)
    pieces = np.zeros((len(table), plain + squares, most, width))
    for index, own in used.items():
        for first, kind in (0, False), (plain, True):
            for term, kink in enumerate((k for k in own if k.is_squared == kind), first):
                pieces[index, term] = kink.pieces[0]
                pieces[index, term, : len(kink.pieces)] = kink.pieces
    return Kinks(pieces[which], np.arange(plain + squares) >= plain).weighted(weights)
