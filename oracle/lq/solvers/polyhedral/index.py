"""A binary space partition over cells, to find the few that may hold a point or meet a cone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import kernel
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.solvers.polyhedral.matching import ranges
from exactgym.oracle.lq.tolerances import THIN

_LEAF_SIZE = 4
_MAX_DEPTH = 30
_MAX_COPIES = 8
_MAX_POINTS = 10_000_000
"""Splitting stops once a level lists each cell that many times, or holds that many numbers."""
_INSET = 0.05
_CANDIDATES = 48
_WITNESSES = 64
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
        limit = min(_MAX_COPIES * len(cells), _MAX_POINTS // cells[0].size)
        paths = np.zeros((1, 0, cells.shape[2]))  # The cone of each node on this level,
        node, cell = np.zeros(len(cells), int), np.arange(len(cells))  # the cells in each,
        points = _corners(cells)  # and points that sketch each cell's part of its node.
        levels: list[tuple[Floats, Ints, Ints, Ints]] = []
        total = 0
        while len(paths):
            counts = np.bincount(node, minlength=len(paths))
            planes = _splits(cells, points, np.append(0, np.cumsum(counts)), cell)
            inner = (cones.lengths(planes) > 0) & (len(levels) < _MAX_DEPTH and len(cell) < limit)
            rank = np.cumsum(inner) - 1
            total += len(paths)
            levels.append((planes, inner * (total + 2 * rank), counts * ~inner, cell[~inner[node]]))

            halves = np.stack([planes[inner], -planes[inner]], axis=1).reshape(-1, planes.shape[1])
            paths = np.concatenate([paths[inner].repeat(2, axis=0), halves[:, None]], axis=1)
            entry = np.tile(np.flatnonzero(inner[node]), 2)
            node = 2 * rank[node[entry]] + (np.arange(len(entry)) >= len(entry) // 2)
            centres, thickness = cones.centres(cells, cell[entry], paths, node)
            kept = np.flatnonzero(thickness > THIN)
            kept = kept[np.argsort(node[kept], kind="stable")]
            node, cell = node[kept], cell[entry[kept]]
            points = _drawn_in(points[entry[kept]], centres[kept], halves[node])
        planes, below, counts, members = map(np.concatenate, zip(*levels, strict=True))
        return cls(planes, below, np.append(0, np.cumsum(counts)), members)

    def candidates(self, queries: Floats, step: Floats) -> tuple[Ints, Ints] | None:
        """Pairs (query, cell), among them all where `step` maps part of the query into the cell.

        None if the queries are so wide that trying every pair would be quicker.
        """
        query, node = np.arange(len(queries)), np.zeros(len(queries), int)
        size, found = self.members.max() + 1, []
        effort = len(queries) * size // 2
        while len(query):
            if (effort := effort - 2 * len(query)) < 0:
                return None
            leaf = self.below[node] == 0
            counts = self.begins[node[leaf] + 1] - self.begins[node[leaf]]
            cell = self.members[ranges(self.begins[node[leaf]], counts)]
            found.append(query[leaf].repeat(counts) * size + cell)
            query, node = query[~leaf], node[~leaf]
            planes = cones.normalised(cones.product(self.planes[node], step))[:, None]
            each = np.arange(len(node))
            low, high = (cones.meet(queries, query, side, each) for side in (planes, -planes))
            query = np.concatenate([query[low], query[high]])
            node = np.concatenate([self.below[node[low]], self.below[node[high]] + 1])
        return np.divmod(np.unique(np.concatenate(found)), size)


def _corners(cells: Floats) -> Floats:
    """Points [cell, row, n] just inside each cell, at the corner furthest from each facet."""
    count, width, n = cells.shape
    corners = cones.projections(cells, np.arange(count).repeat(width), -cells.reshape(-1, n))
    centres = cones.normalised(cones.own_centres(cells)[0], 0.0)
    return cones.normalised(corners, 0.0).reshape(cells.shape) + _INSET * centres[:, None]


def _drawn_in(points: Floats, centres: Floats, planes: Floats) -> Floats:
    """Move the points that are past their plane towards their centre, until they are inside."""
    centres = cones.normalised(centres, 0.0)
    past = np.maximum(np.einsum("epk,ek->ep", points, planes), 0)
    room = np.maximum(-np.einsum("ek,ek->e", centres, planes), THIN)
    shift = (1 + _INSET) * past / room[:, None]
    return cones.normalised(points + shift[..., None] * centres[:, None], 0.0)


@kernel
def _splits(cells: Floats, points: Floats, begins: Ints, members: Ints) -> Floats:
    """For each node, the facet that leaves the fewest cells on its sides; zeros for a leaf."""
    width, n = cells.shape[1:]
    planes = np.zeros((len(begins) - 1, n))
    for node in range(len(planes)):
        first, count = begins[node], begins[node + 1] - begins[node]
        if count <= _LEAF_SIZE:
            continue
        witnesses = min(count, _WITNESSES)
        best = 1.5 * witnesses**2
        candidates = min(4 * count, _CANDIDATES)
        for candidate in range(candidates):
            cell = members[first + candidate * count // candidates]
            facets = 1
            for row in range(width):
                for k in range(n):
                    if cells[cell, row, k] != 0:
                        facets = row + 1
            row = candidate % facets
            low = high = 0
            for witness in range(witnesses):
                other = first + witness * count // witnesses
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
