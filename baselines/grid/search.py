"""The best action at each of many states, given tables of the next stage's value."""

import math

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost, kernel
from exactgym.baselines.grid.line import leap, line_search
from exactgym.baselines.grid.stage import GridStage, Scratch, action_range, try_move
from exactgym.baselines.tolerances import KINK, SWEEP

_MAX_SWEEPS = 60


@kernel
def minimise(
    step: GridStage, modes: Ints, points: Floats, run: int, values: Floats, u: Floats
) -> None:
    """Fill in the least cost-to-go and its action at each of `points` [N, axes].

    In each `run` of consecutive points, a search begins where the one before ended. That is a
    cold start for the first of them, and wherever the last axis starts again.
    """
    axes, actions, width = len(step.shape), u.shape[1], step.costs.shape[1]
    scratch = Scratch(
        np.ones(width),
        np.ones(width),
        np.ones(width),
        np.zeros(actions, np.int64),
        np.empty(axes),
        np.empty(2**axes),
        np.empty(2**axes, np.int64),
    )
    _minimise_all(step, modes, points, run, values, u, scratch)


@innermost
def _minimise_all(
    step: GridStage,
    modes: Ints,
    points: Floats,
    run: int,
    values: Floats,
    u: Floats,
    scratch: Scratch,
) -> None:
    axes, actions, best = len(step.shape), u.shape[1], scratch.best
    for row in range(len(points)):
        for axis in range(axes):
            best[axis] = scratch.trial[axis] = points[row, axis]
        for action in range(actions):
            if row % run == 0:
                best[axes + action] = 0.0
            low, high = action_range(step, modes[row], action, best)
            best[axes + action] = min(max(best[axes + action], low), high)
        values[row] = _descend(step, modes[row], scratch)
        is_cold = row % run == 0 or points[row, -1] < points[row - 1, -1]
        if is_cold and _escapes(step, modes[row], values[row], scratch):
            values[row] = _descend(step, modes[row], scratch)
        if step.follows_ridges:
            for action in range(actions - 2, -1, -1):
                values[row] = _follow_ridge(step, modes[row], action, values[row], scratch)
        for action in range(actions):
            u[row, action] = best[axes + action]


@inlined
def _descend(step: GridStage, mode: int, scratch: Scratch) -> float:
    """Improve `scratch.best` one action at a time, until a sweep over them all gains nothing."""
    actions = len(scratch.sides)
    value, idle = math.inf, 0
    for sweep in range(_MAX_SWEEPS):
        before, has_tie = value, False
        for action in range(actions):
            has_tie |= _mark_sides(step, mode, action, sweep % actions, scratch)
            value = line_search(step, mode, action, value, step.scan * (sweep == 0), scratch)
        idle = 0 if before - value > SWEEP * abs(value) else idle + 1
        if actions == 1 or idle >= (actions if has_tie else 1):
            break
    return value


@inlined
def _escapes(step: GridStage, mode: int, value: float, scratch: Scratch) -> bool:
    """Whether leaps from `scratch.best` land lower.

    Interpolation leaves ripples in a flat cost-to-go, and a search from afar can end in one.
    Its node then stands too high, and traps more searches at each earlier stage.
    """
    found = value
    for action in range(len(scratch.sides)):
        _mark_sides(step, mode, action, 0, scratch)
        found = leap(step, mode, action, found, scratch)
    return found < value


@inlined
def _follow_ridge(step: GridStage, mode: int, action: int, value: float, scratch: Scratch) -> float:
    """Step one action, uphill if need be, and search the later ones again; keep what gains.

    Moving one action at a time stalls on a kink that runs across them.
    """
    best, kept = scratch.best, scratch.kept
    low, high = action_range(step, mode, action, best)
    share, misses = 0.125, 0
    for _ in range(_MAX_SWEEPS):
        if abs(share) < KINK or not high > low:
            break
        for index in range(len(best)):
            kept[index] = best[index]
        t = min(max(best[len(step.shape) + action] + share * (high - low), low), high)
        _mark_sides(step, mode, action, 0, scratch)
        found = try_move(step, mode, action, t, math.inf, scratch)
        for later in range(action + 1, len(scratch.sides)):
            _mark_sides(step, mode, later, 0, scratch)
            found = line_search(step, mode, later, found, 0, scratch)
        if value - found > SWEEP * abs(value):
            value, misses = found, 0
        else:
            for index in range(len(best)):
                best[index] = kept[index]
            misses += 1
            share /= -1 if misses % 2 else -4
    return value


@innermost
def _mark_sides(step: GridStage, mode: int, action: int, receiver: int, scratch: Scratch) -> bool:
    """Note which later actions are on a bound. They stay on it while `action` moves.

    So the search can slide along a constraint that ties several actions. An action with no room
    is on both bounds; which of these takes up what `action` frees goes round with `receiver`.
    """
    has_tie = False
    for later in range(action + 1, len(scratch.sides)):
        low, high = action_range(step, mode, later, scratch.best)
        u = scratch.best[len(step.shape) + later]
        scratch.sides[later] = int(u >= high) - int(u <= low)
        if high <= low:
            scratch.sides[later] = 1 if later >= receiver else -1
            has_tie |= later + 1 < len(scratch.sides)
    return has_tie
