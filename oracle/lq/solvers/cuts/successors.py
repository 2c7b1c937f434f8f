"""Splitting a stage's dynamics into the decision's effect and the chance that follows it.

The expected later cost depends on (x, u) only through the state after the decision, so that is
where the cuts live. If chance only adds to the next state, it is the next state of one branch.
Otherwise it is the entries of (x, u) that the dynamics read.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints, probe
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.tolerances import LAST_DIGITS

_DIGITS = 13
"""Noises that agree to this many decimals are one."""


@dataclass(frozen=True, eq=False)
class Family:
    """Modes with the same noises, so that one set of later solves gives a cut to each of them."""

    modes: Ints
    next_modes: Ints
    """[successor]"""
    maps: Floats
    """[successor, next state, (after, 1)]"""
    chances: Floats
    """[mode of the family, successor]"""


@dataclass(frozen=True, eq=False)
class Branching:
    """One stage."""

    after: Floats
    """[mode, coordinate, (x, u, 1)]: the state after the decision."""
    turns: Floats
    """[mode, coordinate, coordinate], orthogonal: to axes of which u moves the first `moved`."""
    moved: int
    families: list[Family]
    family_of: Ints
    """[mode]"""

    def axes(self, read: Floats) -> Floats:
        """[axis, coordinate]: all of the state after the decision that reaches the `read` axes."""
        return _span(np.concatenate([read @ each.maps[..., :-1] for each in self.families]))

    @classmethod
    def of(cls, problem: Problem, stage: int) -> "Branching":
        possible, dynamics = problem.probabilities[stage] > 0, problem.dynamics[stage]
        after, noises = _split(dynamics, possible)
        members: dict[bytes, list[int]] = {}
        distinct, which = {}, np.zeros(possible.shape, dtype=np.int64)
        for mode, (maps, kept) in enumerate(zip(noises, possible, strict=True)):
            keys = [key.tobytes() for key in np.round(maps[kept], _DIGITS) + 0.0]
            ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
            which[mode, kept] = [ranks[key] for key in keys]
            members.setdefault(b"".join(ranks), []).append(mode)
            distinct[mode] = maps[kept][[keys.index(key) for key in ranks]]
        families: list[Family] = []
        family_of = np.zeros(problem.n_modes, dtype=np.int64)
        for group in map(np.array, members.values()):
            family_of[group], maps = len(families), distinct[group[0]]
            chances = np.zeros((len(group), problem.n_modes, len(maps)))
            place = np.arange(len(group))[:, None], problem.next_modes[stage, group], which[group]
            np.add.at(chances, place, problem.probabilities[stage, group])
            next_modes, noise = np.nonzero(chances.any(axis=0))
            families.append(Family(group, next_modes, maps[noise], chances[:, next_modes, noise]))
        return cls(after, *_turns(after[..., problem.n_states : -1]), families, family_of)


def read_axes(problem: Problem) -> Floats:
    """[axis, state]: all of the state that a cost or a constraint ever depends on."""
    n = problem.n_states
    parts = problem.costs, problem.inequalities, problem.equalities
    read, known = _span(np.concatenate([part[..., :n] for part in parts], axis=2)), 0
    while known < len(read) < n:
        earlier = (read @ problem.dynamics[..., :n]).reshape(-1, n)
        known, read = len(read), _span(np.vstack([read, earlier]))
    return read


def _span(rows: Floats) -> Floats:
    """Orthonormal axes for these rows, of which a gentle one counts as much as a steep one."""
    width = rows.shape[-1]
    rows = rows[rows.any(axis=-1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    rows = rows[np.unique(np.einsum("ni,i->n", rows, probe(width)), return_index=True)[1]]
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    is_read = sizes > LAST_DIGITS
    return np.eye(width) if is_read.sum() == width else axes[is_read]


def _split(dynamics: Floats, possible: np.ndarray) -> tuple[Floats, Floats]:
    """The map to the state after the decision, and from there to each branch's next state."""
    modes, branches, states, width = dynamics.shape
    lowest = np.where(possible, dynamics[..., -1].sum(axis=-1), np.inf).argmin(axis=1)
    first = dynamics[np.arange(modes), lowest]
    shifts = dynamics - first[:, None]
    if not shifts[possible][..., :-1].any():
        same = np.broadcast_to(np.eye(states), (modes, branches, states, states))
        return first, np.concatenate([same, shifts[..., -1:]], axis=-1)
    read = np.flatnonzero(dynamics[possible][..., :-1].any(axis=(0, 1)))
    return np.tile(np.eye(width)[read], (modes, 1, 1)), dynamics[..., np.append(read, width - 1)]


def _turns(effects: Floats) -> tuple[Floats, int]:
    """From the actions' effects [mode, coordinate, action]. Sparse ones are only put in order."""
    coordinates, actions = effects.shape[1:]
    is_moved = effects.any(axis=2)
    if (moved := int(is_moved.sum(axis=1).max())) <= actions:
        return np.eye(coordinates)[np.argsort(~is_moved, axis=1, kind="stable")], max(moved, 1)
    axes, sizes, _ = np.linalg.svd(effects)
    return axes.swapaxes(1, 2), int((sizes > LAST_DIGITS * sizes[:, :1]).sum(axis=1).max())
