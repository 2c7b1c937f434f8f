"""The optimum of a problem without its inequalities, in the problem's own units."""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym.baselines.normal_form import normal_form
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.helpers import without_kinks
from exactgym.oracle.lq.riccati import riccati


@dataclass(frozen=True, eq=False)
class Relaxation:
    """K and P by [stage, mode], in the problem's own units."""

    gains: Floats
    values: Floats
    is_bounded: Bools
    """Whether the relaxation has a minimum from there. If not, K leaves alone the directions that
    have none, and P is that policy's value."""

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """Ky for a batch, which may break the inequalities."""
        return np.einsum("nij,nj->ni", self.gains[stage, modes], with_constant(x))


def relax(problem: Problem) -> Relaxation:
    """Solve the relaxation at every stage and mode. Kinks give way to a lower, smooth cost."""
    units, scaled = normal_form(without_kinks(problem))
    gains, values, is_bounded, _ = riccati(scaled)
    y = np.append(units.states, 1.0)
    return Relaxation(
        gains * units.actions[:, None] / y,
        values * units.cost / np.outer(y, y),
        is_bounded,
    )
