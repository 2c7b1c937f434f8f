"""Reducing a `Problem` to one with two states and one action, where that loses nothing."""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.geometry.cones import product
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError, Frames
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise, expectation
from exactgym.oracle.lq.solvers.sorted_partition.planes import Stages, find_planes
from exactgym.oracle.lq.solvers.sorted_partition.rounding import difference
from exactgym.oracle.lq.solvers.sorted_partition.stiffness import steepest_curvatures

_BOUNDS_TO_PAIR = 6
"""From each side. Any one pair will do, so more would only cost memory."""


@dataclass(frozen=True, eq=False)
class Reduced:
    """The problem that W solves (see `Frames`). With w = (a, b, v), at stage t in mode s:

        the action must meet   constraints[t, s] @ w <= 0,
        it costs               w @ costs[t, s] @ w,
        it leads to            (p, q) = moves[t, s] @ w,
        and then, on branch k, to the next (a, b) = (scale·p, shift·p + slope·q),

    where (scale, shift, slope) = noises[t, s, k] and scale > 0. So the next ratio is an affine
    function of q / p on every branch. The last stage's moves are zero. `steepest[t, s]` is the
    largest curvature that W, or the next W along v, may have (see `stiffness.py`).
    """

    frames: Frames
    slabs: bool
    costs: Floats
    constraints: Floats
    moves: Floats
    noises: Floats
    probabilities: Floats
    next_modes: Ints
    steepest: Floats

    def expected(self, stage: int, mode: int, following: list[Piecewise]) -> Piecewise:
        """The expectation of the next stage's W, as a function of (p, q)."""
        live = self.probabilities[stage, mode] > 0
        branches = zip(
            self.next_modes[stage, mode, live], self.noises[stage, mode, live].tolist(), strict=True
        )
        outcomes = [following[next_mode].before(*noise) for next_mode, noise in branches]
        return expectation(outcomes, self.probabilities[stage, mode, live])


def reduce_to_plane(problem: Problem) -> Reduced:
    """Raises `DeclinedError` if the problem does not have that form."""
    if problem.n_actions != 1:
        raise DeclinedError
    stages, forced = _without_equalities(problem)
    for slabs in (True, False):
        try:
            return _reduce(stages, forced, slabs=slabs)
        except DeclinedError:
            continue
    raise DeclinedError


def _reduce(stages: Stages, forced: Floats, *, slabs: bool) -> Reduced:
    frames, matrices, lifts = find_planes(stages, slabs=slabs)
    planes = frames.planes
    if not slabs:
        charts = _half_plane_charts(stages.constraints @ lifts[:, None], planes)
        planes = product(charts, planes)
        lifts[..., :2] = lifts[..., :2] @ np.linalg.inv(charts)
    lifts = lifts[:, None]
    ahead = np.zeros((*stages.probabilities.shape, 2, 3))
    ahead[:-1] = product(product(planes[1:, None, None], stages.dynamics[:-1]), lifts[:-1, None])
    return Reduced(
        Frames(planes, frames.quadratics, frames.feedbacks + forced),
        slabs,
        product(lifts.swapaxes(2, 3), product(matrices, lifts)),
        product(stages.constraints, lifts),
        *_factor(ahead),
        stages.probabilities,
        stages.next_modes,
        steepest_curvatures(stages.costs, matrices),
    )


def _without_equalities(problem: Problem) -> tuple[Stages, Floats]:
    """The problem with each forced action put in, and those actions as rows over y.

    What is left of a forced action is a free one that costs its square, and so is zero.
    """
    states = problem.n_states
    order = [*range(states), states + 1, states]
    costs = problem.costs[..., order, :][..., order]
    constraints, equalities = problem.inequalities[..., order], problem.equalities[..., order]
    # A branch that cannot happen takes the place of the likeliest, so that it adds no boundary.
    chances = problem.probabilities
    branches = np.where(chances > 0, np.arange(chances.shape[2]), chances.argmax(axis=2)[..., None])
    dynamics = np.zeros((*chances.shape, states + 1, states + 2))
    times, modes = np.arange(len(costs))[:, None, None], np.arange(problem.n_modes)[:, None]
    dynamics[..., :-1, :] = problem.dynamics[times, modes, branches][..., order]
    dynamics[..., -1, -2] = 1.0

    forcing = _forcing_rows(constraints, equalities)
    where = np.nonzero(forcing[..., -1])
    put_in = np.eye(states + 2) - np.eye(states + 2)[:, -1:] * forcing[where][:, None, :]
    costs[where] = product(put_in.swapaxes(1, 2), product(costs[where], put_in))
    costs[where[0], where[1], -1, -1] = 1.0
    constraints[where] = product(constraints[where], put_in)
    equalities[where] = product(equalities[where], put_in)
    dynamics[where] = product(dynamics[where], put_in[:, None])
    if equalities.any():
        raise DeclinedError
    return Stages(costs, constraints, chances, problem.next_modes, dynamics), -forcing[..., :-1]


def _forcing_rows(constraints: Floats, equalities: Floats) -> Floats:
    """For each stage and mode, an equality with coefficient one on u, or zeros if there is none.

    A lower bound that is also an upper bound counts.
    """
    rows = np.concatenate([equalities, -equalities, constraints], axis=2)
    signs = np.sign(rows[..., -1])
    rows = rows / np.where(signs == 0, np.inf, rows[..., -1])[..., None]
    forcing = np.zeros((*rows.shape[:2], rows.shape[3]))
    for row in np.flatnonzero((signs > 0).any(axis=(0, 1))):
        opposite = (rows == rows[:, :, row, None]).all(axis=3) & (signs < 0)
        forces = opposite.any(axis=2) & (signs[..., row] > 0)
        forcing[forces] = rows[forces, row]
    return forcing


def _half_plane_charts(constraints: Floats, planes: Floats) -> Floats:
    """For each stage, new coordinates of its plane, whose first is never negative when feasible.

    Of the forms that serve in every mode, each stage takes the one most like the first stage's.
    """
    if not constraints.shape[2]:
        raise DeclinedError
    forms = _nonnegative_forms(constraints)
    sizes = np.abs(forms).max(axis=3, keepdims=True)
    forms /= np.where(sizes > 0, sizes, 1.0)
    alike = np.abs(difference(forms, forms[:, :1])).max(axis=(1, 3)) == 0
    common = alike & (sizes[:, 0, :, 0] > 0)
    if (planes.any(axis=(1, 2)) & ~common.any(axis=1)).any():
        raise DeclinedError
    normals = forms[:, 0] @ planes
    likeness = np.where(common, normals @ normals[0, common[0].argmax()], -np.inf)
    first = forms[np.arange(len(forms)), 0, likeness.argmax(axis=1)]
    first[~common.any(axis=1)] = (1.0, 0.0)
    second = np.eye(2)[1 - np.abs(first).argmax(axis=1)]
    return np.stack([first, second], axis=1)


def _nonnegative_forms(constraints: Floats) -> Floats:
    """Forms in (a, b): the room between two bounds on the action, then the state's constraints.

    Where a stage and mode has no such constraints, the form is zero.
    """
    weights = constraints[..., 2:]
    upper, lower = constraints * (weights > 0), constraints * (weights < 0)
    upper, lower = (
        rows[:, :, np.flatnonzero(rows.any(axis=(0, 1, 3)))[:_BOUNDS_TO_PAIR]]
        for rows in (upper, lower)
    )
    upper, lower = upper[:, :, :, None], lower[:, :, None]
    rooms = difference(upper * lower[..., 2:], lower * upper[..., 2:])
    rooms = rooms.reshape(*constraints.shape[:2], -1, 3)
    return np.concatenate([rooms, -constraints * (weights == 0)], axis=2)[..., :2]


def _factor(ahead: Floats) -> tuple[Floats, Floats]:
    """The `moves` and `noises` whose product is `ahead` [stage, mode, branch, 2, 3]."""
    a, b = ahead[..., 0, :], ahead[..., 1, :]
    p = a[:, :, :1]
    across = difference(b, _multiple(b, p) * p)
    widest = np.abs(across).sum(axis=3, keepdims=True).argmax(axis=2, keepdims=True)
    q_across = np.take_along_axis(across, widest, axis=2)
    q = np.take_along_axis(b, widest, axis=2) * q_across.any(axis=3, keepdims=True)
    slopes = _multiple(across, q_across)
    rest = difference(b, slopes * q)
    scales, shifts = _multiple(a, p) + ~p.any(axis=3, keepdims=True), _multiple(rest, p)
    if (scales <= 0).any() or difference(a, scales * p).any():
        raise DeclinedError
    if difference(rest, shifts * p).any():
        raise DeclinedError
    return np.concatenate([p, q], axis=2), np.concatenate([scales, shifts, slopes], axis=3)


def _multiple(forms: Floats, of: Floats) -> Floats:
    """The multiple of the form `of` that comes closest to each of `forms`; zero if `of` is."""
    size = np.abs(of).sum(axis=-1, keepdims=True)
    return (forms * np.sign(of)).sum(axis=-1, keepdims=True) / np.where(size > 0, size, np.inf)
