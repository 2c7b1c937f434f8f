"""Declining problems with a penalty so steep that rounding would swallow their other costs.

Minimising cancels such a penalty, and with it the digits of whatever was added to it. The other
solvers keep square roots, which lose half as many.
"""

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.rounding import FEW_ROUNDINGS
from exactgym.oracle.lq.tolerances import MAX_STIFFNESS


def steepest_curvatures(costs: Floats, matrices: Floats) -> Floats:
    """For each stage and mode, the most that a value may curve beside the stage's own cost.

    `costs` are the stages' own, and `matrices` add the part of the next value that is one
    quadratic. The action is the last variable. Raises `DeclinedError` if they are too stiff.
    """
    of_action, of_any = np.abs(costs[..., -1, :]).max(axis=2), np.abs(costs).max(axis=(2, 3))
    own = np.where(of_action > 0, of_action, np.where(of_any > 0, of_any, np.inf))
    diagonals = matrices.diagonal(axis1=2, axis2=3)
    curvatures = diagonals[..., -1:]
    # The share of each diagonal entry that is left after minimising; NaN or inf if it is zero.
    left = np.abs(1 - matrices[..., -1, :] ** 2 / (curvatures * diagonals))
    if ((left > FEW_ROUNDINGS) & (left < 1 / MAX_STIFFNESS)).any():
        raise DeclinedError
    check_curvatures(curvatures[..., 0], MAX_STIFFNESS * own)
    return MAX_STIFFNESS * own


def check_curvatures(curvatures: Floats, steepest: Floats) -> None:
    if (np.abs(curvatures) > steepest).any():
        raise DeclinedError
