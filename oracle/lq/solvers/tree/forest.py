"""The scenario trees of several queries, side by side, with the nodes of each cell together.

An array over a forest is [entry, node, query], which kernels see as [entry, place]. All the places
of a cell have the same matrices, and their children by one branch lie together in the same order.
So a sweep is a short loop over cells around long vectorised loops over places.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.tree.sparse import Sparse, add


class Tree(NamedTuple):
    """The tree that begins in one cell."""

    root: int
    nodes: int


class Forest(NamedTuple):
    """Copies of one tree. The roots are the first places."""

    root: int
    queries: int
    begins: Ints
    """[cell]. The first place of each cell, and then the number of places."""
    children: Ints
    """[cell, branch]. The child of the cell's first place."""
    weights: Floats
    """The chance of coming to each place."""


def grow(model: Sparse, tree: Tree, queries: int) -> Forest:
    """A copy of the tree for each query."""
    begins, children = (np.zeros(len(model.chances) + 1, np.int64), np.empty_like(model.next_cells))
    forest = Forest(tree.root, queries, begins, children, np.zeros(tree.nodes * queries))
    begins[tree.root + 1], forest.weights[:queries] = queries, 1.0
    _grow(model, forest)
    return forest


def flat(array: Floats) -> Floats:
    """[entry, node, query] as [entry, place]."""
    return array.reshape(len(array), -1)


@innermost
def places(forest: Forest, cell: int) -> slice:
    """The places of a cell."""
    return slice(forest.begins[cell], forest.begins[cell + 1])


@innermost
def child_places(forest: Forest, cell: int, branch: int) -> slice:
    """Their children by one branch."""
    first = forest.children[cell, branch]
    return slice(first, first + forest.begins[cell + 1] - forest.begins[cell])


@innermost
def _grow(model: Sparse, forest: Forest) -> None:
    """Until the first loop has passed a cell, begins[cell + 1] counts its places."""
    root, _, begins, children, weights = forest
    for cell in range(root, len(children)):
        for branch in range(model.branches[cell]):
            children[cell, branch] = begins[model.next_cells[cell, branch] + 1]
            begins[model.next_cells[cell, branch] + 1] += begins[cell + 1]
        begins[cell + 1] += begins[cell]
    for cell in range(root, len(children)):
        for branch in range(model.branches[cell]):
            children[cell, branch] += begins[model.next_cells[cell, branch]]
            below = weights[child_places(forest, cell, branch)]
            add(below, model.chances[cell, branch], weights[places(forest, cell)])
