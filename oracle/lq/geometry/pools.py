"""Neighbouring actions that differ only in their own limits, such as the plants of one region.

The other constraints see just their weighted sum. So the sum is projected in their place, and
each member's bounds follow from those of the sum.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.tolerances import LAST_DIGITS


@dataclass(frozen=True, eq=False)
class Pools:
    """One stage's constraints in (x, sums, 1). An action that is like no neighbour stays alone."""

    rows: Floats
    sums: Floats
    """The map from z to (x, sums, 1)."""
    limits: Floats
    """[lowest or highest, z]: from the constraints that hold one action and nothing else."""

    @classmethod
    def of(cls, rows: Floats, n_states: int) -> Self:
        """From constraints `rows @ z <= 0`."""
        width = rows.shape[1]
        is_own = (np.count_nonzero(rows[:, :-1], axis=1) == 1) & ~rows[:, :n_states].any(axis=1)
        own, shared = rows[is_own], rows[~is_own]
        which, columns = np.nonzero(own[:, :-1])
        slopes = own[which, columns]
        ends, limits = -own[:, -1] / slopes, np.outer([-np.inf, np.inf], np.ones(width))
        np.maximum.at(limits[0], columns[slopes < 0], ends[slopes < 0])
        np.minimum.at(limits[1], columns[slopes > 0], ends[slopes > 0])
        boxed = np.isfinite(limits).all(axis=0) & (limits[0] <= limits[1])
        sums, heads = np.eye(width), [0]
        for column in range(1, width):
            head = heads[-1]
            if boxed[[head, column]].all() and (ratio := _ratio(*shared.T[[column, head]])) > 0:
                sums[head, column] = ratio
            else:
                heads.append(column)
        sums, unit = sums[heads], np.eye(len(heads))
        low, high = (sums * np.where(sums > 0, limits[:, None], 0)).sum(axis=-1)
        below, above = np.isfinite(low), np.isfinite(high)
        boxes = (
            np.outer(low[below], unit[-1]) - unit[below],
            unit[above] - np.outer(high[above], unit[-1]),
        )
        return cls(np.vstack([shared[:, heads], *boxes]), sums, limits)

    def shared_out(self, pool: int, bounds: Floats) -> list[Floats]:
        """For each member in turn, its rows in z, from the rows that bound the sum at `pool`.

        The members after it may do all that their limits allow to keep the sum within its bounds.
        """
        members, unit = np.flatnonzero(self.sums[pool]), np.eye(self.sums.shape[1])
        if len(members) == 1:
            return [bounds @ self.sums]
        found = []
        for place, member in enumerate(members):
            rows, later = bounds @ self.sums, members[place + 1 :]
            helpful = np.where(rows[:, later] > 0, *self.limits[:, later])
            rows[:, -1] += (rows[:, later] * helpful).sum(axis=1)
            rows[:, later] = 0
            low, high = unit[member] - np.outer(self.limits[:, member], unit[-1])
            found.append(np.vstack([-low, high, rows / self.sums[pool, member]]))
        return found


def _ratio(column: Floats, other: Floats) -> float:
    """The first over the second, or zero if it is no multiple of it."""
    if not other.any():
        return 0.0
    largest = np.abs(other).argmax()
    ratio = float(column[largest] / other[largest])
    return ratio if np.allclose(column, ratio * other, rtol=LAST_DIGITS, atol=0) else 0.0
