"""The nodes of one scenario tree, stage by stage, so that a sweep is a loop over an array."""

from typing import NamedTuple

import numpy as np

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import kernel
from exactgym.oracle.tree.model import Model


class Tree(NamedTuple):
    """Node 0 is the root. The children of i, one a branch, are first[i] up to first[i + 1]."""

    cells: Ints
    first: Ints
    weights: Floats
    """The chance of coming to each node."""


def grow_tree(model: Model, root: int, nodes: int) -> Tree:
    """The tree below the cell `root`, which has this many nodes."""
    tree = Tree(np.full(nodes, root), np.ones(nodes + 1, dtype=np.int64), np.ones(nodes))
    _grow(model.chances, model.next_cells, *tree)
    return tree


@kernel
def _grow(chances: Floats, next_cells: Ints, cells: Ints, first: Ints, weights: Floats) -> None:
    child = 1
    for node in range(len(cells)):
        for branch in range(chances.shape[1]):
            if chances[cells[node], branch] > 0:
                cells[child] = next_cells[cells[node], branch]
                weights[child] = weights[node] * chances[cells[node], branch]
                child += 1
        first[node + 1] = child
