"""The steps of the dual active-set method. Each is pasted into the loop in `active_set.py`."""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.cuts.algebra import (
    add_row,
    dot,
    factorise,
    finer,
    gradient,
    largest,
    substitute,
)
from exactgym.oracle.lq.solvers.cuts.tables import (
    ACTIVE,
    AT_HIGH,
    AT_LOW,
    FREE,
    LOOSE,
    PARKED,
    WORK,
    Basis,
    Programs,
)
from exactgym.oracle.lq.tolerances import CUT_PIVOT, LAST_DIGITS, LEVEL

NONE = -(2**62)


@inlined
def set_up_equations(p: Programs, b: Basis, fineness: float) -> bool:
    """Factorise the optimality conditions of the active set. Returns whether they are regular."""
    loose, active = 0, b.counts[ACTIVE]
    for j in range(p.n_states, len(b.z) - 1):
        b.free[loose] = j
        loose += b.held[j] == FREE
    size = loose + active
    for row in range(size):
        for column in range(size):
            b.equations[row, column] = 0.0
    for a in range(loose):
        entry = np.uint64(b.free[a])
        if p.is_quadratic[entry]:
            for other in range(loose):
                b.equations[a, other] = p.hessian[entry, np.uint64(b.free[other])]
        for i in range(active):
            b.equations[a, loose + i] = b.equations[loose + i, a] = b.rows[i, entry]
    b.counts[LOOSE] = loose
    b.counts[WORK] += size * size * (size + 16) // 12
    # With curvature, the pivot of two gentle cuts is the square of their tiny difference.
    return active <= loose and factorise(b.equations, b.swaps, size, LAST_DIGITS * fineness**3)


@inlined
def aim(p: Programs, b: Basis) -> float:
    """Find the point and multipliers that make the active constraints tight. Returns their size."""
    loose, active, width = b.counts[LOOSE], b.counts[ACTIVE], len(b.z)
    for j in range(p.n_states, width - 1):
        if b.held[j] != PARKED:
            b.z[j] = 0.0 if b.held[j] == FREE else b.low[j] if b.held[j] == AT_LOW else b.high[j]
    gradient(p.hessian, p.linear, p.is_quadratic, b.z, b.change)
    for a in range(loose):
        b.solution[a] = -b.change[b.free[a]]
    for i in range(active):
        b.solution[loose + i] = -dot(b.rows, i, b.z)
    substitute(b.equations, b.swaps, loose + active, b.solution)
    for a in range(loose):
        b.z[b.free[a]] = b.solution[a]
        if p.is_quadratic[b.free[a]]:
            add_row(b.change, b.solution[a], p.hessian, b.free[a], width)
    scale = largest(b.change, width - 2, 0.0)
    for i in range(active):
        add_row(b.change, b.solution[loose + i], b.rows, i, width)
        scale = max(scale, abs(b.solution[loose + i]))
    b.counts[WORK] += 100 + 2 * (loose + active) ** 2 + width * (8 + active + p.n_rows // 2)
    return scale


@inlined
def polish(p: Programs, b: Basis) -> None:
    """Take out of `aim`'s point the rounding that a huge multiplier leaves in a curved action."""
    loose, active, width, errors = b.counts[LOOSE], b.counts[ACTIVE], len(b.z), b.rates
    for a in range(loose + active):
        errors[a] = -b.change[b.free[a]] if a < loose else -dot(b.rows, a - loose, b.z)
    substitute(b.equations, b.swaps, loose + active, errors)
    for a in range(loose):
        b.z[b.free[a]] += errors[a]
        add_row(b.change, errors[a], p.hessian, b.free[a], width)
    for i in range(active):
        b.solution[loose + i] += errors[loose + i]
        add_row(b.change, errors[loose + i], b.rows, i, width)
    b.counts[WORK] += 2 * (loose + active) ** 2 + width * (loose + active)


@inlined
def approach(p: Programs, b: Basis, give: float) -> int:
    """Move the multipliers towards their aim. Returns the one that reaches zero first, if any."""
    leaving, share, loose = NONE, 1.0, b.counts[LOOSE]
    for i in range(b.counts[ACTIVE]):
        target = b.solution[loose + i]
        if target < -give and b.weights[i] < share * (b.weights[i] - target):
            leaving, share = -1 - i, b.weights[i] / (b.weights[i] - target)
    for j in range(p.n_states, len(b.z) - 2):
        if abs(b.change[j]) > give and b.held[j] != FREE and b.low[j] < b.high[j]:
            wants_up = b.change[j] < 0
            if b.held[j] == PARKED or wants_up == (b.held[j] == AT_LOW):
                left = max(b.slopes[j] if wants_up else -b.slopes[j], 0.0)
                if left < share * (left + abs(b.change[j])):
                    leaving, share = j, left / (left + abs(b.change[j]))
    for i in range(b.counts[ACTIVE]):
        b.weights[i] = max((1 - share) * b.weights[i] + share * b.solution[loose + i], 0.0)
    for j in range(p.n_states, len(b.z) - 2):
        b.slopes[j] = (1 - share) * b.slopes[j] + share * b.change[j]
    return leaving


@inlined
def most_broken(p: Programs, b: Basis, allowed: float, shake: int) -> tuple[int, int, float]:
    """The entry of z whose bound is broken most, or else the row, and by how much.

    It becomes the entering row. With a `shake`, the choice among the broken ones is random.
    """
    bound, label, broken, worst = NONE, NONE, 0.0, 0.0
    for a in range(b.counts[LOOSE] - 1):
        j = b.free[a]
        excess = max(b.low[j] - b.z[j], b.z[j] - b.high[j])
        if excess > allowed and excess * (1 + shake * (j + 7) % 97) > worst:
            bound, broken, worst = j, excess, excess * (1 + shake * (j + 7) % 97)
    for r in range(p.n_rows):
        excess = dot(p.rows, r, b.z)
        if excess > allowed and excess * (1 + shake * (r + 3) % 89) > worst:
            bound, label, broken, worst = NONE, r, excess, excess * (1 + shake * (r + 3) % 89)
    place = b.counts[ACTIVE]
    if label != NONE:
        for j in range(len(b.z)):
            b.rows[place, j] = p.rows[label, j]
    elif bound != NONE:
        for j in range(len(b.z)):
            b.rows[place, j] = 0.0
        b.rows[place, bound] = 1.0 if b.z[bound] > b.high[bound] else -1.0
    return bound, label, broken


@inlined
def turn(p: Programs, b: Basis, fineness: float) -> tuple[float, int]:
    """Find how all changes as the entering row's multiplier grows.

    Returns how fast that mends the row, and how many multipliers it takes towards zero.
    """
    loose, active, width = b.counts[LOOSE], b.counts[ACTIVE], len(b.z)
    for a in range(loose + active):
        b.solution[a] = -b.rows[active, b.free[a]] if a < loose else 0.0
    substitute(b.equations, b.swaps, loose + active, b.solution)
    for j in range(width):
        b.change[j] = b.rows[active, j]
    fastest = largest(b.change[p.n_states :], width - p.n_states - 1, 0.0)
    for i in range(active):
        add_row(b.change, b.solution[loose + i], b.rows, i, width)
        fastest = max(fastest, abs(b.solution[loose + i]))
    mending, pull = 0.0, 0.0
    if loose > active:
        for a in range(loose):
            pull = max(pull, abs(b.change[b.free[a]]))
            mending -= b.rows[active, b.free[a]] * b.solution[a]
    if pull > finer(LEVEL, fineness) * fastest and mending > 0:
        for a in range(loose):
            if p.is_quadratic[b.free[a]]:
                add_row(b.change, b.solution[a], p.hessian, b.free[a], width)
    else:  # The row depends on the active ones, so the point cannot move.
        mending = 0.0
    count, least = 0, finer(CUT_PIVOT, fineness) * fastest
    for i in range(active):
        b.blockers[count], b.slacks[count] = -1 - i, b.weights[i]
        b.rates[count] = -b.solution[loose + i]
        count += b.rates[count] > least
    for j in range(p.n_states, width - 2):
        sign = 1.0 if b.held[j] == AT_LOW else -1.0
        b.blockers[count], b.slacks[count] = j, max(sign * b.slopes[j], 0.0)
        b.rates[count] = abs(b.change[j]) if b.held[j] == PARKED else -sign * b.change[j]
        count += (b.held[j] != FREE) & (b.low[j] < b.high[j]) & (b.rates[count] > least)
    return mending, count


@inlined
def ratio_test(
    p: Programs, b: Basis, count: int, length: float, give: float, spare: float
) -> tuple[int, float]:
    """What leaves, if anything does within `length`, and how long the step is.

    With a linear cost, an action may cross to its other bound and let the step go on, as long as
    that mends less of the entering row than there is to `spare`.
    """
    leaving = NONE
    while count:
        c = _first_to_block(b.slacks, b.rates, count, give)
        j = b.blockers[c]
        crossing = b.rates[c] * (p.high[j] - p.low[j]) if j >= 0 else np.inf
        if count == 1 or crossing >= spare or b.held[j] == PARKED:
            if b.slacks[c] < length * b.rates[c]:
                leaving, length = j, b.slacks[c] / b.rates[c]
            break
        b.held[j] = AT_LOW + AT_HIGH - b.held[j]
        spare, count = spare - crossing, count - 1
        b.blockers[c], b.slacks[c], b.rates[c] = b.blockers[count], b.slacks[count], b.rates[count]
        b.counts[WORK] += 2 * count
    return leaving, length


@innermost
def _first_to_block(slacks: Floats, rates: Floats, count: int, give: float) -> int:
    """Harris's test: of those that reach zero first, give or take, the one that falls fastest."""
    reach = np.inf
    for c in range(count):
        if slacks[c] + give < reach * rates[c]:
            reach = (slacks[c] + give) / rates[c]
    best = -1
    for c in range(count):
        if slacks[c] / rates[c] <= reach and (best < 0 or rates[c] > rates[best]):
            best = c
    return max(best, 0)


@inlined
def enter(p: Programs, b: Basis, bound: int, label: int, length: float) -> None:
    """Take the step, and make the entering bound or row active."""
    active = b.counts[ACTIVE]
    for i in range(active):
        b.weights[i] = max(b.weights[i] + length * b.solution[b.counts[LOOSE] + i], 0.0)
    for j in range(p.n_states, len(b.z) - 2):
        b.slopes[j] += length * b.change[j]
    if bound != NONE:
        b.held[bound] = AT_HIGH if b.rows[active, bound] > 0 else AT_LOW
        b.slopes[bound] = -length * b.rows[active, bound]
    else:
        b.labels[active], b.weights[active] = label, length
        b.counts[ACTIVE] += 1


@inlined
def leave(b: Basis, leaving: int) -> None:
    """A row moves to just behind the active ones."""
    if leaving >= 0:
        b.held[leaving] = FREE
    elif leaving != NONE:
        i, last = -1 - leaving, b.counts[ACTIVE] - 1
        b.labels[i], b.labels[last] = b.labels[last], b.labels[i]
        b.weights[i], b.weights[last], b.counts[ACTIVE] = b.weights[last], 0.0, last
        for j in range(len(b.z)):
            b.rows[i, j], b.rows[last, j] = b.rows[last, j], b.rows[i, j]


@inlined
def come_back(b: Basis, left: int, held: int) -> None:
    """Undo the last `leave`."""
    if left >= 0:
        b.held[left] = held
    else:
        b.counts[ACTIVE] += 1
