"""One stage as the kernels see it, and the cost-to-go of an action in it.

Here z = (s, u, 1), for the coordinates s along the grid's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.baselines.grid.interpolation import interpolate


class GridStage(NamedTuple):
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
    leaps: int
    """How often `leap` halves its length. Finer tables have finer ripples."""
    is_quadratic: bool
    follows_ridges: bool
    pieces: Floats = np.zeros((0,) * 4)
    """[mode, term, piece, z], and whether each term is squared: the cost's `Kinks`."""
    squared: Bools = np.zeros(0, dtype=np.bool_)


class Scratch(NamedTuple):
    """A search's working arrays. The first three are values of z."""

    best: Floats
    trial: Floats
    kept: Floats
    sides: Ints
    """[action]: -1 or 1 if it is to stay on its lower or upper bound while another moves."""
    place: Floats
    weights: Floats
    corners: Ints


@innermost
def try_move(
    step: GridStage, mode: int, action: int, t: float, least: float, scratch: Scratch
) -> float:
    """The cost-to-go with one action moved to `t`. The move is kept if that is below `least`."""
    axes, best, z = len(step.shape), scratch.best, scratch.trial
    for other in range(len(scratch.sides)):
        u = t if other == action else best[axes + other]
        if other > action:
            low, high = action_range(step, mode, other, z)
            side = scratch.sides[other]
            u = min(max(u, low), high) if side == 0 else (high if side > 0 else low)
        z[axes + other] = u
    value = _cost_to_go(step, mode, scratch)
    if value < least:
        for index in range(axes, len(z)):
            best[index] = z[index]
    return value


@innermost
def _kink_cost(pieces: Floats, squared: Bools, z: Floats) -> float:
    """The sum of the maxima of `pieces` [term, piece, z] at one z, some of them `squared`."""
    cost = 0.0
    for term in range(len(squared)):
        largest = -np.inf
        for piece in range(pieces.shape[1]):
            value = 0.0
            for column in range(pieces.shape[2]):
                value += pieces[term, piece, column] * z[column]
            largest = max(largest, value)
        cost += largest * largest if squared[term] else largest
    return cost


@inlined
def _cost_to_go(step: GridStage, mode: int, scratch: Scratch) -> float:
    """The stage's cost at `scratch.trial`, and the mean of the next value."""
    z, value = scratch.trial, 0.0
    for i in range(len(z)):
        row = step.costs[mode, i, i] * z[i] / 2
        for j in range(i):
            row += step.costs[mode, i, j] * z[j]
        value += 2 * row * z[i]
    if len(step.squared):
        value += _kink_cost(step.pieces[mode], step.squared, z)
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
def action_range(step: GridStage, mode: int, action: int, z: Floats) -> tuple[float, float]:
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
