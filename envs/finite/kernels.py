"""A finite problem's step, compiled. `oracle/finite/tables.py` says how the tables are read.

Points are [axis, N], and hold their digits as floats, so that the loops along the batch run in
vector registers. Stages are [N], or [1] for all. No index is checked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints, frozen
from exactgym._support.compiled import kernel
from exactgym.envs.simulation.protocol import Keys
from exactgym.envs.simulation.streams import mixed, uniform
from exactgym.oracle.finite.tables import Lookup, Tables, strides_of


class FinitePhysics(NamedTuple):
    """What an action costs, and where it leads."""

    next_state: Lookup
    costs: Lookup
    thresholds: Lookup
    """Each noise's cumulative chances. They end in 1, and lie side by side in memory."""
    final_cost: Lookup
    ended: Lookup
    sizes: Ints
    """[axis]"""
    state_strides: Ints
    action_lows: Ints
    action_steps: Ints
    last_stage: int
    """-1 if there is none."""
    discount: float

    @classmethod
    def of(cls, tables: Tables) -> "FinitePhysics":
        sums = []
        for k, values in enumerate(tables.noise_values):
            chances = tables.chances.array(k, tables.sizes)
            axis, shape = tables.noise_axes.start + k, list(chances.shape)
            shape[axis] = len(values)
            running = np.broadcast_to(chances, shape).cumsum(axis)
            total = running.take([-1], axis)
            sums.append(np.divide(running, total, out=np.ones(shape), where=total > 0))
        return cls(
            tables.next_state,
            tables.costs,
            Lookup.of(sums, np.float64),
            tables.final_cost,
            tables.ended,
            frozen(np.array(tables.sizes)),
            tables.states.strides,
            tables.actions.lows,
            tables.actions.steps,
            (tables.horizon or 0) - 1,
            float(tables.discount),
        )


class Menu(NamedTuple):
    """The actions that are allowed. States that differ in nothing that matters share a row."""

    masks: NDArray[np.bool_]
    """[row, choice]"""
    row_strides: Ints
    """[stage and coordinates]"""
    state_strides: Ints
    choices: Floats
    """[choice, component]"""
    last_stage: int

    @classmethod
    def of(cls, tables: Tables) -> "Menu":
        allowed, first = tables.allowed.array(0, tables.sizes), tables.action_axes.start
        shape = np.array(allowed.shape[:first])
        strides = tables.allowed.strides[0, tables.action_axes]
        masks = allowed.reshape(shape.prod(), -1)[
            :, tables.actions.digits_of(tables.choices) @ strides
        ]
        row_strides = strides_of(shape) * (shape > 1)
        choices = tables.choices.astype(np.float64)
        strides, last_stage = tables.states.strides, tables.sizes[0] - 1
        return cls(frozen(masks), frozen(row_strides), strides, frozen(choices), last_stage)


@kernel
def points_of(stages: Ints, modes: Ints, state_strides: Ints, axes: int) -> Floats:
    """Only the stage and the state's digits are filled in."""
    points, last = np.empty((axes, len(modes))), len(state_strides)
    for n in range(len(modes)):
        points[0, n] = stages[n if len(stages) > 1 else 0]
        points[last, n] = modes[n]
    for k in range(last - 1):
        stride, digits, rest = float(state_strides[k]), points[1 + k], points[last]
        for n in range(len(modes)):
            digits[n] = np.floor(rest[n] / stride)
            rest[n] -= digits[n] * stride
    return points


@kernel
def _combine(offset: int, weights: Ints, points: Floats, axes: int, out: Floats) -> None:
    """offset + weights @ points, over the first `axes`."""
    for n in range(len(out)):
        out[n] = offset
    for axis in range(axes):
        weight, digits = float(weights[axis]), points[axis]
        for n in range(len(out) if weight else 0):
            out[n] += weight * digits[n]


@kernel
def _add(lookup: Lookup, table: int, points: Floats, weight: float, at: Floats, to: Floats) -> None:
    """Add weight × a table's entries at the points. `at` is room to work in."""
    _combine(lookup.offsets[table], lookup.strides[table], points, len(points), at)
    values = lookup.values
    for n in range(len(to)):
        to[n] += weight * values[np.uint64(np.int64(at[n]))]


@kernel
def _draw(physics: FinitePhysics, points: Floats, uniforms: Floats, at: Floats) -> None:
    """Fill in the noises. The first takes `uniforms`, and the others numbers hashed from those."""
    lookup, values = physics.thresholds, physics.thresholds.values
    first = len(points) - len(lookup.offsets)
    drawn, found = uniforms.copy(), np.empty(len(at), dtype=np.uint64)
    for k in range(len(lookup.offsets)):
        _combine(lookup.offsets[k], lookup.strides[k], points, first, at)
        for n in range(len(at) if k else 0):
            drawn[n] = uniform(np.uint64(np.int64(uniforms[n] * 2.0**53)), np.int64(k))
        for n in range(len(at)):
            found[n] = np.int64(at[n])
        left = physics.sizes[first + k]
        while left > 1:  # A binary search in every row at once, with no branch to mispredict.
            half, before = np.uint64(left // 2), np.uint64(left // 2 - 1)
            for n in range(len(at)):
                found[n] += half * np.uint64(values[found[n] + before] <= drawn[n])
            left -= left // 2
        for n in range(len(at)):
            points[first + k, n] = np.int64(found[n]) - at[n]


@kernel
def move(physics: FinitePhysics, stages: Ints, modes: Ints, u: Floats, uniforms: Floats) -> Floats:
    """The costs of allowed actions u [component, N]. `modes` become the next ones."""
    count, strides = len(modes), physics.state_strides
    points = points_of(stages, modes, strides, len(physics.sizes))
    for k in range(len(u)):
        low, step = physics.action_lows[k], physics.action_steps[k]
        digits = points[1 + len(strides) + k]
        for n in range(count):
            digits[n] = (u[k, n] - low) / step
    at, costs = np.empty(count), np.zeros(count)
    following, has_ended, final = np.zeros(count), np.zeros(count), np.zeros(count)
    _draw(physics, points, uniforms, at)
    for k in range(len(strides)):
        _add(physics.next_state, k, points, float(strides[k]), at, following)
    for k in range(len(physics.costs.offsets)):
        _add(physics.costs, k, points, 1.0, at, costs)
    if len(physics.ended.values) > 1 or physics.ended.values[0]:
        _add(physics.ended, 0, points, 1.0, at, has_ended)
    for n in range(count):
        if has_ended[n]:
            costs[n] = 0.0
        else:
            modes[n] = np.int64(following[n])
    if physics.last_stage in stages:
        points = points_of(stages, modes, strides, 1 + len(strides))
        _add(physics.final_cost, 0, points, physics.discount, at, final)
        for n in range(count):
            costs[n] += final[n] if points[0, n] == physics.last_stage else 0.0
    return costs


@kernel
def rows_of(menu: Menu, stages: Ints, modes: Ints) -> Ints:
    """[N]: into `menu.masks`. A stage past the last counts as the last."""
    rows, at = np.zeros(len(modes), dtype=np.int64), np.empty(len(modes))
    if len(menu.masks) > 1:
        points = points_of(stages, modes, menu.state_strides, len(menu.row_strides))
        for n in range(len(modes)):
            points[0, n] = min(points[0, n], menu.last_stage)
        _combine(0, menu.row_strides, points, len(points), at)
        for n in range(len(modes)):
            rows[n] = np.int64(at[n])
    return rows


@kernel
def _nearest(menu: Menu, row: int, wanted: Floats) -> int:
    """The first allowed choice with the least sum of absolute differences."""
    best, least = 0, np.inf
    for choice in range(len(menu.choices)):
        distance = 0.0 if menu.masks[row, choice] else np.inf
        for k in range(len(wanted)):
            distance += abs(menu.choices[choice, k] - wanted[k])
        if distance < least:
            best, least = choice, distance
    return best


@kernel
def nearest_choices(menu: Menu, stages: Ints, modes: Ints, wanted: Floats) -> Ints:
    """[N], for actions' integers [N, component]."""
    found = rows_of(menu, stages, modes)
    for n in range(len(modes)):
        found[n] = _nearest(menu, found[n], wanted[n])
    return found


@kernel
def execute(menu: Menu, stages: Ints, modes: Ints, indices: Floats, u: Floats) -> int:
    """Fill u [component, N] for indices [N]. Returns the first row that holds no index, or -1."""
    for n in range(len(modes)):
        if not (0 <= indices[n] < len(menu.choices) and indices[n] == np.floor(indices[n])):
            return n
    rows, masks, choices = rows_of(menu, stages, modes), menu.masks, menu.choices
    for n in range(len(modes)):
        choice = np.uint64(np.int64(indices[n]))
        if not masks[np.uint64(rows[n]), choice]:
            choice = np.uint64(_nearest(menu, rows[n], choices[choice]))
        for k in range(len(u)):
            u[k, n] = choices[choice, k]
    return -1


@kernel
def show(view: Any, stages: Ints, modes: Ints, out: Floats) -> None:
    """Fill out [N, entry] as a `FiniteView` says."""
    points = points_of(stages, modes, view.state_strides, view.weights.shape[1])
    sums = np.empty(len(modes))
    for entry in range(len(view.offsets)):
        _combine(view.offsets[entry], view.weights[entry], points, len(points), sums)
        divisor = float(view.divisors[entry])
        for n in range(len(modes)):
            out[n, entry] = sums[n] / divisor


@kernel
def uniforms_of(keys: Keys, stages: Ints) -> Floats:
    """Each episode's number for a stage. Stage -1 is its start."""
    uniforms = np.empty(len(keys))
    for n in range(len(keys)):
        uniforms[n] = uniform(keys[n], stages[n if len(stages) > 1 else 0] + 2)
    return uniforms


@kernel
def move_on(keys: Keys) -> None:
    """Replace each key by that of the next episode."""
    for n in range(len(keys)):
        keys[n] = mixed(keys[n], np.int64(0))
