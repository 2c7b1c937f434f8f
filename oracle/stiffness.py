"""Refusing a penalty so steep that the cost added to it is lost in rounding.

A problem keeps each cost as one matrix. In u² + M·(x − u)² the coefficient of u² is 1 + M, and the
optimum cancels M. What is left has the rounding error of M, in simulator and solvers alike.
"""

from collections.abc import Sequence

import numpy as np

from exactgym.oracle.arrays import Floats
from exactgym.oracle.errors import InputError
from exactgym.oracle.tolerances import MAX_STIFFNESS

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
