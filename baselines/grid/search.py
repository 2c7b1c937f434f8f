"""The best action at a state, given tables of the next stage's value. All of it is compiled.

Here z = (s, u, 1), for the coordinates s along the grid's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from exactgym.baselines.grid.interpolation import interpolate
from exactgym.baselines.tolerances import ACTION, GAIN, KINK, SWEEP
from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import inlined, innermost, kernel

_GOLDEN = 0.381966
_FIRST_STEP = 0.02
"""A line search's first step downhill, as a share of the feasible range."""
_MAX_STEPS = 40
_MAX_SWEEPS = 60


class Step(NamedTuple):
    """One stage, by mode. Branches that move the state alike are one group, with one table."""

    costs: Floats
    """[mode, z, z]"""
    bounds: Floats
    """[mode, action, row, lower or upper, z]"""
    meeting: Floats
    """[mode, action]: where bounds that cross meet, from 0 at the lower to 1 at the upper."""
    chances: Floats
    """[mode, group]"""
    maps: Floats
    """[mode, group, axis, z]: the next place, in cells."""
    which: Ints
    """[mode, group]: the table."""
    tables: Floats
    """[table, node]: the next value, averaged over the next mode."""
    guides: Floats
    """[table, (place, 1), (place, 1)]: see `interpolate`."""
    shape: Ints
    scan: int
    """How many evenly spaced actions are tried before the line search."""
    is_quadratic: bool


class _Scratch(NamedTuple):
    best: Floats
    trial: Floats
    sides: Ints
    place: Floats
    weights: Floats
    corners: Ints


@kernel
def minimise(step: Step, modes: Ints, points: Floats, run: int, values: Floats, u: Floats) -> None:
    """Fill in the least cost-to-go and its action at each of `points` [N, axes].

    In each `run` of consecutive points, a search begins where the one before ended.
    """
    axes, actions, width = len(step.shape), u.shape[1], step.costs.shape[1]
    scratch = _Scratch(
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
    step: Step, modes: Ints, points: Floats, run: int, values: Floats, u: Floats, scratch: _Scratch
) -> None:
    axes, actions, best = len(step.shape), u.shape[1], scratch.best
    for row in range(len(points)):
        for axis in range(axes):
            best[axis] = scratch.trial[axis] = points[row, axis]
        for action in range(actions):
            if row % run == 0:
                best[axes + action] = 0.0
            low, high = _range(step, modes[row], action, best)
            best[axes + action] = min(max(best[axes + action], low), high)
        values[row] = _descend(step, modes[row], scratch)
        for action in range(actions):
            u[row, action] = best[axes + action]


@inlined
def _descend(step: Step, mode: int, scratch: _Scratch) -> float:
    """Improve `scratch.best` one action at a time, until a sweep over them all gains nothing."""
    actions = len(scratch.sides)
    value, idle = math.inf, 0
    for sweep in range(_MAX_SWEEPS):
        before, has_tie = value, False
        for action in range(actions):
            has_tie |= _mark_sides(step, mode, action, sweep % actions, scratch)
            value = _line_search(step, mode, action, value, step.scan * (sweep == 0), scratch)
        idle = 0 if before - value > SWEEP * abs(value) else idle + 1
        if actions == 1 or idle >= (actions if has_tie else 1):
            break
    return value


@inlined
def _mark_sides(step: Step, mode: int, action: int, receiver: int, scratch: _Scratch) -> bool:
    """Note which later actions are on a bound. They stay on it while `action` moves.

    So the search can slide along a constraint that ties several actions. An action with no room
    is on both bounds; which of these takes up what `action` frees goes round with `receiver`.
    """
    has_tie = False
    for later in range(action + 1, len(scratch.sides)):
        low, high = _range(step, mode, later, scratch.best)
        u = scratch.best[len(step.shape) + later]
        scratch.sides[later] = int(u >= high) - int(u <= low)
        if high <= low:
            scratch.sides[later] = 1 if later >= receiver else -1
            has_tie |= later + 1 < len(scratch.sides)
    return has_tie


@inlined
def _line_search(
    step: Step, mode: int, action: int, value: float, scan: int, scratch: _Scratch
) -> float:
    """Move one action to its best value: a scan, then Brent's parabolas and golden sections.

    x is the best point so far, w and v are the next best, and a minimum lies in [a, c].
    """
    at = len(step.shape) + action
    low, high = _range(step, mode, action, scratch.best)
    is_smooth = step.is_quadratic or len(step.tables) == 0
    tolerance = (ACTION if is_smooth else KINK) * (high - low)
    x, fx = scratch.best[at], value
    if fx == math.inf:
        fx = _try(step, mode, action, x, fx, scratch)
    if not high > low:
        return fx
    for index in range(scan):
        t = high if index == scan - 1 else low + (high - low) * index / (scan - 1)
        if t != x:
            ft = _try(step, mode, action, t, fx, scratch)
            if ft < fx:
                x, fx = t, ft

    a, c, w, v, fw, fv = low, high, x, x, math.inf, math.inf
    last_move = move = math.inf
    for count in range(_MAX_STEPS):
        longer = c - x if c - x > x - a else a - x
        if abs(longer) <= 2 * tolerance:
            break
        if count < 2:  # A tiny step finds the way down, and the next one takes it.
            length = tolerance if count == 0 else _FIRST_STEP * (high - low)
            t = x + math.copysign(min(length, abs(longer)), longer)
        else:
            t, gain = _vertex(x, w, v, fx, fw, fv)
            if gain <= GAIN * abs(fx) or abs(t - x) < tolerance:
                break
            t = min(max(t, a), c)
            is_new = a < t < c or (t in (low, high) and t not in (x, w, v))
            if not (is_new and abs(t - x) < last_move / 2):
                t = x + _GOLDEN * longer
            last_move, move = move, abs(t - x)
        ft = _try(step, mode, action, t, fx, scratch)
        if ft < fx:
            a, c = (x, c) if t > x else (a, x)
            x, w, v, fx, fw, fv = t, x, w, ft, fx, fw
        else:
            a, c = (a, t) if t > x else (t, c)
            if ft < fw:
                w, v, fw, fv = t, w, ft, fw
            elif ft < fv:
                v, fv = t, ft
    return fx


@innermost
def _vertex(x: float, w: float, v: float, fx: float, fw: float, fv: float) -> tuple[float, float]:
    """Where the parabola through three points is lowest, and how far below `fx` that is."""
    slope = (fw - fx) / (w - x)
    bend = ((fv - fx) / (v - x) - slope) / (v - w)
    if not bend > 0:
        return math.copysign(math.inf, -slope), math.inf
    t = (x + w - slope / bend) / 2
    return t, bend * (t - x) ** 2


@innermost
def _try(step: Step, mode: int, action: int, t: float, least: float, scratch: _Scratch) -> float:
    """The cost-to-go with one action moved to `t`. The move is kept if that is below `least`."""
    axes, best, z = len(step.shape), scratch.best, scratch.trial
    for other in range(len(scratch.sides)):
        u = t if other == action else best[axes + other]
        if other > action:
            low, high = _range(step, mode, other, z)
            side = scratch.sides[other]
            u = min(max(u, low), high) if side == 0 else (high if side > 0 else low)
        z[axes + other] = u
    value = _cost_to_go(step, mode, scratch)
    if value < least:
        for index in range(axes, len(z)):
            best[index] = z[index]
    return value


@inlined
def _cost_to_go(step: Step, mode: int, scratch: _Scratch) -> float:
    """The stage's cost at `scratch.trial`, and the mean of the next value."""
    z, value = scratch.trial, 0.0
    for i in range(len(z)):
        row = step.costs[mode, i, i] * z[i] / 2
        for j in range(i):
            row += step.costs[mode, i, j] * z[j]
        value += 2 * row * z[i]
    for group in range(step.chances.shape[1]):
        if step.chances[mode, group] > 0:
            for axis in range(len(step.shape)):
                place = 0.0
                for j in range(len(z)):
                    place += step.maps[mode, group, axis, j] * z[j]
                scratch.place[axis] = place
            value += step.chances[mode, group] * interpolate(
                step.tables[step.which[mode, group]],
                step.guides[step.which[mode, group]],
                step.shape,
                scratch.place,
                step.is_quadratic,
                scratch.weights,
                scratch.corners,
            )
    return value


@innermost
def _range(step: Step, mode: int, action: int, z: Floats) -> tuple[float, float]:
    """An action's bounds, given those before it.

    At an infeasible node they cross, and are made to meet. So the table has no gap,
    and is continuous across the edge of the feasible set.
    """
    low, high = -math.inf, math.inf
    for row in range(step.bounds.shape[2]):
        lower, upper = step.bounds[mode, action, row, 0, -1], step.bounds[mode, action, row, 1, -1]
        for j in range(len(step.shape) + action):
            lower += step.bounds[mode, action, row, 0, j] * z[j]
            upper += step.bounds[mode, action, row, 1, j] * z[j]
        low, high = max(low, lower), min(high, upper)
    if low > high:
        low = high = low + step.meeting[mode, action] * (high - low)
    return low, high
