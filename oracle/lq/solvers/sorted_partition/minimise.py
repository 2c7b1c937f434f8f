"""The global minimum of a stage's action value over the action, with no need for convexity.

Take a = 1, so that w = (1, r, v). Each piece of the continuation is a cell of the (r, v) plane, on
which the action value is one quadratic. A local minimum over v is a stationary point within a cell,
a kink between two cells, or a bound. Each of these is a line, and is a local minimum on an interval
of r that a few linear inequalities give. The value is the lower envelope of all these candidates.

Lines and inequalities are both linear forms in w. Two forms give the same crossing, to the last
bit, whichever is the line, so a candidate begins exactly where its neighbour ends.
"""

from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.sorted_partition.envelope import CANDIDATE_WIDTH, lower_envelope
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.solvers.sorted_partition.rounding import FEW_ROUNDINGS, total
from exactgym.oracle.lq.tolerances import CANCELLATION

Form: TypeAlias = tuple[float, float, float]
Interval: TypeAlias = tuple[float, float]
Point: TypeAlias = tuple[float, float, float, float, float]

_STATIONARY, _KINK, _BOUND = range(3)


def minimise(cost: Floats, constraints: Floats, move: Floats, later: Piecewise) -> Piecewise:
    """The least w @ cost @ w + later(move @ w) over the v with constraints @ w <= 0."""
    rows = np.empty((len(constraints) + 3, 3))
    rows[:-3], rows[-3] = constraints, -move[0]
    rows[-2] = _edge(move, later.edges[0], -1.0)
    rows[-1] = _edge(move, later.edges[-1], 1.0)
    _check_growth(cost, rows, move, later)
    bounds = np.count_nonzero(rows[:, 2])
    candidates = np.empty(((2 + bounds) * len(later.pieces), CANDIDATE_WIDTH))
    count = _local_minima(cost, rows, move, later.edges, later.pieces, candidates)
    return lower_envelope(candidates[:count], *_domain(rows))


def _check_growth(cost: Floats, rows: Floats, move: Floats, later: Piecewise) -> None:
    """A minimum is sure to exist only if the cost curves upwards wherever v has no bound."""
    for direction in (-1.0, 1.0):
        if (direction * rows[:, 2]).max() <= 0:
            p, q = direction * move[:, 2]
            cell = later.edges[1:-1].searchsorted(q / abs(p) if q else 0.0)
            if not _slope(cost, move, later.pieces[cell])[2] > CANCELLATION * np.abs(cost).max():
                raise DeclinedError


@innermost
def _local_minima(
    cost: Floats, rows: Floats, move: Floats, edges: Floats, pieces: Floats, out: Floats
) -> int:
    """Write the candidates to `out`, and count them."""
    count = 0
    slope = (0.0, 0.0, 0.0)
    for cell in range(len(pieces)):
        previous, slope = slope, _slope(cost, move, pieces[cell])
        below, above = _edge(move, edges[cell], -1.0), _edge(move, edges[cell + 1], 1.0)
        for kind in range(_BOUND + len(rows)):
            if kind == _STATIONARY:
                line, conditions = slope, (below, above, above)
                possible = slope[2] > 0
            elif kind == _KINK:
                line, rising = below, _times(below[2], slope)
                conditions = (rising, _times(-below[2], previous), rising)
                possible = cell > 0 and below[2] != 0
            else:
                line = _row(rows, kind - _BOUND)
                conditions = (below, above, _times(line[2], slope))
                possible = line[2] != 0
            if not possible:
                continue
            span = (-np.inf, np.inf)
            for condition in conditions:
                span = _narrow(span, line, condition)
            if span[0] < span[1]:
                span = _feasible(span, line, rows)
            if span[0] < span[1]:
                _write(out[count], span, line, cost, move, pieces[cell])
                count += 1
    return count


@innermost
def _domain(rows: Floats) -> Interval:
    """The r for which some v is feasible. Then one on a bound is, or else every v is."""
    low, high = np.inf, -np.inf
    for row in range(len(rows)):
        line = _row(rows, row) if rows[row, 2] != 0 else (0.0, 0.0, 1.0)
        span = _feasible((-np.inf, np.inf), line, rows)
        if span[0] < span[1]:
            low, high = min(low, span[0]), max(high, span[1])
    return low, high


@innermost
def _feasible(span: Interval, line: Form, rows: Floats) -> Interval:
    for row in range(len(rows)):
        span = _narrow(span, line, _row(rows, row))
    return span


@innermost
def _narrow(span: Interval, line: Form, condition: Form) -> Interval:
    """The part of `span` on which the point with line @ w = 0 has condition @ w <= 0."""
    sign = 1.0 if line[2] > 0 else -1.0
    constant = sign * total(condition[0] * line[2], -condition[2] * line[0], 0.0)
    rate = sign * total(condition[1] * line[2], -condition[2] * line[1], 0.0)
    if rate > 0:
        return span[0], min(span[1], -constant / rate)
    if rate < 0:
        return max(span[0], -constant / rate), span[1]
    return span if constant <= 0 else (np.inf, -np.inf)


@innermost
def _edge(move: Floats, ratio: float, side: float) -> Form:
    """side·(q − ratio·p), divided so as not to overflow. Zero for an infinite ratio."""
    if abs(ratio) == np.inf:
        return 0.0, 0.0, 0.0
    of_q = side / max(abs(ratio), 1.0)
    of_p = -ratio * of_q
    return (
        total(of_q * move[1, 0], of_p * move[0, 0], 0.0),
        total(of_q * move[1, 1], of_p * move[0, 1], 0.0),
        total(of_q * move[1, 2], of_p * move[0, 2], 0.0),
    )


@innermost
def _slope(cost: Floats, move: Floats, piece: Floats) -> Form:
    """Half the derivative of a cell's action value with respect to v."""
    of_p = total(piece[0] * move[0, 2], piece[1] / 2 * move[1, 2], 0.0)
    of_q = total(piece[2] * move[1, 2], piece[1] / 2 * move[0, 2], 0.0)
    return (
        total(cost[2, 0], of_p * move[0, 0], of_q * move[1, 0]),
        total(cost[2, 1], of_p * move[0, 1], of_q * move[1, 1]),
        total(cost[2, 2], of_p * move[0, 2], of_q * move[1, 2]),
    )


@innermost
def _write(
    out: Floats, span: Interval, line: Form, cost: Floats, move: Floats, piece: Floats
) -> None:
    """The candidate that follows `line` through a cell: its span, value and action."""
    k0, k1 = -line[0] / line[2], -line[1] / line[2]
    p0, p1 = total(move[0, 0], move[0, 2] * k0, 0.0), total(move[0, 1], move[0, 2] * k1, 0.0)
    q0, q1 = total(move[1, 0], move[1, 2] * k0, 0.0), total(move[1, 1], move[1, 2] * k1, 0.0)
    # With w = one + r·rate, the next point is (p, q) = (p0, q0) + r·(p1, q1).
    one, rate = (1.0, 0.0, k0, p0, q0), (0.0, 1.0, k1, p1, q1)
    out[0], out[1] = span
    out[2] = _bilinear(cost, piece, one, one)
    out[3] = _bilinear(cost, piece, one, rate) * 2
    out[4] = _bilinear(cost, piece, rate, rate)
    out[5], out[6] = k0, k1


@innermost
def _bilinear(cost: Floats, piece: Floats, left: Point, right: Point) -> float:
    """A cell's action value as a bilinear form in two points (a, b, v, p, q).

    A steep penalty makes the terms far larger than their sum, so only its last digit is settled.
    """
    result = size = 0.0
    for row in range(3):
        for column in range(3):
            term = cost[row, column] * left[row] * right[column]
            result, size = result + term, size + abs(term)
    mixed = (left[3] * right[4] + left[4] * right[3]) / 2
    for term in (piece[0] * left[3] * right[3], piece[1] * mixed, piece[2] * left[4] * right[4]):
        result, size = result + term, size + abs(term)
    return 0.0 if abs(result) < FEW_ROUNDINGS * size else result


@innermost
def _row(rows: Floats, row: int) -> Form:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@innermost
def _times(sign: float, form: Form) -> Form:
    """`form`, turned round if `sign` is negative."""
    return form if sign > 0 else (-form[0], -form[1], -form[2])
