"""The compiled loops that find each state's cell, and its value and action there.

A row has so few entries that the loop over them would cost more than its products. So the loops
take four rows or four states at a time, and repeat the last where fewer are left. Indices are
unsigned, which saves numba's test for a negative one.
"""

from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.tolerances import FEASIBILITY, SEAM, SETTLED

INFEASIBLE, NOWHERE = -1, -2

_Four: TypeAlias = tuple[float, float, float, float]
_BLOCK = 256


@inlined
def _dots(rows: Floats, first: int, last: int, x: Floats, state: int) -> _Four:
    """rows[first : first + 4] @ (x[state], 1)."""
    a, b = np.uint64(first), np.uint64(min(first + 1, last))
    c, d = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
    m, at = np.uint64(x.shape[1]), np.uint64(state)
    one, two, three, four = rows[a, m], rows[b, m], rows[c, m], rows[d, m]
    for k in range(m):
        entry = x[at, k]
        one, two = one + rows[a, k] * entry, two + rows[b, k] * entry
        three, four = three + rows[c, k] * entry, four + rows[d, k] * entry
    return one, two, three, four


@inlined
def _outside(rows: Floats, first: int, count: int, x: Floats, state: int, enough: float) -> float:
    """By how much a state breaks the worst of some rows, or one that it breaks by `enough`."""
    worst, row, last = 0.0, first, first + count - 1
    while row <= last and worst <= enough:
        one, two, three, four = _dots(rows, row, last, x, state)
        worst, row = max(worst, max(max(one, two), max(three, four))), row + 4
    return worst


@inlined
def _squares(rows: Floats, first: int, count: int, x: Floats, state: int) -> float:
    total, row, last = 0.0, first, first + count - 1
    while row <= last:
        one, two, three, four = _dots(rows, row, last, x, state)
        total += one * one + (two * two if row < last else 0.0)
        third = three * three if row + 1 < last else 0.0
        total += third + (four * four if row + 2 < last else 0.0)
        row += 4
    return total


@inlined
def _next(below: Ints, node: np.uint64, side: float) -> np.int64:
    return below[node] + (side > 0) if below[node] else np.int64(node)


@innermost
def descend(x: Floats, planes: Floats, below: Ints, nodes: Ints) -> None:
    """Take each state to its leaf. Going level by level keeps the processor busy with several."""
    m = np.uint64(x.shape[1])
    for first in range(0, len(x), _BLOCK):
        moving, last = True, min(first + _BLOCK, len(x)) - 1
        while moving:
            moving = False
            for state in range(first, last + 1, 4):
                s, t = np.uint64(state), np.uint64(min(state + 1, last))
                u, v = np.uint64(min(state + 2, last)), np.uint64(min(state + 3, last))
                a, b = np.uint64(nodes[s]), np.uint64(nodes[t])
                c, d = np.uint64(nodes[u]), np.uint64(nodes[v])
                if below[a] | below[b] | below[c] | below[d]:
                    one, two, three, four = planes[a, m], planes[b, m], planes[c, m], planes[d, m]
                    for k in range(m):
                        one, two = one + planes[a, k] * x[s, k], two + planes[b, k] * x[t, k]
                        three, four = three + planes[c, k] * x[u, k], four + planes[d, k] * x[v, k]
                    nodes[s], nodes[t] = _next(below, a, one), _next(below, b, two)
                    nodes[u], nodes[v] = _next(below, c, three), _next(below, d, four)
                    moving = True


@innermost
def locate(
    x: Floats, constraints: Floats, rows: Floats, width: int, begins: Ints, members: Ints, at: Ints
) -> None:
    """Replace each state's leaf in `at` by its cell, whose rows are `width` of `rows`."""
    for state in range(len(x)):
        size = 1.0
        for k in range(x.shape[1]):
            size = max(size, abs(x[state, k]))
        leaf, at[state] = at[state], INFEASIBLE
        if _outside(constraints, 0, len(constraints), x, state, np.inf) > FEASIBILITY * size:
            continue
        for place in range(begins[leaf], begins[leaf + 1]):
            outside = _outside(rows, members[place] * width, width, x, state, SETTLED * size)
            if outside <= SETTLED * size:
                at[state] = members[place]
                break
        else:  # The state is in a seam between regions, or just outside them all.
            at[state], distance = NOWHERE, SEAM * size
            for cell in range(len(rows) // width):
                outside = _outside(rows, cell * width, width, x, state, distance)
                if outside < distance:
                    at[state], distance = cell, outside


@innermost
def values(x: Floats, roots: Floats, plus: int, minus: int, cells: Ints, found: Floats) -> None:
    """Only the first `plus` rows of P and the first `minus` of N are not zero."""
    n = x.shape[1] + 1
    for state in range(len(x)):
        found[state], first = np.inf, 2 * n * cells[state]
        if first >= 0:
            positive = _squares(roots, first, plus, x, state)
            found[state] = positive - _squares(roots, first + n, minus, x, state)


@innermost
def actions(x: Floats, policies: Floats, cells: Ints, found: Floats) -> None:
    p = found.shape[1]
    for state in range(len(x)):
        for first in range(0, p, 4):
            row, last = p * cells[state] + first, p * cells[state] + p - 1
            four = np.nan, np.nan, np.nan, np.nan
            if row >= 0:
                four = _dots(policies, row, last, x, state)
            for action in range(first, min(first + 4, p)):
                found[state, action] = four[action - first]
