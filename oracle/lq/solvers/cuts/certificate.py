"""Turning multipliers into planes that are valid whether or not the multipliers are optimal.

With multipliers λ >= 0 whose share on the cuts adds up to one, the Lagrangian L(x, u) is convex, is
free of θ, and lies below the cost wherever the constraints are met. So its tangent plane at any
point, minimised over the box of u, lies below the program's value at every x. Without the cost, the
same minimum is at most zero at every feasible x.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.cuts.algebra import add_row, gradient, largest
from exactgym.oracle.lq.solvers.cuts.tables import ACTIVE, LOOSE, Basis, Programs
from exactgym.oracle.lq.tolerances import CUT_LEVEL, CUT_ROUNDING


@inlined
def plane_below(p: Programs, b: Basis, plane: Floats) -> float:
    """Set `plane`, and return its height at the state."""
    tangent, on_cuts = b.change, 0.0
    gradient(p.hessian, p.linear, p.is_quadratic, b.z, tangent)
    scale = largest(tangent, len(tangent) - 2, 0.0)
    for j in range(len(tangent) - 2):
        tangent[-1] -= b.z[j] * (tangent[j] - p.linear[j]) / 2
    for i in range(b.counts[ACTIVE]):
        if b.labels[i] < 0:
            on_cuts += b.weights[i]
            p.is_used[-1 - b.labels[i]] = True
    for i in range(b.counts[ACTIVE]):
        weight = b.weights[i] / on_cuts if b.labels[i] < 0 else b.weights[i]
        add_row(tangent, weight, b.rows, i, len(tangent))
        scale = max(scale, weight)
    return _least_over_box(tangent, b.z, p.low, p.high, scale, plane)


@inlined
def wall_around(p: Programs, b: Basis, is_row: bool, wall: Floats) -> float:
    """Set `wall` from a step that no multiplier stops, and return its height at the state."""
    ray, active, scale = b.change, b.counts[ACTIVE], 1.0
    for j in range(len(ray)):
        ray[j] = b.rows[active, j] if is_row else 0.0
    for i in range(active):
        weight = b.solution[b.counts[LOOSE] + i]
        if b.labels[i] >= 0 and weight > 0:
            add_row(ray, weight, b.rows, i, len(ray))
            scale = max(scale, weight)
    return _least_over_box(ray, b.z, p.low, p.high, scale, wall)


@innermost
def _least_over_box(
    tangent: Floats, z: Floats, low: Floats, high: Floats, scale: float, plane: Floats
) -> float:
    """Set `plane` to the least of tangent·z over u. `scale` is the size of the slopes' terms."""
    states = len(plane) - 1
    constant, terms = tangent[-1], abs(tangent[-1])
    for j in range(states, len(z) - 2):
        end = low[j] if tangent[j] > 0 else high[j]
        if np.isinf(end) and abs(tangent[j]) <= CUT_LEVEL * scale:
            end = z[j]
        constant += tangent[j] * end
        terms += abs(tangent[j] * end) + scale * abs(z[j])
    height = 0.0
    for j in range(states):
        plane[j] = tangent[j]
        height += tangent[j] * z[j]
        terms += scale * abs(z[j])
    plane[states] = constant - CUT_ROUNDING * terms
    if not np.isfinite(height + plane[states]):
        for j in range(states):
            plane[j] = 0.0
        plane[states], height = -np.inf, 0.0
    return height + plane[states]
