"""The compiled simulator. One environment, a vector of them and scoring all run these loops.

A batch of N episodes at one stage is held in `z` [row, N]. Its rows are (x, u, 1), then `SPARE`
more: the lowest, highest and naive value of the action being decided, and two for sums. Every
inner loop runs along the batch, and coefficients that are zero cost nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import copy_into, inlined, innermost

Keys = NDArray[np.uint64]

SPARE = 5
LOW, HIGH, NAIVE, _SUM, _UNIFORM = range(-SPARE, 0)
LARGEST = 1e150
"""No observation is larger, so that its square is still a number."""
FLATTEST, STEEPEST = 2.0**-60, 32.0
"""The range of an action map's rate. At the lowest, it is a straight line to the last digit."""
_GOLDEN = 0x9E3779B97F4A7C15


class Linear(NamedTuple):
    """Linear functions of z, whose coefficients may depend on an episode's mode or branch."""

    coefficients: Floats
    """[stage, function, column, case]"""
    shared: Floats
    """[stage, function, column]: the coefficient if it is the same in every case, else NaN."""


class Steering(NamedTuple):
    """From an agent's action to the one that is executed."""

    bounds: Linear
    """For each action, as many lower as upper bounds, and then its naive value."""
    open_below: Bools
    """[stage, action, mode]: whether the lower bound only stands in for one that is missing."""
    rates: Floats
    """[stage, action, below or above]: the logarithm of `Interface.growth`."""
    passable: Bools = np.zeros((0, 0, 0, 0), dtype=bool)
    """[stage, action, below or above, mode]: the stand-ins, which a physical action may pass.

    The default lets a pickle of 0.1.0 open.
    """


class Physics(NamedTuple):
    """The problem's costs and dynamics."""

    costs: Linear
    """By mode. The cost is the sum of z[i] times function i."""
    dynamics: Linear
    """By mode · branches + branch."""
    cumulative: Floats
    """[stage, mode, branch]"""
    next_modes: Ints
    """[stage, mode · branches + branch]"""
    pieces: Floats = np.zeros((0,) * 5)
    """[stage, mode, term, piece, z], and whether each term is squared: the cost's `Kinks`."""
    squared: Bools = np.zeros(0, dtype=np.bool_)


class View(NamedTuple):
    """From a state to its observation: the clock, the mode, the scaled state and the features."""

    clock: Floats
    """[stage, 2]: the share of the decisions that is left, and 1 if only one is."""
    modes: Floats
    """[mode, entry]"""
    scales: Floats
    """[state]"""
    features: Floats
    """[feature, state + 1]"""


@inlined
def _mixed(key: np.uint64, count: int) -> np.uint64:
    """Number `count` of the SplitMix64 stream that begins at `key` (Steele, Lea and Flood)."""
    bits = key + np.uint64(count + 1) * np.uint64(_GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@innermost
def draw(keys: Keys, count: int, out: Floats) -> None:
    """Each episode's uniform number of this index. Index 0 is kept for the next episode's key."""
    for n in range(len(keys)):
        out[n] = np.int64(_mixed(keys[n], count) >> np.uint64(11)) * 2.0**-53


@innermost
def _evaluate(table: Linear, stage: int, row: int, cases: Ints, z: Floats, out: Floats) -> bool:
    """Set `out` to one function of z. Returns whether that function has any term."""
    for n in range(len(out)):
        out[n] = 0.0
    present = False
    for column in range(table.shared.shape[2]):
        shared, variable = table.shared[stage, row, column], z[column]
        if np.isnan(shared):
            coefficients = table.coefficients[stage, row, column]
            for n in range(len(out)):
                out[n] += coefficients[np.uint64(cases[n])] * variable[n]
        elif shared != 0:
            for n in range(len(out)):
                out[n] += shared * variable[n]
        present |= shared != 0
    return present


@innermost
def span(steering: Steering, stage: int, action: int, modes: Ints, z: Floats) -> None:
    """Fill the rows `LOW`, `HIGH` and `NAIVE` for one action, given those before it."""
    low, high, naive, bound = z[LOW], z[HIGH], z[NAIVE], z[_SUM]
    rows = steering.bounds.shared.shape[1] // steering.rates.shape[1]
    first = action * rows
    _evaluate(steering.bounds, stage, first, modes, z, low)
    _evaluate(steering.bounds, stage, first + 1, modes, z, high)
    for row in range(first + 2, first + rows - 1, 2):
        _evaluate(steering.bounds, stage, row, modes, z, bound)
        for n in range(len(modes)):
            low[n] = max(low[n], bound[n])
        _evaluate(steering.bounds, stage, row + 1, modes, z, bound)
        for n in range(len(modes)):
            high[n] = min(high[n], bound[n])
    for n in range(len(modes)):
        if low[n] > high[n]:  # By rounding, or where a stand-in must give way to a true bound.
            low[n] = high[n] = high[n] if steering.open_below[stage, action, modes[n]] else low[n]
    _evaluate(steering.bounds, stage, first + rows - 1, modes, z, naive)
    for n in range(len(modes)):
        naive[n] = min(max(naive[n], low[n]), high[n])


@innermost
def _expm1(t: float) -> float:
    """eᵗ − 1 for 0 ≤ t ≤ `STEEPEST`. Unlike the library's, it runs in vector registers."""
    small, series = t / 256, 1.0
    for order in range(10, 1, -1):
        series = 1 + series * (small * (1 / order))
    result = small * series
    for _ in range(8):
        result *= result + 2
    return result


@innermost
def _unfold(u: Floats, z: Floats, down: float, up: float) -> None:
    """Map actions in [-1, 1] onto the range in z, in place, at these rates below and above 0."""
    low, high, naive = z[LOW], z[HIGH], z[NAIVE]
    whole_down, whole_up = _expm1(down), _expm1(up)
    for n in range(len(u)):
        size, below, lowest, highest = min(abs(u[n]), 1.0), u[n] < 0, low[n], high[n]
        end = lowest if below else highest
        share = _expm1(size * (down if below else up)) / (whole_down if below else whole_up)
        moved = naive[n] + share * (end - naive[n])
        u[n] = end if size == 1 else moved


@innermost
def steer(
    steering: Steering, stage: int, modes: Ints, z: Floats, given: Floats, physical: bool
) -> None:
    """Put into z the actions that are executed for the agents' actions, `given` [N, action]."""
    low, high, actions = z[LOW], z[HIGH], given.shape[1]
    for action in range(actions):
        span(steering, stage, action, modes, z)
        u = z[len(z) - SPARE - 1 - actions + action]
        for n in range(len(modes)):
            u[n] = given[n, action]
        if not physical:
            _unfold(u, z, steering.rates[stage, action, 0], steering.rates[stage, action, 1])
        else:
            for n in range(len(modes)):
                if abs(u[n]) < np.inf:  # An infinite action asks for the end of the range.
                    if steering.passable[stage, action, 0, np.uint64(modes[n])]:
                        low[n] = -np.inf
                    if steering.passable[stage, action, 1, np.uint64(modes[n])]:
                        high[n] = np.inf
        for n in range(len(modes)):
            u[n] = min(max(u[n], low[n]), high[n])


@innermost
def fold(
    steering: Steering,
    stage: int,
    modes: Ints,
    x: Floats,
    u: Floats,
    some: Ints,
    z: Floats,
    out: Floats,
    below: Bools,
) -> bool:
    """Begin to undo `steer`; log1p and `over_rates` finish. Returns whether u passes a stand-in.

    Each action of u [action, N] is first moved into its range. The batch passes a block at a time
    through the modes `some` and through z.
    """
    beyond = False
    for first in range(0, len(modes), len(some)):
        rows = slice(first, first + len(some))
        copy_into(modes[rows], some)
        for state in range(len(x)):
            copy_into(x[state][rows], z[state])
        for action in range(len(u)):
            span(steering, stage, action, some, z)
            own, rates = z[len(x) + action], steering.rates[stage, action]
            copy_into(u[action][rows], own)
            beyond |= _confine(steering.passable[stage, action], modes[rows], z, own)
            _grown_shares(own, z, rates[0], rates[1], out[action][rows], below[action][rows])
    return beyond


@innermost
def _confine(passable: Bools, modes: Ints, z: Floats, u: Floats) -> bool:
    """Move u into the range in z. Returns whether a bound that moved it is `passable`."""
    low, high, outside, beyond = z[LOW], z[HIGH], False, False
    for n in range(len(modes)):
        outside |= (u[n] < low[n]) | (u[n] > high[n])
    for n in range(len(modes) if outside else 0):
        mode = np.uint64(modes[n])
        beyond |= (u[n] < low[n]) & passable[0, mode] | (u[n] > high[n]) & passable[1, mode]
        u[n] = min(max(u[n], low[n]), high[n])
    return beyond


@innermost
def _grown_shares(u: Floats, z: Floats, down: float, up: float, out: Floats, below: Bools) -> None:
    """The share of the way from the naive value to its bound, times eʳ − 1 at that side's rate."""
    low, high, naive = z[LOW], z[HIGH], z[NAIVE]
    whole_down, whole_up = _expm1(down), _expm1(up)
    for n in range(len(out)):
        moved, under, over = u[n] - naive[n], naive[n] - low[n], high[n] - naive[n]
        room = over if moved > 0 else under
        share = abs(moved) / (room if room > 0 else 1.0)
        out[n] = share * (whole_up if moved > 0 else whole_down) if share < 1 else LARGEST
        below[n] = moved < 0


@innermost
def over_rates(rates: Floats, below: Bools, logarithms: Floats) -> None:
    """Turn the logarithms [action, N] into actions in [-1, 1], in place."""
    for action in range(len(rates)):
        down, up, is_below, row = (
            rates[action, 0],
            rates[action, 1],
            below[action],
            logarithms[action],
        )
        for n in range(len(row)):
            row[n] = min(max(row[n] / (-down if is_below[n] else up), -1.0), 1.0)


@innermost
def kink_cost(pieces: Floats, squared: Bools, z: Floats) -> float:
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


@innermost
def advance(
    physics: Physics,
    stage: int,
    modes: Ints,
    z: Floats,
    uniforms: Floats,
    costs: Floats,
    following: Floats,
) -> None:
    """Set the stage's `costs` and the next states, `following` [state, N]; move the modes on."""
    term = z[_SUM]
    for n in range(len(modes)):
        costs[n] = 0.0
    for row in range(len(z) - SPARE):
        if _evaluate(physics.costs, stage, row, modes, z, term):
            variable = z[row]
            for n in range(len(modes)):
                costs[n] += variable[n] * term[n]
    if len(physics.squared):
        for n in range(len(modes)):
            costs[n] += kink_cost(physics.pieces[stage, modes[n]], physics.squared, z[:, n])
    cumulative, next_modes = physics.cumulative[stage], physics.next_modes[stage]
    branches = cumulative.shape[1]
    for n in range(len(modes)):
        mode, branch = np.uint64(modes[n]), 0
        for passed in range(branches - 1):
            branch += uniforms[n] >= cumulative[mode, passed]
        modes[n] = modes[n] * branches + branch
    for state in range(len(following)):
        _evaluate(physics.dynamics, stage, state, modes, z, following[state])
    for n in range(len(modes)):
        modes[n] = next_modes[np.uint64(modes[n])]


@innermost
def observe(view: View, stage: int, modes: Ints, z: Floats, out: Floats) -> bool:
    """Write the observations, `out` [N, entry]. Returns whether the states are within `LARGEST`."""
    first, states = 2 + view.modes.shape[1], len(view.scales)
    bounded = True
    for n in range(len(modes)):
        out[n, 0], out[n, 1] = view.clock[stage, 0], view.clock[stage, 1]
        for entry in range(first - 2):
            out[n, 2 + entry] = view.modes[np.uint64(modes[n]), entry]
        for state in range(states):
            out[n, first + state] = z[state, n] / view.scales[state]
            bounded &= abs(out[n, first + state]) <= LARGEST
        for feature in range(len(view.features)):
            total = view.features[feature, states]
            for state in range(states):
                total += view.features[feature, state] * z[state, n]
            out[n, first + states + feature] = total
    return bounded


@innermost
def has_nan(array: Floats) -> bool:
    found = False
    for value in array.flat:
        found |= np.isnan(value)
    return found


@innermost
def begin(
    start: Floats,
    first_modes: Floats,
    shifts: Floats,
    view: View,
    keys: Keys,
    modes: Ints,
    z: Floats,
    out: Floats,
) -> None:
    """Move each key on to its next episode, draw that episode's start, and observe it.

    `start` holds a `Start`'s low, high and zero probabilities, and `shifts` its shifts if it has
    any. `first_modes` is cumulative, over each mode's shifts in turn.
    """
    uniforms, states = z[_UNIFORM], start.shape[1]
    for n in range(len(keys)):
        keys[n] = _mixed(keys[n], 0)
        modes[n] = 0
    draw(keys, 1, uniforms)
    for passed in range(len(first_modes) - 1):
        for n in range(len(keys)):
            modes[n] += uniforms[n] >= first_modes[passed]
    for state in range(states):
        low, width, x = start[0, state], start[1, state] - start[0, state], z[state]
        if width > 0:
            draw(keys, 2 + state, uniforms)
        for n in range(len(keys)):
            x[n] = low + uniforms[n] * width
        if start[2, state] > 0:
            draw(keys, 2 + states + state, uniforms)
            for n in range(len(keys)):
                x[n] = 0.0 if uniforms[n] < start[2, state] else x[n]
    if len(shifts):
        for n in range(len(keys)):
            modes[n], outcome = divmod(modes[n], shifts.shape[1])
            for state in range(states):
                z[state, n] += shifts[modes[n], outcome, state]
    observe(view, 0, modes, z, out)


@innermost
def step(
    steering: Steering,
    physics: Physics,
    view: View,
    physical: bool,
    stage: int,
    keys: Keys,
    modes: Ints,
    z: Floats,
    following: Floats,
    given: Floats,
    costs: Floats,
    out: Floats,
) -> bool:
    """One whole step of every episode. Returns whether all its numbers are still in range."""
    states = len(following)
    steer(steering, stage, modes, z, given, physical)
    draw(keys, 2 + 2 * states + stage, z[_UNIFORM])
    advance(physics, stage, modes, z, z[_UNIFORM], costs, following)
    for state in range(states):
        for n in range(len(modes)):
            z[state, n] = following[state, n]
    bounded = observe(view, stage + 1, modes, z, out)
    for n in range(len(modes)):
        bounded &= abs(costs[n]) < np.inf
    return bounded
