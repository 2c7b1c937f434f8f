"""Adding a successor's value to a piecewise quadratic function."""

from collections.abc import Callable, Iterator

import numpy as np

from exactgym.oracle import cones
from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.polyhedral.partition import Partition
from exactgym.oracle.polyhedral.pieces import Pieces, composed, triangular
from exactgym.oracle.tolerances import THIN

_ALL_PAIRS = 20_000
_FEW_CELLS = 24
"""With no more pairs than that, or as few cells on one side, an index does not pay."""
_CELLS_AT_ONCE = 2000


def overlay(
    pieces: Pieces, later: Partition, chance: float, step: Floats, check: Callable[[int], None]
) -> Pieces:
    """z ↦ pieces(z) + chance · later(step @ z), on the cells where the two partitions meet.

    `check` hears the number of cells as it grows, and may raise.
    """
    pulled = cones.normalised(cones.product(later.pieces.cells, step))
    # If `step` maps everything into the plane between two cells, both would claim it. Nudging the
    # image towards a generic point leaves it to exactly one.
    vanished = later.pieces.cells.any(axis=2) & ~pulled.any(axis=2)
    claims = np.ones(len(pulled), dtype=bool)
    if vanished.any():
        claims = ~(vanished & (later.pieces.cells @ later.generic_point > 0)).any(axis=1)

    found, count = [], 0
    for i, j in _candidates(pieces.cells, later, step):
        meet = claims[j] & (cones.thickness(pieces.cells, i, pulled, j) > THIN)
        i, j = i[meet], j[meet]
        check(count := count + len(i))
        found.append((i, j, cones.pruned(np.concatenate([pieces.cells[i], pulled[j]], axis=1))))
    mine, theirs, cells = zip(*found, strict=True)
    i, j = np.concatenate(mine), np.concatenate(theirs)
    added = np.sqrt(chance) * composed(later.pieces.roots, step)
    roots = triangular(np.concatenate([pieces.roots[i], added[j]], axis=2))
    return Pieces(cones.joined(*cells), roots, pieces.policies[i])


def _candidates(cells: Floats, later: Partition, step: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Batches of pairs (cell, later cell), among them all that meet."""
    others = len(later.pieces)
    exhaustive = len(cells) * others <= _ALL_PAIRS or min(len(cells), others) <= _FEW_CELLS
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        batch = cells[first : first + _CELLS_AT_ONCE]
        if exhaustive:
            i, j = np.divmod(np.arange(len(batch) * others), others)
        else:
            i, j = later.index.candidates(batch, step)
        yield first + i, j
