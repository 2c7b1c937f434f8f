"""All that chance can do between two decisions, as one list of branches for each stage and mode."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.arrivals import Arrival, Placed
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.start import Start


class Continuations(NamedTuple):
    """The fields of a `Problem` that have these names."""

    probabilities: Floats
    next_modes: Ints
    dynamics: Floats


def branches_of(placed: Placed, which: Ints, chain: Floats | None) -> Continuations:
    """Each possible outcome, with each next mode, and each noise seen on arriving there."""
    probabilities, next_modes, outcome = _moves(placed, which, chain)
    levels = len(placed.stages[0])
    table = stack_padded([level.dynamics for stage in placed.stages for level in stage])
    if all(len(arrival.levels) == 1 for arrival in placed.arrivals):
        return Continuations(probabilities, next_modes, table[which[..., None], outcome])

    states, width = table.shape[-2:]
    arrivals = Arrival(*map(stack_padded, zip(*placed.arrivals, strict=True)))
    stages, modes = which.shape
    by_stage = []
    for time in range(stages):
        is_last = time == stages - 1
        entered = which[time if is_last else time + 1, next_modes[time]]
        seen = np.ones(1) if is_last else arrivals.probabilities[entered]
        joint = probabilities[time, ..., None] * seen
        chances, order = _possible(joint.reshape(modes, -1))
        check_problem_size(stages, modes * levels, states, width - states - 1, 0, len(order[0]))
        branch, arrival = np.divmod(order, joint.shape[-1])
        taken = np.arange(modes)[:, None], branch
        own = which[time, :, None, None] * levels + np.arange(levels)[:, None]
        dynamics = table[own, outcome[time][taken][:, None]]
        to = next_modes[time][taken] * levels
        if not is_last:
            to += arrivals.levels[entered[taken], arrival]
            dynamics[..., -1] += arrivals.shifts[entered[taken], arrival][:, None]
        parts = chances.repeat(levels, 0), to.repeat(levels, 0), np.concatenate(dynamics)
        by_stage.append([part.swapaxes(0, 1) for part in parts])
    result = Continuations(*(stack_padded(f).swapaxes(1, 2) for f in zip(*by_stage, strict=True)))
    for time, (chances, *_) in enumerate(by_stage):  # Padded as a file's outcomes are.
        result.dynamics[time, :, len(chances) :] = result.dynamics[time, :, :1]
    return result


def start_with_noise(start: Start, placed: Placed, first: Ints) -> Start:
    """The start once the noise before the first decision is seen. `first` is that stage by mode."""
    width, levels = len(placed.state_names), len(placed.stages[0])
    if all(len(arrival.levels) == 1 for arrival in placed.arrivals):
        return start
    more = (0, width - len(start.low))
    cases: dict[int, list[tuple[float, Floats]]] = {}
    for chance, mode, shift in zip(*start.cases, strict=True):
        for share, level, added in zip(*placed.arrivals[first[mode]], strict=True):
            case = chance * share, np.pad(shift, more) + added
            cases.setdefault(mode * levels + level, []).append(case)
    by_mode = [cases.get(mode, [(0.0, np.zeros(width))]) for mode in range(max(cases) + 1)]
    chances = stack_padded([np.array([chance for chance, _ in own]) for own in by_mode])
    shifts = stack_padded([np.array([shift for _, shift in own]) for own in by_mode])
    totals = chances.sum(axis=1)
    chances[totals == 0, 0] = 1.0
    return Start(
        np.pad(start.low, more),
        totals / totals.sum(),
        high=np.pad(start.high, more),
        zero_probabilities=np.pad(start.zero_probabilities, more),
        shifts=shifts if shifts.any() else None,
        shift_probabilities=chances / chances.sum(axis=1)[:, None] if shifts.any() else None,
    )


def stack_padded(arrays: Sequence[Any]) -> Any:
    """Stack arrays that differ in length, filling up with zeros."""
    longest = max(arrays, key=len)
    stacked = np.zeros((len(arrays), *longest.shape), dtype=longest.dtype)
    for place, array in zip(stacked, arrays, strict=True):
        place[: len(array)] = array
    return stacked


def _moves(placed: Placed, which: Ints, chain: Floats | None) -> tuple[Floats, Ints, Ints]:
    """Each possible pair of outcome and next written mode: its probability, mode and outcome."""
    stages, modes = which.shape
    if chain is not None and chain.shape not in (
        (modes, modes),
        (stages - 1, modes, modes),
        (stages, modes, modes),
    ):
        raise InputError(
            f"transitions has shape {chain.shape}; it must be one {modes} × {modes} matrix, "
            f"or one for each of the {stages - 1} steps between the {stages} stages"
        )
    distinct = [stage[0] for stage in placed.stages]
    shares = stack_padded([stage.probabilities for stage in distinct])
    next_modes = stack_padded([stage.next_modes for stage in distinct])
    states, width = distinct[0].dynamics.shape[-2:]
    constraints = max(len(stage.inequalities) + len(stage.equalities) for stage in distinct)
    sizes = states, width - states - 1, constraints
    check_problem_size(1, modes, *sizes, shares.shape[1] * modes)
    stay = np.eye(modes)
    by_stage: list[tuple[Floats, Ints]] = []
    repeats = (which[1:] == which[:-1]).all(axis=1) & (chain is None or chain.ndim == 2)
    for time in range(stages):
        if time and repeats[time - 1]:
            by_stage.append(by_stage[-1])
            continue
        step = stay
        if chain is not None and (chain.ndim == 2 or time < len(chain)):
            step = chain if chain.ndim == 2 else chain[time]
        forced = next_modes[which[time]][..., None]
        moves = np.where(forced < 0, step[:, None, :], forced == np.arange(modes))
        chances, order = _possible((shares[which[time]][..., None] * moves).reshape(modes, -1))
        check_problem_size(stages, modes * len(placed.stages[0]), *sizes, order.shape[1])
        by_stage.append((chances.T, order.T.copy()))
    probabilities, order = (stack_padded(f).swapaxes(1, 2) for f in zip(*by_stage, strict=True))
    return probabilities, order % modes, order // modes


def _possible(chances: Floats) -> tuple[Floats, Ints]:
    """Each row's entries that are not zero, moved to its front, and where they stood."""
    count = int(np.count_nonzero(chances, axis=1).max())
    order = np.argsort(chances == 0, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(chances, order, axis=1), order
