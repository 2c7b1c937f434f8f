"""Finding the nearly equal vectors in two long lists, without comparing every pair."""

from collections.abc import Iterator

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.geometry.cones import lengths

PAIRS_AT_ONCE = 200_000


def generic(n: int) -> Floats:
    """A fixed unit vector in no special direction."""
    vector = np.sin(np.arange(1, n + 1) ** 2.0 + 1)
    return vector / lengths(vector)


def close_pairs(first: Floats, second: Floats, distance: float) -> Iterator[tuple[Ints, Ints]]:
    """All (i, j) with first[i] within `distance` of second[j], in one or more batches."""
    direction = generic(first.shape[1])
    order = np.argsort(second @ direction)
    keys, wanted = (second @ direction)[order], first @ direction
    begins = np.searchsorted(keys, wanted - distance)
    counts = np.searchsorted(keys, wanted + distance, side="right") - begins
    ends = np.flatnonzero(np.diff(np.cumsum(counts) // PAIRS_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(first)), ends):
        i, j = batch.repeat(counts[batch]), order[ranges(begins[batch], counts[batch])]
        close = lengths(first[i] - second[j]) <= distance
        yield i[close], j[close]


def labels(vectors: Floats, distances: float | Floats) -> Ints:
    """For each vector, the index of the first in a run of vectors that are nearly the same.

    Only neighbours in a sorted order are compared, so now and then a match is missed.
    """
    order = np.argsort(vectors @ generic(vectors.shape[1]))
    begins = np.ones(len(order), dtype=bool)
    allowed = np.broadcast_to(distances, len(order))[order[1:]]
    begins[1:] = lengths(np.diff(vectors[order], axis=0)) > allowed
    result = np.empty_like(order)
    result[order] = np.minimum.reduceat(order, np.flatnonzero(begins))[np.cumsum(begins) - 1]
    return result


def ranges(begins: Ints, counts: Ints) -> Ints:
    """`arange(begin, begin + count)` for each pair, end to end."""
    return np.arange(counts.sum()) + (begins - np.cumsum(counts) + counts).repeat(counts)
