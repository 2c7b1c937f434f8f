"""Merging neighbours that are the same piece."""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.solvers.polyhedral.matching import close_pairs, labels
from exactgym.oracle.lq.solvers.polyhedral.pieces import Pieces
from exactgym.oracle.lq.tolerances import SAME_PIECE, SAME_PLANE


def merged(pieces: Pieces) -> Pieces:
    """Join two cells with the same policy and value whose union is convex, until none are left."""
    kinds = _same_piece(pieces)
    repeated = np.bincount(kinds)[kinds] > 1
    if not repeated.any():
        return pieces
    members = np.flatnonzero(repeated)
    cells = pieces.cells[members]
    while True:
        first, second, unions = _unions(cells, kinds[members])
        if not len(first):
            break
        rest = np.delete(np.arange(len(cells)), [*first, *second])
        cells = cones.joined(cells[rest], unions)
        members = members[np.concatenate([rest, first])]
    kept = pieces[np.concatenate([np.flatnonzero(~repeated), members])]
    return Pieces(cones.joined(pieces.cells[~repeated], cells), kept.roots, kept.policies)


def _same_piece(pieces: Pieces) -> Ints:
    """A number for each piece, shared only by pieces with the same coefficients."""
    parts = [np.reshape(part, (len(pieces), -1)) for part in (pieces.matrices, pieces.policies)]
    smallest = np.minimum(cones.lengths(parts[0]), 1)
    return labels(np.hstack(parts), SAME_PIECE * smallest)


def _unions(cells: Floats, kinds: Ints) -> tuple[Ints, Ints, Floats]:
    """Disjoint pairs of cells of the same kind and a convex union, and those unions.

    The union is convex if the two share a facet and each keeps to all the other's other facets.
    """
    cell, row = np.nonzero(cells.any(axis=2))
    normals, tags = cells[cell, row], kinds[cell, None]
    batches = close_pairs(np.hstack([normals, tags]), np.hstack([-normals, tags]), SAME_PLANE)
    i, j = (np.concatenate(side) for side in zip(*batches, strict=True))
    i, j = i[cell[i] < cell[j]], j[cell[i] < cell[j]]

    pairs, width = np.arange(len(i)), cells.shape[1]
    rows = np.concatenate([cells[cell[i]], cells[cell[j]]], axis=1)
    rows[pairs, row[i]] = rows[pairs, width + row[j]] = 0
    opposite = np.stack([cell[j], cell[i]], axis=1).repeat(width, axis=1)
    beyond = cones.depth(cells, opposite.ravel(), rows.reshape(-1, cells.shape[2]))
    convex = (beyond.reshape(opposite.shape) <= SAME_PLANE).all(axis=1)

    taken: set[int] = set()
    chosen = []
    for pair in pairs[convex]:
        if taken.isdisjoint(both := (cell[i[pair]], cell[j[pair]])):
            taken.update(both)
            chosen.append(pair)
    return cell[i[chosen]], cell[j[chosen]], cones.pruned(rows[chosen])
