"""Refusing costs whose terms cancel so far that what is left is lost in rounding.

A problem keeps each cost as one matrix. In u² + M·(x − u)² the coefficient of u² is 1 + M, and the
optimum cancels M. What is left has the rounding error of M, in simulator and solvers alike.
So it is with (x − c)² near a huge c.
"""

from collections.abc import Callable, Sequence

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError, UnsolvableError
from exactgym.oracle.lq.tolerances import MAX_STIFFNESS

_ZERO = 1e-9
"""A cost or an error below this, in the problem's own units, is taken to be none."""
_PERFECT_SQUARE = 0.999
"""Two variables cancel in a cost if their squared correlation in it is above this."""


def refuse_swallowed(penalty: Floats, other: Floats, names: Sequence[str]) -> None:
    """Check two matrices in (*names, 1) before they are added."""
    steep, gentle = np.abs(penalty.diagonal()), np.abs(other.diagonal())
    roots = np.sqrt(steep)
    cancels = np.abs(penalty) > np.sqrt(_PERFECT_SQUARE) * np.outer(roots, roots)
    np.fill_diagonal(cancels, False)
    lost = (gentle > 0) & (steep / MAX_STIFFNESS > gentle) & cancels.any(axis=1)
    if lost[:-1].any():
        k = int(lost.argmax())
        raise InputError(
            f"a cost of {gentle[k]:g}·{names[k]}² is lost in rounding beside a penalty of "
            f"{steep[k]:g}·{names[k]}²; the limit is {MAX_STIFFNESS:g} times. "
            "Write the penalty as an equality constraint, or make it smaller."
        )


def refuse_cancelled(costs: Floats, z: Floats, value: Callable[[], float]) -> None:
    """Check the `value` at the start against the terms of the costs at z = (start, 0, 1).

    A value of zero has no digits to lose, and passes.
    """
    products = np.outer(z, z).ravel()
    flat = costs.reshape(-1, len(products))
    sums, terms = np.abs(flat @ products), np.abs(flat) @ np.abs(products)
    largest = terms.max(where=terms / MAX_STIFFNESS > sums, initial=0)
    if (
        largest > _ZERO / np.finfo(np.float64).eps
        and _ZERO < abs(value()) < largest / MAX_STIFFNESS
    ):
        raise UnsolvableError(
            f"near the start, terms of size {largest:.3g} cancel in the costs, and their rounding "
            "would spoil the optimum. Count the state from a nearer origin, such as its target."
        )
