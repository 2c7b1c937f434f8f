"""Laying partitions over one another, to add up the functions on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.domain import Domain
from exactgym.oracle.lq.solvers.polyhedral.matching import PAIRS_AT_ONCE
from exactgym.oracle.lq.solvers.polyhedral.partition import Partition
from exactgym.oracle.lq.solvers.polyhedral.pieces import Pieces, composed, lost_to_rounding
from exactgym.oracle.lq.solvers.polyhedral.roots import triangular

_ALL_PAIRS = 500_000
_FEW_CELLS = 100
"""With no more pairs than that, or as few cells on one side, an index does not pay."""
_SAMPLE = 50
"""After that many cells, half the count that they point to is taken as certain."""


@dataclass
class SuccessorTable:
    """The partitions of the next stage, by mode, ready to be added to this stage's costs.

    `check` hears each number of cells as it grows, and may raise.
    """

    partitions: Sequence[Partition]
    check: Callable[[int], None]
    _shared: dict[tuple[int, ...], tuple[Floats, Ints, Floats]] = field(default_factory=dict)

    def added_to(self, pieces: Pieces, chances: dict[int, float], step: Floats) -> Pieces:
        """z ↦ pieces(z) + Σ chances[mode] · value(mode, step @ z)."""
        later, weight = self._expectation(chances)
        i, j, cells = self._meet(pieces.cells, later, step)
        added = np.sqrt(weight) * composed(later.pieces.roots, step)
        roots = triangular(np.concatenate([pieces.roots[i], added[j]], axis=2))
        return Pieces(cells, roots, pieces.policies[i])

    def _expectation(self, chances: dict[int, float]) -> tuple[Partition, float]:
        """Σ chances[mode] · value(mode, ·), as a function and a weight on it."""
        modes = tuple(sorted(chances))
        if len(modes) == 1:
            return self.partitions[modes[0]], chances[modes[0]]
        if modes not in self._shared:
            self._shared[modes] = self._common_cells(modes)
        cells, members, constraints = self._shared[modes]
        n = cells.shape[2]
        roots = np.zeros((len(cells), 2, 0, n))
        for mode, member in zip(modes, members, strict=True):
            added = np.sqrt(chances[mode]) * self.partitions[mode].pieces.roots[member]
            roots = triangular(np.concatenate([roots, added], axis=2))
        return Partition(Pieces(cells, roots, np.zeros((len(cells), 0, n))), constraints), 1.0

    def _common_cells(self, modes: tuple[int, ...]) -> tuple[Floats, Ints, Floats]:
        """The overlay of some modes' partitions, which all the modes that lead to them share.

        Returns its cells, the cell of each mode that each lies in, and its constraints.
        """
        rows = np.vstack([self.partitions[mode].constraints for mode in modes])
        domain = Domain.of(rows, rows.shape[1] - 1)
        if domain is None:
            raise lost_to_rounding()
        cells, members = domain.rows[None], np.zeros((0, 1), int)
        for mode in modes:
            i, j, cells = self._meet(cells, self.partitions[mode], domain.substitution)
            members = np.vstack([members[:, i], j])
        return cells, members, domain.constraints

    def _meet(self, cells: Floats, later: Partition, step: Floats) -> tuple[Ints, Ints, Floats]:
        """Where `step` maps part of cells[i] into the later cell j: each i, j and that part."""
        pulled = cones.normalised(cones.product(later.pieces.cells, step))
        # If `step` maps everything into the plane between two cells, both would claim it. Nudging
        # the image towards a generic point leaves it to exactly one.
        vanished = later.pieces.cells.any(axis=2) & ~pulled.any(axis=2)
        claims = np.ones(len(pulled), dtype=bool)
        if vanished.any():
            claims &= ~(vanished & (later.pieces.cells @ later.generic_point > 0)).any(axis=1)

        def check(earlier: int, done: int, new: int) -> None:
            total = earlier + new
            self.check(max(total, total * len(cells) // (2 * done) if done >= _SAMPLE else 0))

        found, count = [], 0
        for done, i, j in _candidates(cells, later, step):
            if not claims.all():
                i, j = i[claims[j]], j[claims[j]]
            found.append(cones.intersections(cells, i, pulled, j, partial(check, count, done)))
            count += len(found[-1][0])
        if count == 0:
            raise lost_to_rounding()
        mine, theirs, parts = zip(*found, strict=True)
        return np.concatenate(mine), np.concatenate(theirs), cones.joined(*parts)


def _candidates(cells: Floats, later: Partition, step: Floats) -> Iterator[tuple[int, Ints, Ints]]:
    """Batches of pairs (cell, later cell), among them all that meet, after the cells done so far.

    Each batch is spread evenly over the cells, so the first few tell how large the whole will be.
    """
    others = len(later.pieces)
    indexed = len(cells) * others > _ALL_PAIRS and min(len(cells), others) > _FEW_CELLS
    batches, done = min(-(-len(cells) * others // PAIRS_AT_ONCE), len(cells)), 0
    for first in range(batches):
        batch = np.arange(first, len(cells), batches)
        pairs = later.index.candidates(cells[batch], step) if indexed else None
        indexed = pairs is not None
        i, j = pairs or np.divmod(np.arange(len(batch) * others), others)
        yield (done := done + len(batch)), batch[i], j
