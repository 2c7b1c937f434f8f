"""Proving that the expected cost is convex in the actions of a whole scenario tree.

A stage's own cost need not be: an order book's is not. The Riccati recursion without inequalities
is a block factorisation of the tree's Hessian, the same for all nodes of a cell, so its pivots
settle the question for every tree at once.
"""

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.solvers.tree.cells import Cells
from exactgym.oracle.lq.tolerances import CANCELLATION, TREE_RANK


def certify_convexity(model: Cells, modes: int) -> bool:
    """Return whether the cost is strictly convex; raise `UnsolvableError` if it is not convex."""
    cells, _, n, _ = model.dynamics.shape
    termwise = _is_semidefinite(model.costs[:, 1:, 1:])
    controlled = _controlled_states(model, modes)
    values = np.zeros((cells, n, n))
    strict = True
    for first in reversed(range(0, cells, modes)):
        check_time("preparing the tree")
        stage = slice(first, first + modes)
        q, terms = _action_values(model, stage, values)
        scale = _scale(np.diagonal(terms, axis1=1, axis2=2)[:, n:])[:, :, None]
        curvatures, axes = np.linalg.eigh(q[:, n:, n:] * scale * scale.swapaxes(-1, -2))
        axes = (axes * scale).swapaxes(-1, -2)
        coupling, flat = axes @ q[:, n:, :n], curvatures <= CANCELLATION
        if flat.any() and termwise:
            return False
        strict &= not flat.any()

        # A flat move whose slope depends on an earlier action makes a saddle with that action.
        coupled = np.abs(coupling) > TREE_RANK * (np.abs(axes) @ terms[:, n:, :n])
        saddle = flat & (coupled & controlled[stage, None]).any(axis=2)
        failed = (saddle | (curvatures < -CANCELLATION)).any(axis=1)
        if failed.any():
            raise UnsolvableError(
                f"the expected cost is not convex in the actions at stage {first // modes} in mode "
                f"{np.argmax(failed)}, so the tree method could mistake a local optimum for the "
                "global one"
            )
        gain = coupling.swapaxes(-1, -2) @ (
            coupling / np.where(flat, np.inf, curvatures)[:, :, None]
        )
        value = q[:, :n, :n] - gain
        values[stage] = np.where(np.abs(value) > CANCELLATION * terms[:, :n, :n], value, 0.0)
    return strict


def _action_values(model: Cells, stage: slice, values: Floats) -> tuple[Floats, Floats]:
    """The quadratic form of acting now and optimally later, and the size of its terms."""
    later = model.chances[stage, :, None, None] * values[model.next_cells[stage]]
    step, costs = model.dynamics[stage], model.costs[stage]
    back = step.swapaxes(-1, -2)
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.abs(costs) + (np.abs(back) @ np.abs(later) @ np.abs(step)).sum(axis=1)
    if not np.isfinite(terms).all():
        raise UnsolvableError("the expected cost overflows: the states grow too fast for too long")
    return costs + (back @ later @ step).sum(axis=1), terms


def _controlled_states(model: Cells, modes: int) -> Bools:
    """[cell, y]: whether an earlier action can have had an effect on this entry."""
    cells, _, n, width = model.dynamics.shape
    controlled = np.tile(np.arange(width) >= n, (cells, 1))
    for first in range(0, cells, modes):
        stage = slice(first, first + modes)
        moved = ((model.dynamics[stage] != 0) & controlled[stage, None, None]).any(axis=3)
        possible = model.chances[stage] > 0
        np.logical_or.at(controlled[:, :n], model.next_cells[stage][possible], moved[possible])
    return controlled[:, :n]


def _is_semidefinite(matrices: Floats) -> bool:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    if matrices[diagonal <= 0].any():
        return False
    scale = _scale(diagonal)[:, :, None]
    return bool(
        np.linalg.eigvalsh(matrices * scale * scale.swapaxes(-1, -2)).min() >= -CANCELLATION
    )


def _scale(diagonal: Floats) -> Floats:
    return np.where(diagonal > 0, diagonal, 1.0) ** -0.5
