"""A problem as the baselines' linear algebra wants it: well scaled, with its equalities in view."""

import numpy as np

from exactgym._support.arrays import Floats, probe, unit_rows
from exactgym.baselines.tolerances import ROUNDING
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units, natural_units
from exactgym.oracle.lq.riccati import with_pairs_as_equalities


def normal_form(problem: Problem) -> tuple[Units, Problem]:
    """The problem in its natural units, with each pair `a <= b`, `a >= b` made an equality."""
    units = natural_units(problem)
    return units, with_pairs_as_equalities(units.rescale(problem))


def distinct_rows(rows: Floats) -> Floats:
    """The directions of the rows that are not zero, each once."""
    rows = unit_rows(rows[rows.any(axis=1)])
    keys = rows @ probe(rows.shape[1])
    order = np.argsort(keys)
    return rows[order[np.diff(keys[order], prepend=-np.inf) > ROUNDING]]
