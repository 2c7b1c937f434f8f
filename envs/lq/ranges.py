"""How far states and actions can go: what the spaces and the action map need to know."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, first_of_each
from exactgym.envs.lq.interface import Interface
from exactgym.envs.lq.layout import Bounds
from exactgym.envs.lq.machine import LARGEST
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.geometry.feasibility import action_bounds, feasible_states
from exactgym.oracle.lq.geometry.guard import Guard
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.tolerances import FEASIBILITY, LAST_DIGITS

_CORNERS = 64
"""So many corners of the start's box are put to a guard."""


class Reach(NamedTuple):
    """Boxes [lowest or highest, variable] that hold every state and every executed action."""

    states: Floats
    actions: Floats


def bounds_of(problem: Problem, start: Start, interface: Interface) -> Bounds:
    """The bounds that the problem itself puts on every action, or a guard if they are too many."""
    if not interface.lookahead:
        return _own_bounds(problem)
    patient = interface.patient
    try:
        feasible = feasible_states(problem, patient=patient)
    except TooLargeError:
        if (guard := Guard.of(problem)) is not None:
            _check_corners(problem, start, guard)
            return _own_bounds(problem)._replace(guard=guard)
        if patient:
            raise
        return bounds_of(problem, start, replace(interface, patient=True))
    _check_start(problem, start, feasible[0])
    return _projected_bounds(problem, patient)


def reach_of(problem: Problem, start: Start, interface: Interface, bounds: Bounds) -> Reach:
    """By interval arithmetic, within the interface's `state_box` if it has one."""
    states, widest = problem.n_states, (-LARGEST, LARGEST)
    limits = interface.state_box or widest
    box = np.ones((2, states + problem.n_actions + 1))
    box[:, :states] = start.box
    seen = np.empty((problem.n_stages + 1, *box.shape))
    for stage, modes in enumerate(reachable_modes(problem, start)):
        rows, missing = bounds.rows[stage, modes], bounds.missing[stage, modes]
        for action in range(problem.n_actions):
            ends = interval(rows[:, action], box)
            lower, upper = ends[..., 0].max(axis=-1), ends[..., 1].min(axis=-1)
            # A default bound gives way to a true bound on the other side.
            lowest = upper[0].min(where=missing[:, action, 0], initial=lower[0].min())
            highest = lower[1].max(where=missing[:, action, 1], initial=upper[1].max())
            box[:, states + action] = np.clip(sorted([lowest, highest]), *widest)
        seen[stage] = box
        possible = (problem.probabilities[stage] > 0) & modes[:, None]
        low, high = interval(problem.dynamics[stage, possible], box)
        box[:, :states] = np.clip([low.min(axis=0), high.max(axis=0)], *limits)
    seen[-1] = box
    hull = np.stack([seen[:, 0].min(axis=0), seen[:, 1].max(axis=0)])
    return Reach(hull[:, :states], hull[:, states:-1])


def interval(functions: Floats, box: Floats) -> Floats:
    """[lowest or highest, ...]: the range of linear functions [..., z] on a box [2, z]."""
    ends = np.maximum(functions, 0) @ box.T + np.minimum(functions, 0) @ box[::-1].T
    return np.moveaxis(ends, -1, 0)


def power_of_two(sizes: Floats) -> Floats:
    """The nearest powers of two, and 1 for a size of zero. Scaling by these rounds nothing."""
    return np.exp2(np.round(np.log2(np.where(sizes > 1 / LARGEST, sizes, 1.0))))


def reachable_modes(problem: Problem, start: Start) -> Bools:
    """[stage, mode]: whether an episode can come there."""
    reachable = np.zeros((problem.n_stages, problem.n_modes), dtype=bool)
    reachable[0, start.modes] = True
    for stage in range(problem.n_stages - 1):
        possible = (problem.probabilities[stage] > 0) & reachable[stage, :, None]
        reachable[stage + 1, problem.next_modes[stage, possible]] = True
    return reachable


def _own_bounds(problem: Problem) -> Bounds:
    """The bounds that each stage's own constraints give.

    The distinct sets of constraints become the modes of a problem that has nothing else, so that
    the projection's units do not depend on how large the costs and the start are.
    """
    rows = np.concatenate([problem.inequalities, problem.equalities], axis=2)
    stages, modes, _, width = rows.shape
    rows = rows.reshape(stages * modes, -1, width)
    firsts, which = first_of_each(rows)
    distinct = rows[firsts]
    inequalities, equalities = np.split(distinct[None], [problem.inequalities.shape[2]], axis=2)
    shape = (1, len(distinct), 1)
    bare = replace(
        problem,
        costs=np.zeros((*shape[:2], width, width)),
        inequalities=inequalities,
        equalities=equalities,
        probabilities=np.ones(shape),
        next_modes=np.zeros(shape, dtype=np.int64),
        dynamics=np.zeros((*shape, problem.n_states, width)),
        start=None,
        kinks=None,
    )
    found, which = _projected_bounds(bare, patient=True), which.reshape(stages, modes)
    return Bounds(found.rows[0, which], found.missing[0, which])


def _projected_bounds(problem: Problem, patient: bool) -> Bounds:
    """Projecting rounds, so each bound that the problem states is put back as it was given."""
    rows = action_bounds(problem, patient=patient)
    stated = np.concatenate([problem.inequalities, problem.equalities, -problem.equalities], axis=2)
    for action, bounds in enumerate(np.moveaxis(rows, 2, 0)):
        slopes = np.abs(stated[..., problem.n_states + action, None])
        for index in np.flatnonzero(slopes.any(axis=(0, 1))):
            slope = slopes[:, :, index, None]
            row = stated[:, :, index, None] / np.where(slope > 0, slope, np.nan)
            alike = np.abs(bounds - row) <= LAST_DIGITS * np.abs(row)
            np.copyto(bounds, row, where=alike.all(axis=-1, keepdims=True))
    return Bounds.of(rows, problem.n_states)


def _check_start(problem: Problem, start: Start, by_mode: list[Floats]) -> None:
    for _, mode, shift in zip(*start.cases, strict=True):
        box = np.column_stack([np.array(start.unshifted_box) + shift, np.ones(2)])
        for row in by_mode[mode]:
            corner = np.where(row > 0, box[1], box[0])
            if row @ corner > FEASIBILITY * np.abs(row * corner).sum():
                raise _infeasible_start(problem, mode, corner[:-1])


def _check_corners(problem: Problem, start: Start, guard: Guard) -> None:
    is_high = np.random.default_rng(0).random((_CORNERS, problem.n_states)) < 0.5
    corners = np.unique(np.where(is_high, *start.unshifted_box[::-1]), axis=0)
    for _, mode, shift in zip(*start.cases, strict=True):
        allowed = guard.allows(0, np.full(len(corners), mode), corners + shift)
        if not allowed.all():
            raise _infeasible_start(problem, mode, corners[allowed.argmin()] + shift)


def _infeasible_start(problem: Problem, mode: int, x: Floats) -> InputError:
    state = dict(zip(problem.state_names, x.tolist(), strict=True))
    return InputError(
        f"the start is infeasible: from {state} in mode {mode}, no policy meets the "
        "constraints in every scenario. Move the start, or loosen a constraint."
    )
