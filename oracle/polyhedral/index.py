"""A binary space partition over cells, to find the few that may hold a point or meet a cone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from exactgym.oracle import cones
from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import kernel
from exactgym.oracle.polyhedral.matching import ranges
from exactgym.oracle.tolerances import THIN

_LEAF_SIZE = 6
_MAX_DEPTH = 40
_CANDIDATES = 48
_WITNESSES = 48
"""A split is the best of that many facets, judged on the points of that many cells."""


class Index(NamedTuple):
    """At node k, go to `below[k]` if `planes[k] @ z <= 0`, and otherwise to the node after it.

    A leaf has `below[k] == 0`, and its cells are `members[begins[k] : begins[k + 1]]`.
    """

    planes: Floats
    below: Ints
    begins: Ints
    members: Ints

    @classmethod
    def single_leaf(cls, cells: Floats) -> Index:
        count, _, n = cells.shape
        return cls(np.zeros((1, n)), np.zeros(1, int), np.array([0, count]), np.arange(count))

    @classmethod
    def of(cls, cells: Floats) -> Index:
        """Split level by level, along the cells' own facets."""
        points = _outline(cells, cones.centres(cells))
        paths = np.zeros((1, 0, cells.shape[2]))  # The cone of each node on this level,
        node, cell = np.zeros(len(cells), int), np.arange(len(cells))  # and the cells in each.
        levels, total = [], 0
        while len(paths):
            counts = np.bincount(node, minlength=len(paths))
            planes = _splits(cells, points, paths, np.append(0, np.cumsum(counts)), cell)
            inner = planes.any(axis=1)
            rank = np.cumsum(inner) - 1
            total += len(paths)
            levels.append((planes, inner * (total + 2 * rank), counts * ~inner, cell[~inner[node]]))

            halves = np.stack([planes[inner], -planes[inner]], axis=1).reshape(-1, planes.shape[1])
            paths = np.concatenate([paths[inner].repeat(2, axis=0), halves[:, None]], axis=1)
            node, cell = 2 * rank[node[inner[node]]], cell[inner[node]]
            node, cell = np.concatenate([node, node + 1]), np.concatenate([cell, cell])
            inside = np.flatnonzero(cones.thickness(cells, cell, paths, node) > THIN)
            inside = inside[np.argsort(node[inside], kind="stable")]
            node, cell = node[inside], cell[inside]
        planes, below, counts, members = map(np.concatenate, zip(*levels, strict=True))
        return cls(planes, below, np.append(0, np.cumsum(counts)), members)

    def candidates(self, queries: Floats, step: Floats) -> tuple[Ints, Ints]:
        """Pairs (query, cell), among them all where `step` maps part of the query into the cell."""
        planes = cones.normalised(cones.product(self.planes, step))[:, None]
        query, node = np.arange(len(queries)), np.zeros(len(queries), int)
        size, found = self.members.max() + 1, []
        while len(query):
            leaf = self.below[node] == 0
            counts = self.begins[node[leaf] + 1] - self.begins[node[leaf]]
            cell = self.members[ranges(self.begins[node[leaf]], counts)]
            found.append(query[leaf].repeat(counts) * size + cell)
            query, node = query[~leaf], node[~leaf]
            low, high = (cones.thickness(queries, query, p, node) > THIN for p in (planes, -planes))
            query = np.concatenate([query[low], query[high]])
            node = np.concatenate([self.below[node[low]], self.below[node[high]] + 1])
        return np.divmod(np.unique(np.concatenate(found)), size)


def _outline(cells: Floats, centres: Floats) -> Floats:
    """Points [cell, row, n] that sketch each cell: from its centre, most of the way to an edge."""
    slack = -np.einsum("crk,ck->cr", cells, centres)
    points = np.empty_like(cells)
    for row in range(cells.shape[1]):
        direction = -cells[:, row]
        speed = np.einsum("crk,ck->cr", cells, direction)
        reach = np.divide(slack, speed, out=np.ones_like(slack), where=speed > slack)
        points[:, row] = centres + 0.95 * reach.min(axis=1)[:, None] * direction
    return points


@kernel
def _splits(cells: Floats, points: Floats, paths: Floats, begins: Ints, members: Ints) -> Floats:
    """For each node, the facet that leaves the fewest cells on its sides; zeros for a leaf."""
    width, n = cells.shape[1:]
    planes = np.zeros((len(paths), n))
    for node in range(len(paths)):
        first, count = begins[node], begins[node + 1] - begins[node]
        if count <= _LEAF_SIZE or paths.shape[1] >= _MAX_DEPTH:
            continue
        witnesses = min(count, _WITNESSES)
        best = 1.5 * witnesses**2
        for candidate in range(_CANDIDATES):
            cell = members[first + candidate * count // _CANDIDATES]
            facets = 0
            for row in range(width):
                for k in range(n):
                    if cells[cell, row, k] != 0:
                        facets = row + 1
            row = candidate % facets
            low = high = 0
            for witness in range(witnesses):
                other = members[first + witness * count // witnesses]
                least, most = np.inf, -np.inf
                for point in range(width):
                    side = 0.0
                    for k in range(n):
                        side += cells[cell, row, k] * points[other, point, k]
                    least, most = min(least, side), max(most, side)
                low += least < 0
                high += most > 0
            if max(low, high) < witnesses and low**2 + high**2 < best:
                best = low**2 + high**2
                for k in range(n):
                    planes[node, k] = cells[cell, row, k]
    return planes
