"""Recognising problems in which one either waits or jumps to a ray, as with one order book.

The states fill the quadrant a, b >= 0. Waiting, v = 0, shrinks a and b by factors that are the same
in every mode. Acting moves the state along a line on which k = b + push·a stays constant, at most
until a = 0. If the cost of that move is a difference Ψ(end) − Ψ(beginning), then with F the value
of waiting,

    W = (the least F + Ψ further along the line) − Ψ.

So the best place to stop does not depend on where the move began: it is a ray.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.oracle.lq.geometry.cones import product
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced
from exactgym.oracle.lq.solvers.sorted_partition.rounding import difference

_WIDEST_FACTOR = 1e100


@dataclass(frozen=True, eq=False)
class Impulses:
    """Such a problem. At the last stage there is no choice, and only `waiting` counts.

    Attributes:
        shrinks: [stage, 2], the factors on a and b.
        waiting: [stage, mode, 3], the cost of waiting as (c0, c1, c2).
        potentials: [stage, mode, 3], Ψ likewise.
        pushes: [stage, mode], what b gains for each unit that a loses.
        reaches: [stage, mode], the action that takes one unit from a.
    """

    shrinks: Floats
    waiting: Floats
    potentials: Floats
    pushes: Floats
    reaches: Floats


def as_impulses(reduced: Reduced) -> Impulses | None:
    """The problem in that form, or None if it has another."""
    if reduced.slabs or not _ends_without_choice(reduced):
        return None
    costs, moves = reduced.costs[:-1], reduced.moves[:-1]
    shrinks = moves[:, 0, [0, 1], [0, 1]]
    if (reduced.noises[:-1] != (1, 0, 1)).any() or not can_shrink_by(shrinks):
        return None
    if difference(moves[..., :2], shrinks[:, None, None] * np.eye(2)).any():
        return None
    steps = moves[..., 2] / shrinks[:, None]
    reaches = -1 / steps[..., 0]
    pushes = steps[..., 1] * reaches
    if not ((reaches > 0) & (pushes > 0) & np.isfinite(pushes + reaches)).all():
        return None
    if difference(costs[..., 2, 2], product(costs[..., 2:, :2], steps[..., None])[..., 0, 0]).any():
        return None
    if not _fills_quadrant(reduced.constraints, reaches):
        return None
    # Ψ is minus the cost of moving all the way to a = 0.
    finish = np.zeros((*reaches.shape, 3, 2))
    finish[..., 0, 0], finish[..., 1, 1], finish[..., 2, 0] = 1.0, 1.0, reaches
    potentials = -_coefficients(finish.swapaxes(2, 3) @ costs @ finish)
    return Impulses(shrinks, _coefficients(reduced.costs), potentials, pushes, reaches)


def can_shrink_by(shrinks: Floats) -> bool:
    """Whether the factors are positive, and they and their ratios far from overflow."""
    return bool(((shrinks > 1 / _WIDEST_FACTOR) & (shrinks < _WIDEST_FACTOR)).all())


def _ends_without_choice(reduced: Reduced) -> bool:
    costs, constraints = reduced.costs[-1], reduced.constraints[-1]
    return not (costs[:, 2, :2].any() or constraints[..., 2].any() or (costs[:, 2, 2] <= 0).any())


def _fills_quadrant(constraints: Floats, reaches: Floats) -> bool:
    """Whether just the states with a, b >= 0 are feasible, and just the moves that keep them so."""
    corners = np.zeros((*constraints.shape[:2], 3, 3))
    corners[..., :2, :] = [[1, 0, 1], [0, 1, 0]]
    corners[:-1, :, 2, 2] = reaches
    if (product(constraints, corners) > 0).any():
        return False
    signs = np.sign(constraints)

    def bounded_below(variable: int) -> Bools:
        return (signs == -np.eye(3)[variable]).all(axis=3).any(axis=2)

    # Before the last stage, a >= 0 follows from the next stage's a >= 0.
    return bool(
        bounded_below(0)[-1].all() and bounded_below(1).all() and bounded_below(2)[:-1].all()
    )


def _coefficients(matrices: Floats) -> Floats:
    """The (c0, c1, c2) of the quadratic in (a, b) that each matrix begins with."""
    return np.ascontiguousarray(matrices[..., [0, 0, 1], [0, 1, 1]] * [1, 2, 1])
