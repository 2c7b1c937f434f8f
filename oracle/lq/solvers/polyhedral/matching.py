"""Finding the nearly equal vectors in two long lists, without comparing every pair."""

from collections.abc import Iterator

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.geometry.cones import lengths

PAIRS_AT_ONCE = 200_000


def generic(n: int) -> Floats:
    """A fixed unit vector in no special direction."""
    vector = np.sin(np.arange(1, n + 1) ** 2.0 + 1)
    return vector / lengths(vector)


def close_pairs(first: Floats, second: Floats, distance: float) -> Iterator[tuple[Ints, Ints]]:
    """All (i, j) with first[i] within `distance` of second[j], in one or more batches."""
    direction = generic(first.shape[1])
    keys, wanted = second @ direction, first @ direction
    order = np.argsort(keys)
    keys = keys[order]
    begins = np.searchsorted(keys, wanted - distance)
    counts = np.searchsorted(keys, wanted + distance, side="right") - begins
    ends = np.flatnonzero(np.diff(np.cumsum(counts) // PAIRS_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(first)), ends):
        i, j = batch.repeat(counts[batch]), order[ranges(begins[batch], counts[batch])]
        close = lengths(first.take(i, axis=0) - second.take(j, axis=0)) <= distance
        yield i[close], j[close]


def labels(vectors: Floats, distances: float | Floats) -> Ints:
    """For each vector, the index of the first in a run of vectors that are nearly the same.

    Only neighbours in a sorted order are compared, so now and then a match is missed.
    """
    order = np.argsort(vectors @ generic(vectors.shape[1]))
    result = np.empty_like(order)
    _label_runs(vectors, order, np.zeros(len(order)) + distances, result)
    return result


@innermost
def _label_runs(vectors: Floats, order: Ints, distances: Floats, result: Ints) -> None:
    begin = 0
    for end in range(1, len(order) + 1):
        if end < len(order):
            this, last, gap = np.uint64(order[end]), np.uint64(order[end - 1]), 0.0
            for k in range(vectors.shape[1]):
                gap += (vectors[this, k] - vectors[last, k]) ** 2
            if np.sqrt(gap) <= distances[this]:
                continue
        first = order[begin]
        for place in range(begin, end):
            first = min(first, order[place])
        for place in range(begin, end):
            result[order[place]] = first
        begin = end


def ranges(begins: Ints, counts: Ints) -> Ints:
    """`arange(begin, begin + count)` for each pair, end to end."""
    return np.arange(counts.sum()) + (begins - np.cumsum(counts) + counts).repeat(counts)
