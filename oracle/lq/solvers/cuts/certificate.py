"""Turning multipliers into planes that are valid whether or not the multipliers are optimal.

With multipliers λ >= 0 whose share on the cuts adds up to one, the Lagrangian L(x, u) is convex, is
free of θ, and lies below the cost wherever the constraints are met. So its tangent plane at any
point, minimised over the box of u, lies below the program's value at every x. Without the cost, the
same minimum is at most zero at every feasible x.

Where an action has no bound, that minimum exists only if the slope towards it is zero. So a slope
is judged beside the terms that it is the sum of, and never beside another action's cost. One that
is more than their rounding lowers the plane, as if over 1e5 times the problem's usual sizes, or
leaves none.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import inlined
from exactgym.oracle.lq.solvers.cuts.algebra import finer, gradient, largest
from exactgym.oracle.lq.solvers.cuts.tables import ACTIVE, LOOSE, Basis, Programs
from exactgym.oracle.lq.tolerances import CUT_DUAL, CUT_ROUNDING, FAR, LAST_DIGITS


@inlined
def plane_below(p: Programs, b: Basis, plane: Floats) -> float:
    """Set `plane`, and return its height at the state."""
    tangent, on_cuts = b.change, 0.0
    gradient(p.hessian, p.linear, p.is_quadratic, b.z, tangent)
    for j in range(len(tangent)):
        b.sizes[j] = abs(p.linear[j])
    for j in range(len(tangent) - 2):
        if p.is_quadratic[j]:
            tangent[-1] -= b.z[j] * (tangent[j] - p.linear[j]) / 2
            for k in range(len(tangent)):
                b.sizes[k] += abs(b.z[j] * p.hessian[j, k])
    for i in range(b.counts[ACTIVE]):
        if b.labels[i] < 0:
            on_cuts += b.weights[i] / p.linear[-2]
            p.is_used[-1 - b.labels[i]] = True
    for i in range(b.counts[ACTIVE]):
        _add(b, i, b.weights[i] / on_cuts if b.labels[i] < 0 else b.weights[i])
    return _least_over_box(p, b, p.linear[-2], plane)


@inlined
def wall_around(p: Programs, b: Basis, is_row: bool, wall: Floats) -> float:
    """Set `wall` from a step that no multiplier stops, and return its height at the state."""
    for j in range(len(b.z)):
        b.change[j] = b.sizes[j] = 0.0
    if is_row:
        _add(b, b.counts[ACTIVE], 1.0)
    for i in range(b.counts[ACTIVE]):
        weight = b.solution[b.counts[LOOSE] + i]
        if b.labels[i] >= 0 and weight > 0:
            _add(b, i, weight)
    return _least_over_box(p, b, 1.0, wall)


@inlined
def _add(b: Basis, row: int, weight: float) -> None:
    for j in range(len(b.z)):
        term = weight * b.rows[row, j]
        b.change[j] += term
        b.sizes[j] += abs(term)


@inlined
def _least_over_box(p: Programs, b: Basis, unit: float, plane: Floats) -> float:
    """Set `plane` to the least of change·z over u, less all that rounding may have added."""
    tangent, z, states = b.change, b.z, len(plane) - 1
    reach = largest(z, len(z) - 2, 1.0)
    unresolved = 10 * finer(CUT_DUAL, p.fineness) * largest(b.sizes, len(z) - 2, unit)
    constant, terms = tangent[-1], b.sizes[-1]
    for j in range(states, len(z) - 2):
        slope, is_level = tangent[j], abs(tangent[j]) <= LAST_DIGITS * b.sizes[j]
        end = p.low[j] if slope > 0 else p.high[j]
        if np.isinf(end) and is_level:
            end = z[j] - np.sign(slope) * reach
        elif np.isinf(end) and abs(slope) <= unresolved:
            end = z[j] - np.sign(slope) * FAR * reach
        constant += slope * end
        terms += b.sizes[j] * (abs(end) + is_level * reach)
    height = 0.0
    for j in range(states):
        plane[j] = tangent[j]
        height += tangent[j] * z[j]
        terms += b.sizes[j] * reach
    plane[states] = constant - CUT_ROUNDING * terms
    if not np.isfinite(height + plane[states]):
        for j in range(states):
            plane[j] = 0.0
        plane[states], height = -np.inf, 0.0
    return height + plane[states]
