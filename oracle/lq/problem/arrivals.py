"""Noise that is seen before a decision, as part of the state or the mode that the stage arrives in.

Each noise takes the cheapest of three forms that keeps the problem in its class:

1. If the stages read it only in a sum with some states, as in `stock - demand`, it is added to
   those states on arrival. They are renamed: `stock after demand`.
2. If it only adds to constraints and dynamics, and leaves the cost convex, it is a state of its
   own, which the stage before sets. Noises that never meet in one stage share such a state.
3. Otherwise, as with a price times an action, each of its values is a level of the mode. With L
   levels, the problem's mode is the written mode · L + the level.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.noise import joint_outcomes
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stage_numbers import StageEquations, StageNumbers
from exactgym.oracle.lq.problem.stages import blaming
from exactgym.oracle.lq.problem.terms import Draw, Maximum, Source, Terms, degree, label, matrix_of
from exactgym.oracle.lq.tolerances import CANCELLATION, LAST_DIGITS


class Arrival(NamedTuple):
    """What can be seen on entering a stage: each outcome's chance, level and shift of the state."""

    probabilities: Floats
    levels: Ints
    shifts: Floats


class Placed(NamedTuple):
    """The distinct stages, with their noise in its place."""

    state_names: tuple[str, ...]
    stages: list[list[StageNumbers]]
    """[distinct stage][level]"""
    arrivals: list[Arrival]


def place_noise(
    equations: Mapping[str, StageEquations],
    which: Ints,
    states: tuple[str, ...],
    actions: tuple[str, ...],
) -> Placed:
    """`equations` holds each distinct stage under its place; `which` [stage, mode] picks one."""
    distinct, modal = list(equations.values()), set[str]()
    draws = [stage.draws for stage in distinct]
    for stage, own in zip(distinct, draws, strict=True):
        while name := next(_misfits(stage, _sources(own, modal)) if own else iter(()), None):
            modal.add(name)
    levels = max(math.prod(len(s.probabilities) for s in _sources(own, modal)) for own in draws)
    check_problem_size(len(which), which.shape[1] * levels, len(states), len(actions), 0, levels)

    added = [[draw for draw in own if draw.source.name not in modal] for own in draws]
    numbers = []
    for (place, stage), own, extra in zip(equations.items(), draws, added, strict=True):
        with blaming(place):
            if clash := {draw.source.name for draw in own} & {*states, *actions}:
                raise InputError(f"{min(clash)!r} names both a noise and a variable")
            cases = [stage.given(picks) for _, picks in joint_outcomes(_sources(own, modal))]
            numbers.append([case.in_numbers([*states, *extra, *actions]) for case in cases])

    count = len(states)
    shares = [
        [_shares(n, count, len(e)) for n in own] for own, e in zip(numbers, added, strict=True)
    ]
    slots = _slots(added, shares, which)
    width = count + len(set(slots.values()))
    check_problem_size(len(which), which.shape[1] * levels, width, len(actions))
    stages, arrivals = [], []
    for own, extra, by_level, parts in zip(draws, added, numbers, shares, strict=True):
        columns = [count + slots[text] if text in slots else None for text in _labels(extra)]
        moved = [_in_columns(level, columns, count, width) for level in by_level]
        stages.append(moved + moved[-1:] * (levels - len(moved)))
        directions = np.pad(parts, [(0, 0), (0, 0), (0, width - count)])
        for index, column in enumerate(columns):
            if column is not None:
                directions[:, index] = np.eye(width)[column]
        arrivals.append(_arrival(_sources(own, modal), extra, directions))
    return Placed(_state_names(states, added, shares, slots), stages, arrivals)


def _sources(draws: Sequence[Draw], names: set[str]) -> list[Source]:
    return list({draw.source: None for draw in draws if draw.source.name in names})


def _labels(draws: Sequence[Draw]) -> list[str]:
    """One stage's draws by name. Those that differ but print alike are numbered."""
    texts = list(map(label, draws))
    repeats = [texts[:index].count(text) for index, text in enumerate(texts)]
    return [f"{text} #{n + 1}" if n else text for text, n in zip(texts, repeats, strict=True)]


def _misfits(stage: StageEquations, fixed: Sequence[Source]) -> Iterator[str]:
    """The names of noises that cannot be states, once those that are `fixed` are numbers."""
    for _, picks in joint_outcomes(fixed):
        case = stage.given(picks)
        for expression in case.linear:
            yield from _multipliers(expression.terms)
        smooth = {
            key: value
            for key, value in case.cost.terms.items()
            if len(key) <= 2 and not any(isinstance(factor, Maximum) for factor in key)
        }
        yield from _multipliers({k: v for k, v in case.cost.terms.items() if k not in smooth})
        products = [key for key in smooth if len(key) == 2 and degree([key]) < 2]
        if products and not _is_convex(smooth):
            # Likeliest to be at fault is one that multiplies a variable and has no square.
            suspects = [
                ((factor, factor) in smooth, -degree([key]), factor.source.name)
                for key in products
                for factor in key
                if isinstance(factor, Draw)
            ]
            yield min(suspects)[-1]


def _multipliers(terms: Terms) -> Iterator[str]:
    for monomial in sorted(terms, key=lambda key: -degree([key])):
        for factor in monomial:
            if isinstance(factor, Draw) and len(monomial) > 1:
                yield factor.source.name
            elif isinstance(factor, Maximum):
                for piece in factor.pieces:
                    yield from _multipliers(piece)


def _is_convex(terms: Terms) -> bool:
    matrix = matrix_of(terms, sorted({factor for key in terms for factor in key}))[:-1, :-1]
    diagonal = matrix.diagonal()
    if not np.isfinite(matrix).all() or matrix[diagonal <= 0].any():
        return False
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    least = np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0]
    return bool(least >= -CANCELLATION * len(matrix))


def _shares(stage: StageNumbers, states: int, draws: int) -> Floats:
    """[draw, state]: c such that the stage reads x and w only as x + c·w; NaN if there is none."""
    shares = np.zeros((draws, states))
    if draws:
        of_x, of_w, _ = np.split(stage.rows, [states, states + draws], axis=1)
        lone = np.flatnonzero(np.count_nonzero(of_x, axis=1) == 1)
        state = (of_x[lone] != 0).argmax(axis=1)
        shares[:, state] = of_w[lone].T / of_x[lone, state]
        room = LAST_DIGITS * np.abs(of_x) @ np.abs(shares.T)
        shares[(np.abs(of_x @ shares.T - of_w) > room).any(axis=0)] = np.nan
    return shares


def _slots(added: list[list[Draw]], shares: list[list[Floats]], which: Ints) -> dict[str, int]:
    """Which of the new states holds each noise that needs one."""
    needy = {
        text: set[int]()
        for own, parts in zip(added, shares, strict=True)
        for index, text in enumerate(_labels(own))
        if np.isnan(np.array(parts)[:, index]).any()
    }
    for time, by_mode in enumerate(which.tolist() if needy else []):
        for text in {text for each in by_mode for text in _labels(added[each])} & needy.keys():
            needy[text].add(time)
    busy: list[set[int]] = []
    slots = {}
    for text, times in needy.items():
        slots[text] = next((k for k, taken in enumerate(busy) if not taken & times), len(busy))
        if slots[text] == len(busy):
            busy.append(set())
        busy[slots[text]] |= times
    return slots


def _state_names(
    states: tuple[str, ...],
    added: list[list[Draw]],
    shares: list[list[Floats]],
    slots: Mapping[str, int],
) -> tuple[str, ...]:
    joined: list[dict[str, None]] = [{} for _ in states]
    for own, parts in zip(added, shares, strict=True):
        for index, state in np.argwhere(np.any(parts, axis=0)).tolist():
            if _labels(own)[index] not in slots:
                joined[state][own[index].source.name] = None
    renamed = [
        f"{name} after {' and '.join(noises) if len(noises) < 3 else 'noise'}" if noises else name
        for name, noises in zip(states, joined, strict=True)
    ]
    first = {slot: text for text, slot in reversed(list(slots.items()))}
    return (*renamed, *(first[slot] for slot in sorted(first)))


def _in_columns(
    stage: StageNumbers, columns: Sequence[int | None], states: int, width: int
) -> StageNumbers:
    """From z = (x, its own noise, u, 1) to the problem's z, whose x has `width` entries."""
    if not columns and width == states:
        return stage
    rest = len(stage.cost) - states - len(columns)
    move = np.zeros((len(stage.cost), width + rest))
    for old, new in enumerate([*range(states), *columns, *range(width, width + rest)]):
        if new is not None:
            move[old, new] = 1.0
    return stage._replace(
        cost=move.T @ stage.cost @ move,
        kinks=[kink._replace(pieces=kink.pieces @ move) for kink in stage.kinks],
        inequalities=stage.inequalities @ move,
        equalities=stage.equalities @ move,
        dynamics=np.pad(stage.dynamics @ move, [(0, 0), (0, width - states), (0, 0)]),
    )


def _arrival(modal: Sequence[Source], added: Sequence[Draw], directions: Floats) -> Arrival:
    """`directions` [level, draw, state] says where each of the draws is added."""
    outcomes = joint_outcomes([*modal, *{draw.source: None for draw in added}])
    levels = np.arange(len(outcomes)) // (len(outcomes) // len(directions))
    values = np.array(
        [[draw.values[picks[draw.source]] for draw in added] for _, picks in outcomes]
    )
    shifts = np.einsum("kd,kdx->kx", values, directions[levels])
    return Arrival(np.array([chance for chance, _ in outcomes], dtype=np.float64), levels, shifts)
