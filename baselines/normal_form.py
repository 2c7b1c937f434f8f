"""A problem as the baselines' linear algebra wants it: well scaled, with its equalities in view."""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Floats, unit_rows
from exactgym.baselines.tolerances import ROUNDING
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.units import Units, natural_units


def normal_form(problem: Problem) -> tuple[Units, Problem]:
    """The problem in its natural units, with each pair `a <= b`, `a >= b` made an equality."""
    units = natural_units(problem)
    scaled = units.rescale(problem)
    rows = scaled.inequalities
    keys = unit_rows(rows) @ probe(rows.shape[-1])
    opposed = np.array([(abs(k[:, :, None] + k[:, None]) < ROUNDING).any(axis=2) for k in keys])
    opposed &= rows.any(axis=-1)
    if not opposed.any():
        return units, scaled
    pinned = (rows * opposed[..., None])[:, :, opposed.any(axis=(0, 1))]
    return units, replace(
        scaled,
        inequalities=rows * ~opposed[..., None],
        equalities=np.concatenate([scaled.equalities, pinned], axis=2),
    )


def probe(length: int) -> Floats:
    """A fixed vector in general position: rows that have the same product with it are equal."""
    return 1 + np.sin(np.arange(1.0, length + 1) ** 2) / 2


def distinct_rows(rows: Floats) -> Floats:
    """The directions of the rows that are not zero, each once."""
    rows = unit_rows(rows[rows.any(axis=1)])
    keys = rows @ probe(rows.shape[1])
    order = np.argsort(keys)
    return rows[order[np.diff(keys[order], prepend=-np.inf) > ROUNDING]]
