"""A feasible set in z = (x, u, 1), and its shadow once an action has been decided."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import TooLargeError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.tolerances import THIN

_MAX_ROWS = 20_000
"""Before redundant ones are removed, which takes time quadratic in their number."""


@dataclass(frozen=True, eq=False)
class Domain:
    """The z with `rows @ z <= 0` and `z == substitution @ z`.

    Every equality, stated or implied, has been solved for one variable, whose column is zero in
    both arrays. In the other, free variables the set has an interior, and `rows` are its facets.
    """

    rows: Floats
    substitution: Floats

    @classmethod
    def of(cls, rows: Floats, n_states: int) -> Domain | None:
        """The set `rows @ z <= 0`, or None if it is empty."""
        _check_count(len(rows))
        substitution = np.eye(rows.shape[1])
        rows = np.vstack([-substitution[-1], cones.normalised(rows)])  # The constant is positive.
        while (equality := cones.hidden_equality(rows)) is not None:
            variable = _pivot(equality, n_states)
            if variable is None:
                return None
            equality[max(variable + 1, n_states) : -1] = 0  # Too small to have been the pivot.
            rule = equality[None] / -equality[variable]
            rows = cones.normalised(cones.substituted(rows[None], variable, rule)[0])
            substitution = cones.substituted(substitution[None], variable, rule)[0]
        return cls(cones.pruned(rows[None])[0], substitution)

    def is_free(self, variable: int) -> bool:
        return bool(self.substitution[variable, variable])

    def bounds(self, variable: int) -> Floats:
        """The rows that hold `variable`, scaled so that its coefficient is +1 or -1."""
        if not self.is_free(variable):
            equality = np.eye(len(self.substitution))[variable] - self.substitution[variable]
            return np.stack([equality, -equality])
        rows = self.rows[np.abs(self.rows[:, variable]) > THIN]
        return rows / np.abs(rows[:, variable, None])

    def without(self, variable: int) -> Domain:
        """The set where some value of a free variable is feasible (Fourier and Motzkin)."""
        slopes = self.rows[:, variable]
        upper, lower = self.rows[slopes > THIN], self.rows[slopes < -THIN]
        _check_count(self.crossings(variable))
        rules = upper / -upper[:, variable, None]
        crossings = cones.substituted(lower[None].repeat(len(upper), axis=0), variable, rules)
        kept = self.rows[np.abs(slopes) <= THIN]  # A facet without the variable stays a facet.
        rows = np.vstack([kept, *crossings])
        rows[:, variable] = 0
        return Domain(cones.pruned(cones.normalised(rows)[None], len(kept))[0], self.substitution)

    def crossings(self, variable: int) -> int:
        """How many new rows `without` has to test."""
        slopes = self.rows[:, variable]
        return int(np.count_nonzero(slopes > THIN) * np.count_nonzero(slopes < -THIN))

    def of_states(self, n_states: int) -> Domain:
        """The same set in (x, 1), once no row holds an action."""
        kept = np.r_[:n_states, -1]
        return Domain(self.rows[:, kept], self.substitution[np.ix_(kept, kept)])

    @property
    def constraints(self) -> Floats:
        """All of it as unit rows, each equality as two."""
        gaps = np.eye(len(self.substitution)) - self.substitution
        equalities = cones.normalised(gaps[gaps.any(axis=1)])
        return np.vstack([self.rows, equalities, -equalities])


def _pivot(equality: Floats, n_states: int) -> int | None:
    """The variable to solve an equality for, or None if it says that the constant is zero.

    The last action comes first, so that each action depends only on those before it.
    """
    sizes = np.abs(equality[:-1])
    actions = np.flatnonzero(sizes[n_states:] > THIN)
    if len(actions):
        return n_states + int(actions[-1])
    return int(np.argmax(sizes)) if sizes.max() > THIN else None


def _check_count(rows: int) -> None:
    if rows > _MAX_ROWS:
        raise TooLargeError(
            f"the feasible set of one stage takes {rows:,} inequalities to describe; the limit is "
            f"{_MAX_ROWS:,}. Use fewer periods, modes or constraints on the state."
        )
