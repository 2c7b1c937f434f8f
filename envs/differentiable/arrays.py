"""The compiled simulator's tables, laid out for array libraries.

A table's last two axes are the stage and the case, which is a mode or a mode's branch. An axis
along which nothing changes has length one, so that no episode has to look it up.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats
from exactgym.envs.lq.layout import ActionMap, Linear
from exactgym.envs.lq.task import Task

Array: TypeAlias = Any
"""A torch tensor or a JAX array."""
Convert: TypeAlias = Callable[[NDArray[Any]], Array]


class Group(NamedTuple):
    """Consecutive actions of which none bounds another, so that they are decided at once."""

    actions: slice
    functions: Array
    """[function, action, column]: the lower bounds, as many upper ones, and the naive value."""
    naive_shares: Array | None
    """[lowest or highest, action]: how much of each end of its range the naive value adds."""
    passable: Array | None
    """[below or above, action]: which bounds are only default ones."""


class ArrayTables(NamedTuple):
    """Columns are those of z = (1, x, u). None stands for a table of zeros."""

    groups: tuple[Group, ...]
    rates: Array
    """[below or above, action]"""
    costs: Array
    """[column, column]"""
    pieces: Array | None
    """[term, piece, column]"""
    squared: Array | None
    """[term]"""
    thresholds: Array
    """[branch − 1]: the cumulative probabilities."""
    dynamics: Array
    """[state, column]"""
    next_modes: Array
    clock: Array
    """[entry]: this, the `codes` and `scaled` times the state add up to the observation."""
    codes: Array
    scaled: Array
    """[entry, state]"""


def array_tables(task: Task, convert: Convert) -> ArrayTables:
    """`convert` makes each NumPy array into the library's own, at its precision and device."""
    action_map, physics, view = task.action_map, task.physics, task.view
    states = task.problem.n_states
    order = np.roll(np.arange(states + task.problem.n_actions + 1), 1)

    def table(by_stage_and_case: NDArray[Any]) -> Array:
        return convert(_compact(by_stage_and_case))

    first = 2 + view.modes.shape[1]
    entries = first + states + len(view.features)
    clock, codes = np.zeros((len(view.clock), 1, entries)), np.zeros((1, len(view.modes), entries))
    clock[:, 0, :2], codes[0, :, 2:first] = view.clock, view.modes
    codes[..., first + states :] = view.features[:, -1]
    scaled = np.vstack([np.zeros((first, states)), np.diag(1 / view.scales), view.features[:, :-1]])
    return ArrayTables(
        groups=_groups(action_map, order, table),
        rates=table(action_map.rates.swapaxes(1, 2)[:, None]),
        costs=table(_by_case(physics.costs)[..., order[:, None], order]),
        pieces=table(physics.pieces[..., order]) if len(physics.squared) else None,
        squared=table(physics.squared[None, None]) if physics.squared.any() else None,
        thresholds=table(physics.cumulative[..., :-1]),
        dynamics=table(_by_case(physics.dynamics)[..., order]),
        next_modes=table(physics.next_modes),
        clock=table(clock),
        codes=table(codes),
        scaled=table(scaled[None, None]),
    )


def _groups(action_map: ActionMap, order: NDArray[Any], table: Convert) -> tuple[Group, ...]:
    actions = action_map.rates.shape[1]
    states = len(order) - 1 - actions
    bounds = _by_case(action_map.bounds)
    bounds = bounds.reshape(*bounds.shape[:2], actions, -1, bounds.shape[-1])
    reads = np.abs(bounds[..., states : states + actions]).max(axis=(0, 1, 3))
    firsts = [0]
    for action in range(1, actions):
        if reads[action, firsts[-1] : action].any():
            firsts.append(action)
    groups = []
    for first, end in pairwise([*firsts, actions]):
        own = bounds[:, :, first:end].swapaxes(2, 3)
        sides = [own[:, :, 0:-1:2], own[:, :, 1:-1:2]]
        # Short lists of bounds were filled up with their first.
        most = 1 + max(
            np.flatnonzero((side != side[:, :, :1]).any(axis=(0, 1, 3, 4))).max(initial=0)
            for side in sides
        )
        functions = np.concatenate([*(side[:, :, :most] for side in sides), own[:, :, -1:]], axis=2)
        shares = own[:, :, -1, :, -2:].swapaxes(2, 3)
        passable = action_map.passable[:, first:end].transpose(0, 3, 2, 1)
        groups.append(
            Group(
                slice(first, end),
                table(functions[..., order[: 1 + states + first]]),
                table(shares) if shares.any() else None,
                table(passable) if passable.any() else None,
            )
        )
    return tuple(groups)


def _by_case(linear: Linear) -> Floats:
    """[stage, case, function, column], with one case if all that can occur agree."""
    if np.isnan(linear.shared).any():
        return np.moveaxis(linear.coefficients, -1, 1)
    return linear.shared[:, None]


def _compact(table: NDArray[Any]) -> NDArray[Any]:
    """[stage, case, ...] as [..., stage, case]."""
    if (table == table[:1]).all():
        table = table[:1]
    if (table == table[:, :1]).all():
        table = table[:, :1]
    return np.moveaxis(table, (0, 1), (-2, -1)).copy()
