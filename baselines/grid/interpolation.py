"""Reading a table of values between its nodes and beyond them.

A place is given in cells: node i of an axis stands at i. Tables are flat, in C order.
"""

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.baselines.tolerances import ON_NODE


@innermost
def interpolate(
    table: Floats,
    guide: Floats,
    shape: Ints,
    place: Floats,
    is_quadratic: bool,
    weights: Floats,
    corners: Ints,
) -> float:
    """The multilinear interpolant, with each axis's curvature added if `is_quadratic`.

    A quadratic's cross terms are multilinear, so inside the grid the sum reproduces any quadratic.

    Outside, each axis continues from the nearest point of the grid, but the value rises at least
    as the quadratic `guide` does. Without that floor, an edge that is a little too low makes
    leaving the grid look cheap, which lowers the edge again, stage after stage.

    `weights` and `corners` are scratch.
    """
    count, first, nearest, stride = 1, 0, 0, 1
    weights[0], corners[0] = 1.0, 0
    is_outside = False
    for axis in range(len(shape) - 1, -1, -1):
        cell, part = _locate(place[axis], shape[axis])
        node = cell + (part > 0.5)
        is_outside |= not -ON_NODE <= part <= 1 + ON_NODE
        nearest += node * stride
        if ON_NODE < part < 1 - ON_NODE:  # On a node, the axis adds no corners.
            first += cell * stride
            for corner in range(count):
                corners[count + corner] = corners[corner] + stride
                weights[count + corner] = weights[corner] * part
                weights[corner] *= 1 - part
            count *= 2
        else:
            first += node * stride
        stride *= shape[axis]
    value = _weighted(table, first, count, weights, corners)
    if not (is_quadratic or is_outside):
        return value

    at_edge, rise, stride = value, 0.0, 1
    for axis in range(len(shape) - 1, -1, -1):
        cell, part = _locate(place[axis], shape[axis])
        beyond = max(-part, part - 1)
        if abs(beyond) > ON_NODE:
            bend = 0.0
            if is_quadratic and shape[axis] > 2:
                origin = nearest - (cell + (part > 0.5)) * stride
                bend = _bend(table, origin, stride, cell, shape[axis])
            if beyond < 0:
                value -= bend * part * (1 - part) / 2
            else:
                inward = first + (stride if part < 0 else -stride)
                slope = at_edge - _weighted(table, inward, count, weights, corners) + bend / 2
                rise += beyond * (slope + max(bend, 0.0) * beyond / 2)
        stride *= shape[axis]
    return value + max(rise, _rise(guide, shape, place)) if is_outside else value


@innermost
def _rise(guide: Floats, shape: Ints, place: Floats) -> float:
    """A quadratic in (place, 1), less its value at the nearest point of the grid."""
    rise = 0.0
    for i in range(len(shape)):
        slope = 2 * guide[i, -1]
        for j in range(len(shape)):
            slope += guide[i, j] * (place[j] + min(max(place[j], 0.0), shape[j] - 1.0))
        rise += slope * (place[i] - min(max(place[i], 0.0), shape[i] - 1.0))
    return rise


@innermost
def _locate(place: float, points: int) -> tuple[int, float]:
    """The nearest cell, and the place from its left node. Even a NaN gets a cell of the grid."""
    cell = int(min(place, points - 2.0)) if place > 0 else 0
    return cell, place - cell


@innermost
def _weighted(table: Floats, first: int, count: int, weights: Floats, corners: Ints) -> float:
    total = 0.0
    for corner in range(count):
        total += weights[corner] * table[first + corners[corner]]
    return total


@innermost
def _bend(table: Floats, origin: int, stride: int, cell: int, points: int) -> float:
    """The harmonic mean of the two second differences nearest to a cell (van Leer's limiter).

    It stays near the smaller, so a kink in one cell does not dent its neighbours.
    """
    at = origin + max(min(cell - 1, points - 4), 0) * stride
    left = table[at] - 2 * table[at + stride] + table[at + 2 * stride]
    if points == 3:
        return left
    right = table[at + stride] - 2 * table[at + 2 * stride] + table[at + 3 * stride]
    return 2 * left * right / (left + right) if left * right > 0 else 0.0
