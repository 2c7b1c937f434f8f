"""Finding the plane in which each stage's partition lies, from the last stage to the first.

Suppose that the next value is a quadratic in y = (x, 1) plus a function on a plane. The action
value is then a quadratic M in z = (y, u), plus terms that see z only through a few linear forms:
the constraints, and the next plane's coordinates on each branch. Add M's row for u to those forms.
If eliminating u from them leaves at most two, they span this stage's plane, and minimising over u
leaves the rest of M as it is.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.geometry.cones import product
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError, Frames
from exactgym.oracle.lq.solvers.sorted_partition.rounding import difference, settled
from exactgym.oracle.lq.tolerances import CANCELLATION


class Stages(NamedTuple):
    """A problem with one action and no equalities, over z = (y, u). `dynamics` gives the next y."""

    costs: Floats
    constraints: Floats
    probabilities: Floats
    next_modes: Ints
    dynamics: Floats


def find_planes(stages: Stages, *, slabs: bool) -> tuple[Frames, Floats, Floats]:
    """The frames, each stage's M, and the matrices [stage, z, 3] that lift (a, b, v) to a z.

    With `slabs`, a is the constant. Without, the sign of a is yet to be settled. A plane of fewer
    than two dimensions has rows of zeros.
    """
    count, modes, width, _ = stages.costs.shape
    planes = np.zeros((count, 2, width))
    feedbacks = np.zeros((count, modes, width))
    quadratics = np.zeros((count, modes, width - 1, width - 1))
    pivots = np.full((count, 2), -1)
    if slabs:
        planes[:, 0, -2], pivots[:, 0] = 1.0, width - 2
    matrices = stages.costs.copy()
    for time in reversed(range(count)):
        check_time("preparing the partition")
        forms = [stages.constraints[time]]
        if time + 1 < count:
            ahead = product(planes[time + 1, :, :-1], stages.dynamics[time])
            forms.append(ahead.reshape(modes, -1, width))
            if quadratics[time + 1].any():
                matrices[time] = _with_expected(stages, time, quadratics[time + 1])
        forms.append(matrices[time, :, -1:])
        rows = np.ascontiguousarray(np.concatenate(forms, axis=1))
        if not _span(rows, planes[time], pivots[time], feedbacks[time], np.empty(width)):
            raise DeclinedError
        quadratics[time] = _off_plane(matrices[time], planes[time], pivots[time], feedbacks[time])
    columns = np.column_stack([pivots, np.full(count, width - 1)])
    lifts = (np.arange(width)[:, None] == columns[:, None, :]).astype(np.float64)
    return Frames(planes[..., :-1], quadratics, feedbacks[..., :-1]), matrices, lifts


def _with_expected(stages: Stages, time: int, quadratics: Floats) -> Floats:
    """The stage's costs plus the expectation of the next stage's `quadratics`."""
    maps, costs = stages.dynamics[time], stages.costs[time]
    weighted = quadratics[stages.next_modes[time]] * stages.probabilities[time, ..., None, None]
    sizes = np.abs(maps).swapaxes(2, 3) @ np.abs(weighted) @ np.abs(maps)
    expected = maps.swapaxes(2, 3) @ weighted @ maps
    return settled(costs + expected.sum(axis=1), np.abs(costs) + sizes.sum(axis=1))


def _off_plane(matrices: Floats, plane: Floats, pivots: Ints, feedbacks: Floats) -> Floats:
    """M along the feedback, less the part that is a function on the plane.

    That part is left to W. What remains is the same on every piece, so it cannot grow beyond the
    value itself, whereas the cost of following one feedback for ever could.
    """
    follow = np.eye(len(plane[0])) + np.eye(len(plane[0]))[:, -1:] * feedbacks[:, None, :]
    follow = follow[..., :-1]
    whole = product(follow.swapaxes(1, 2), product(matrices, follow))
    basis = plane[:, :-1]
    return difference(whole, basis.T @ whole[:, pivots[:, None], pivots] @ basis)


@innermost
def _span(forms: Floats, plane: Floats, pivots: Ints, feedbacks: Floats, sizes: Floats) -> bool:
    """Extend `plane`, in reduced echelon form, by `forms` [mode, row, z] with u eliminated.

    Says whether two rows were enough. Each mode's feedback is the u at which its forms become
    functions on the plane. `sizes` is scratch space.
    """
    modes, count, width = forms.shape
    for mode in range(modes):
        lead = feedbacks[mode]
        _normalise(forms[mode, _most_active(forms[mode])], width - 1, lead)
        for row in range(count):
            form = forms[mode, row]
            _measure(form, sizes)
            _eliminate(form, sizes, lead, width - 1)
            for known in range(2):
                _eliminate(form, sizes, plane[known], pivots[known])
            pivot = _largest(form)
            if form[pivot] == 0:
                continue
            if pivots[1] >= 0:
                return False
            place = 0 if pivots[0] < 0 else 1
            pivots[place] = pivot
            _normalise(form, pivot, plane[place])
            _measure(plane[0], sizes)
            _eliminate(plane[0], sizes, plane[1], pivots[1])
    for mode in range(modes):
        lead = feedbacks[mode]
        _measure(lead, sizes)
        for known in range(2):
            _eliminate(lead, sizes, plane[known], pivots[known])
        for column in range(width):
            lead[column] = -lead[column]
    return True


@innermost
def _most_active(forms: Floats) -> int:
    """The form in which u weighs most."""
    best, weight = 0, 0.0
    for row in range(len(forms)):
        share = abs(forms[row, -1] / forms[row, _largest(forms[row])])
        if share > weight:
            best, weight = row, share
    return best


@innermost
def _largest(form: Floats) -> int:
    best = 0
    for column in range(len(form)):
        if abs(form[column]) > abs(form[best]):
            best = column
    return best


@innermost
def _normalise(form: Floats, pivot: int, out: Floats) -> None:
    if form[pivot] != 0:
        for column in range(len(form)):
            out[column] = form[column] / form[pivot]


@innermost
def _measure(form: Floats, sizes: Floats) -> None:
    for column in range(len(form)):
        sizes[column] = abs(form[column])


@innermost
def _eliminate(form: Floats, sizes: Floats, lead: Floats, pivot: int) -> None:
    """Subtract the multiple of `lead` that clears `pivot`. `sizes` adds up the terms' sizes."""
    factor = form[pivot] if pivot >= 0 else 0.0
    for column in range(len(form)):
        form[column] -= factor * lead[column]
        sizes[column] += abs(factor * lead[column])
        if abs(form[column]) <= CANCELLATION * sizes[column]:
            form[column] = 0.0
