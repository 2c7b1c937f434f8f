"""Solving stage programs by a dual active-set method, each from the last one's active set.

It keeps multipliers of the right sign, and brings in one broken constraint after another (Goldfarb
and Idnani). Adding one and dropping another is a single step, which keeps the equations regular
when the cost is only semidefinite; for a linear cost it is the dual simplex method. Bounds fix
their variable and cuts are looked at only once all else is met, so the equations stay small enough
to factorise afresh at every step.
"""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.cuts.algebra import dot, finer, largest
from exactgym.oracle.lq.solvers.cuts.certificate import plane_below, wall_around
from exactgym.oracle.lq.solvers.cuts.pool import fix_heights, highest_cut
from exactgym.oracle.lq.solvers.cuts.steps import (
    NONE,
    aim,
    approach,
    come_back,
    enter,
    leave,
    most_broken,
    polish,
    ratio_test,
    set_up_equations,
    turn,
)
from exactgym.oracle.lq.solvers.cuts.tables import (
    ACTIVE,
    AT_HIGH,
    AT_LOW,
    FAILED,
    FREE,
    INFEASIBLE,
    PARKED,
    RUNAWAY,
    SOLVED,
    WORK,
    Basis,
    Programs,
    Solved,
    in_mode,
)
from exactgym.oracle.lq.tolerances import CUT_DUAL, CUT_PRIMAL, FAR, FEASIBILITY

_WARM, _COLD, _ATTEMPTS = 0, 1, 4
"""After a warm and a cold start, further attempts shake their choices, which ends a cycle."""
_COARSER = 1e3
"""Each of those also gives up so much of the `fineness`, which may have taken rounding for real."""


@innermost
def solve_states(
    programs: Programs,
    modes: Ints,
    x: Floats,
    order: Ints,
    is_chained: bool,
    most_steps: int,
    b: Basis,
    out: Solved,
) -> int:
    """Solve the programs of the states in `order`. Returns the work done, in about nanoseconds.

    Unless `is_chained`, no answer depends on the other states, even where several are optimal.
    """
    n, last = programs.n_states, -1
    for item in order:
        p = in_mode(programs, modes[item])
        is_neighbour = is_same = last >= 0 and modes[last] == modes[item]
        for j in range(n):
            is_same = is_same and x[item, j] == b.z[j]
            b.z[j] = x[item, j]
        if is_same:
            out.status[item], out.values[item] = out.status[last], out.values[last]
            for j in range(n + 1):
                out.planes[item, j], out.walls[item, j] = out.planes[last, j], out.walls[last, j]
        else:
            is_linear = _prepare(p, b)
            fix_heights(p, b, not is_neighbour)
            is_warm = is_chained and is_neighbour and out.status[last] == SOLVED
            for attempt in range(_WARM if is_warm else _COLD, _ATTEMPTS):
                status = _attempt(p, b, attempt, is_linear, most_steps, out.walls[item])
                out.status[item] = status
                if status != FAILED:
                    break
            out.values[item] = plane_below(p, b, out.planes[item])
        for j in range(out.actions.shape[1]):
            out.actions[item, j] = min(max(b.z[n + j], p.low[n + j]), p.high[n + j])
        last = item
    return b.counts[WORK]


@inlined
def _prepare(p: Programs, b: Basis) -> bool:
    """Take in a new state. Returns whether the cost is linear in the action."""
    # A far bound stands in for a missing one, so that some multipliers have the right signs.
    far, is_linear = max(FAR, 100 * largest(b.z, p.n_states, 1.0)), True
    for j in range(p.n_states, len(b.z) - 2):
        b.low[j] = p.low[j] if p.low[j] > -np.inf else min(p.high[j], 0.0) - far
        b.high[j] = p.high[j] if p.high[j] < np.inf else max(p.low[j], 0.0) + far
        is_linear &= not p.is_quadratic[j]
    b.z[-1] = 1.0
    b.counts[WORK] += 100 + 6 * len(b.z)
    return is_linear


@inlined
def _attempt(
    p: Programs, b: Basis, attempt: int, is_linear: bool, most_steps: int, wall: Floats
) -> int:
    fineness = min(p.fineness * _COARSER ** max(attempt - _COLD, 0), 1.0)
    primal, dual = finer(CUT_PRIMAL, fineness), finer(CUT_DUAL, fineness)
    theta, status, leeway = len(b.z) - 2, FAILED, primal
    is_factorised, noise, dropped, held = attempt == _WARM, dual, NONE, FREE
    if attempt != _WARM:
        _start_cold(p, b)
    for step in range(most_steps):
        if not is_factorised and not set_up_equations(p, b, fineness):
            if dropped == NONE:
                break
            # A constraint that holds a flat direction has a fixed multiplier, so that was rounding.
            come_back(b, dropped, held)
            noise, dropped = 100 * noise, NONE
            continue
        is_factorised, scale = True, aim(p, b)
        if p.fineness < 1 and not is_linear:
            polish(p, b)
        give, reach = dual * scale, largest(b.z, theta, 1.0)
        if attempt != _WARM and step == 0:
            _prefer_bounds(p, b, give)
            continue
        leaving = dropped = approach(p, b, np.inf if is_linear else noise * scale)
        held = b.held[max(dropped, 0)]
        if leaving == NONE:
            shake = (attempt > _COLD) * (attempt + step * step)
            bound, label, broken = most_broken(p, b, leeway * reach, shake)
            if broken == 0:
                terms = abs(b.z[theta]) + scale * reach / p.linear[theta]
                cut = highest_cut(p, b, b.z[theta] + primal * terms)
                if cut < 0:
                    status = _ending(p, b, give)
                    if status == FAILED:
                        continue
                    break
                label, broken = -1 - cut, dot(b.rows, b.counts[ACTIVE], b.z)
            mending, count = turn(p, b, fineness)
            length = broken / mending if mending else np.inf
            spare = broken - leeway * reach if is_linear and not shake else 0.0
            leaving, length = ratio_test(p, b, count, length, give / 10, spare)
            if length == np.inf:  # The constraints contradict each other, or do by rounding.
                if NONE < label < 0:
                    break
                height = wall_around(p, b, bound == NONE, wall)
                if broken <= FEASIBILITY * reach * largest(wall, p.n_states, 1.0):
                    leeway = 1.5 * broken / reach
                    continue
                status = INFEASIBLE if height > 0 else FAILED
                break
            enter(p, b, bound, label, length)
        leave(b, leaving)
        is_factorised = False
    return status


@inlined
def _start_cold(p: Programs, b: Basis) -> None:
    """The curved actions are free, the flat ones are parked, and θ lies on one cut."""
    for j in range(p.n_states, len(b.z) - 2):
        b.held[j] = FREE if p.is_curved[j] else PARKED
        b.z[j] = min(max(0.0, b.low[j]), b.high[j])
    b.held[len(b.z) - 2], b.z[-2], b.counts[ACTIVE] = FREE, 0.0, 0
    b.labels[0], b.weights[0] = -1 - max(highest_cut(p, b, -np.inf), 0), p.linear[-2]
    b.counts[ACTIVE] = 1


@inlined
def _prefer_bounds(p: Programs, b: Basis, give: float) -> None:
    """Send each parked action to the bound that its slope points to."""
    for j in range(p.n_states, len(b.z) - 2):
        b.slopes[j] = b.change[j]
        if b.held[j] == PARKED and (abs(b.slopes[j]) > give or b.z[j] == p.low[j]):
            b.held[j] = AT_HIGH if b.slopes[j] < -give else AT_LOW


@inlined
def _ending(p: Programs, b: Basis, give: float) -> int:
    """What a point that breaks nothing amounts to. `FAILED` asks for more steps."""
    status = SOLVED
    for j in range(p.n_states, len(b.z) - 2):
        is_bound = b.held[j] == AT_LOW or b.held[j] == AT_HIGH
        if is_bound and b.z[j] != p.low[j] and b.z[j] != p.high[j]:
            if abs(b.slopes[j]) <= give:  # It gains nothing by being so far out.
                b.held[j], b.z[j], status = PARKED, min(max(0.0, b.low[j]), b.high[j]), FAILED
            elif status == SOLVED:
                status = RUNAWAY
    return status
