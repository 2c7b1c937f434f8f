"""The best value of one action, given the others."""

import math

from exactgym._support.compiled import innermost
from exactgym.baselines.grid.stage import GridStage, Scratch, action_range, try_move
from exactgym.baselines.tolerances import ACTION, GAIN, KINK

_GOLDEN = 0.381966
_FIRST_STEP = 0.02
"""The first step downhill, as a share of the feasible range."""
_MAX_STEPS = 40


@innermost
def line_search(
    step: GridStage, mode: int, action: int, value: float, scan: int, scratch: Scratch
) -> float:
    """Move one action to its best value: a scan, then Brent's parabolas and golden sections.

    x is the best point so far, w and v are the next best, and a minimum lies in [a, c].
    """
    at = len(step.shape) + action
    low, high = action_range(step, mode, action, scratch.best)
    is_smooth = step.is_quadratic or len(step.tables) == 0
    tolerance = (ACTION if is_smooth else KINK) * (high - low)
    x, fx = scratch.best[at], value
    if fx == math.inf:
        fx = try_move(step, mode, action, x, fx, scratch)
    if not high > low:
        return fx
    for index in range(scan):
        t = high if index == scan - 1 else low + (high - low) * index / (scan - 1)
        if t != x:
            ft = try_move(step, mode, action, t, fx, scratch)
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
        ft = try_move(step, mode, action, t, fx, scratch)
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
def leap(step: GridStage, mode: int, action: int, value: float, scratch: Scratch) -> float:
    """Move one action by half its range, a quarter and so on, either way; keep what gains."""
    low, high = action_range(step, mode, action, scratch.best)
    length = high - low
    for _ in range(step.leaps if high > low else 0):
        length /= 2
        x = scratch.best[len(step.shape) + action]
        for t in (x + length, x - length):
            if low <= t <= high:
                value = min(value, try_move(step, mode, action, t, value, scratch))
    return value


@innermost
def _vertex(x: float, w: float, v: float, fx: float, fw: float, fv: float) -> tuple[float, float]:
    """Where the parabola through three points is lowest, and how far below `fx` that is."""
    slope = (fw - fx) / (w - x)
    bend = ((fv - fx) / (v - x) - slope) / (v - w)
    if not bend > 0:
        return math.copysign(math.inf, -slope), math.inf
    t = (x + w - slope / bend) / 2
    return t, bend * (t - x) ** 2
