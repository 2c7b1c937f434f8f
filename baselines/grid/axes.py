"""The grid's axes: the fewest combinations of the state on which anything depends.

A power trader's position and demand matter only through their difference, so they share one axis.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.baselines.normal_form import distinct_rows
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import natural_units
from exactgym.oracle.lq.tolerances import RANK


@dataclass(frozen=True, eq=False)
class Axes:
    """The coordinates s = rows @ x. Each axis has one state of its own, with coefficient one."""

    names: tuple[str, ...]
    rows: Floats
    units: Floats
    """A natural length along each axis."""
    columns: list[int]
    """The entries of (x, u, 1) that stand for (s, u, 1), when the other states are zero."""

    def __len__(self) -> int:
        return len(self.names)

    def of_box(self, low: Floats, high: Floats) -> Floats:
        """[lowest or highest, axis] over a box of states."""
        ends = np.where(self.rows != 0, np.array([low, high])[:, None], 0.0) * self.rows
        return np.array([ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)])


def find_axes(problem: Problem) -> Axes:
    """The axes of a problem. Unless some states only matter together, they are the states."""
    units, m = natural_units(problem), problem.n_states
    basis = _what_matters(units.rescale(problem))
    own: list[int] = []
    for state in range(m):
        if np.linalg.matrix_rank(basis[:, [*own, state]], tol=RANK**0.5) > len(own):
            own.append(state)
    rows = np.linalg.solve(basis[:, own], basis)
    rows = rows * (np.abs(rows) > RANK) * units.states[own, None] / units.states
    rows[:, own] = np.eye(len(own))
    names = tuple(_name(row, problem.state_names) for row in rows)
    return Axes(names, rows, units.states[own], [*own, *range(m, problem.costs.shape[-1])])


def _what_matters(problem: Problem) -> Floats:
    """Orthonormal rows that span what costs and constraints read of x, now or at a later stage."""
    m = problem.n_states
    read = np.concatenate([problem.costs, problem.inequalities, problem.equalities], axis=2)
    basis = _span(read[..., :m].reshape(-1, m))
    maps = problem.dynamics[problem.probabilities > 0][..., :m]
    while 0 < len(basis) < m:
        pulled = basis @ maps
        pulled[np.abs(pulled) <= RANK * (np.abs(basis) @ np.abs(maps))] = 0.0
        wider = _span(np.vstack([basis, pulled.reshape(-1, m)]))
        if len(wider) == len(basis):
            break
        basis = wider
    return basis if len(basis) else np.eye(m)[:1]


def _span(rows: Floats) -> Floats:
    _, singular, right = np.linalg.svd(distinct_rows(rows), full_matrices=False)
    return right[singular > RANK]


def _name(row: Floats, states: tuple[str, ...]) -> str:
    terms = [f"{row[i]:+.4g} {states[i]}" for i in np.flatnonzero(row)]
    spaced = (f"{term[0]} {term[1:].removeprefix('1 ')}" for term in terms)
    return " ".join(spaced).removeprefix("+ ")
