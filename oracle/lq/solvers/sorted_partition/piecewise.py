"""Piecewise quadratic functions of a ratio, and their expectation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.rounding import SLIVER_FLOOR
from exactgym.oracle.lq.tolerances import SLIVER


class Piecewise(NamedTuple):
    """Piece i lies between `edges[i]` and `edges[i + 1]`; beyond the outer edges is infeasible.

    A row of `pieces` holds the value's (c0, c1, c2), then the action's (k0, k1) if there is one.
    """

    edges: Floats
    pieces: Floats

    @classmethod
    def zero(cls) -> "Piecewise":
        return cls(np.array([-np.inf, np.inf]), np.zeros((1, 3)))

    def at(self, ratios: Floats) -> Floats:
        """The row of the piece at each ratio."""
        return self.pieces.take(self.edges[1:-1].searchsorted(ratios, "right"), axis=0)

    def before(self, scale: float, shift: float, slope: float) -> "Piecewise":
        """The value at (scale·p, shift·p + slope·q), as a function of (p, q)."""
        change = np.array(
            [
                [scale * scale, 0, 0],
                [scale * shift, scale * slope, 0],
                [shift * shift, 2 * shift * slope, slope * slope],
            ]
        )
        if slope == 0:
            if not self.edges[0] <= shift / scale <= self.edges[-1]:
                raise DeclinedError
            return Piecewise(self.zero().edges, self.at(np.array([shift / scale]))[:, :3] @ change)
        direction = 1 if slope > 0 else -1
        edges = (scale * self.edges - shift) / slope
        return Piecewise(edges[::direction], (self.pieces[:, :3] @ change)[::direction])


def expectation(outcomes: Sequence[Piecewise], probabilities: Floats) -> Piecewise:
    """The weighted sum, where all the outcomes are feasible."""
    low = max(outcome.edges[0] for outcome in outcomes)
    high = min(outcome.edges[-1] for outcome in outcomes)
    if not low < high:
        raise DeclinedError
    inner = np.sort(np.concatenate([outcome.edges[1:-1] for outcome in outcomes]))
    inner = inner[(low < inner) & (inner < high)]
    apart = np.diff(inner, prepend=low) > SLIVER * np.maximum(np.abs(inner), SLIVER_FLOOR)
    edges = np.concatenate([[low], inner[apart], [high]])
    inside = _middles(edges)
    pieces = np.zeros((len(inside), 3))
    for outcome, probability in zip(outcomes, probabilities, strict=True):
        pieces += probability * outcome.at(inside)
    return Piecewise(edges, pieces)


def _middles(edges: Floats) -> Floats:
    """A finite ratio within each piece."""
    largest = np.finfo(np.float64).max
    halves = np.minimum(np.maximum(edges, -largest), largest) / 2
    return halves[:-1] + halves[1:]
