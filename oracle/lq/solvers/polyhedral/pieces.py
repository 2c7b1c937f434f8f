"""A piecewise quadratic function, with the linear policy that attains it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.errors import UnsolvableError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.solvers.polyhedral.roots import squares, substituted, triangular
from exactgym.oracle.lq.tolerances import CANCELLATION

SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Pieces:
    """On the cone `cells[k]`, the action is `policies[k] @ z` and the value |P z|² - |N z|²,
    where P, N = `roots[k]`.

    Why roots, and not the matrix P'P - N'N: where a constraint barely depends on the action, the
    policy that keeps it has a huge gain K on a thin cell. The matrix then has entries of size K²,
    and their rounding spreads to wide cells at earlier stages. The roots lose only K.
    """

    cells: Floats
    roots: Floats
    policies: Floats

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Ints | Bools) -> Pieces:
        return Pieces(self.cells[which], self.roots[which], self.policies[which])

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes + self.roots.nbytes + self.policies.nbytes

    @property
    def matrices(self) -> Floats:
        """Each piece's value as a symmetric matrix."""
        both = squares(self.roots)
        return both[:, 0] - both[:, 1]

    def decided(self, parents: Ints, variable: int, rules: Floats, cells: Floats) -> Pieces:
        """New pieces on `cells`: each is one of `parents` with `variable` set by its rule."""
        roots = substituted(self.roots, parents, variable, rules)
        policies = cones.substituted(self.policies.take(parents, axis=0), variable, rules)
        return Pieces(cells, roots, policies)

    def of_states(self, n_states: int) -> Pieces:
        """The same function of (x, 1), once every action has been decided."""
        kept = np.r_[:n_states, -1]
        roots = triangular(_without_absent(np.ascontiguousarray(self.roots[..., kept])))
        parts = self.cells[..., kept], roots, self.policies[..., kept]
        return Pieces(*map(np.ascontiguousarray, parts))


def lost_to_rounding() -> UnsolvableError:
    """The error for a feasible set that no cell is left to cover."""
    return UnsolvableError("the feasible set is too thin to tell from rounding error")


def roots_of(matrix: Floats) -> Floats:
    """P and N with P'P - N'N equal to a symmetric matrix, and zero in the columns where it is."""
    values, vectors = np.linalg.eigh(matrix)
    rounding = len(matrix) * np.finfo(float).eps * np.abs(values).max()
    weights = np.where(SIGNS[:, None] * values > rounding, np.sqrt(np.abs(values)), 0)
    return weights[:, :, None] * vectors.T * matrix.any(axis=0)


def composed(roots: Floats, step: Floats) -> Floats:
    """The roots of the function z ↦ f(step @ z)."""
    rows = roots.reshape(-1, len(step))
    result, terms = (
        part.reshape(*roots.shape[:-1], step.shape[1])
        for part in (rows @ step, np.abs(rows) @ np.abs(step))
    )
    size, scale = (np.einsum("...rk,...rk->...k", part, part) for part in (result, terms))
    # Zero the columns that cancelled, lest rounding pass for a dependence on their variable.
    return result * (size > CANCELLATION**2 * scale)[..., None, :]


def _without_absent(roots: Floats) -> Floats:
    """Zero the columns of variables in which P'P and N'N cancel, such as an unused venue's spread.

    The value does not depend on them, and they may be far larger than the variables that it does.
    """
    both = squares(roots)
    sizes = np.sqrt(np.einsum("csii->ci", both))
    terms = np.minimum(sizes[:, :, None] * sizes[:, None, :], 1.0)
    present = (np.abs(both[:, 0] - both[:, 1]) > CANCELLATION * terms).any(axis=2)
    return roots * present[:, None, None, :]
