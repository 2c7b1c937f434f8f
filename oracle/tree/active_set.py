"""The quick method: Newton's method on the active sets of all the nodes at once.

Each node is on a piece of its value function (`pieces`). A sweep down the tree lets every node
choose its best action, and so its active set, against its children's pieces. A sweep up makes the
Riccati step again wherever a child's piece has changed. When no node changes, the point is optimal.

This needs a strictly convex cost. It can circle, above all where the optimum sits on a kink of a
later value function; then it gives up, and leaves the query to `interior`.
"""

import numpy as np

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import inlined, kernel
from exactgym.oracle.tolerances import TREE_PIVOT, TREE_RANK
from exactgym.oracle.tree.model import Model
from exactgym.oracle.tree.nodes import Tree
from exactgym.oracle.tree.optimality import checked_value
from exactgym.oracle.tree.pieces import (
    ACTIVE,
    CELL,
    CHILDREN,
    Pieces,
    compute_tableau,
    look_up,
    no_pieces,
    piece_bytes,
    toggled,
)

_MAX_SWEEPS = 40
_PIVOTS_PER_ROW = 4
"""After so many, a node stays where it is until the next sweep."""
_SPARE_PIECES = 10_000
_WORK_PER_CALL = 30_000_000
"""Nodes times bytes of a piece, between two chances to be interrupted."""


def solve_by_active_sets(
    model: Model, tree: Tree, roots: Floats, memory: int
) -> tuple[Floats, Floats]:
    """The value and the root's z for each y in `roots`; NaN where the method gave up.

    Each query starts from the pieces of the one before, so near ones should be neighbours.
    """
    nodes, size = len(tree.cells), piece_bytes(model)
    pieces = no_pieces(model, max(min(8 * nodes + _SPARE_PIECES, memory // size), 1))
    chosen = np.full(nodes, -1)
    values, actions = np.empty(len(roots)), np.empty((len(roots), model.costs.shape[1]))
    chunk = max(_WORK_PER_CALL // (nodes * size), 1)
    for start in range(0, len(roots), chunk):
        part = slice(start, start + chunk)
        _solve_each(model, tree, pieces, chosen, roots[part], values[part], actions[part])
    return values, actions


@kernel
def _solve_each(
    model: Model,
    tree: Tree,
    pieces: Pieces,
    chosen: Ints,
    roots: Floats,
    values: Floats,
    actions: Floats,
) -> None:
    """`chosen` holds each node's piece. A root's piece of -1 asks for a cold start."""
    nodes, (n, width), rows = len(chosen), model.dynamics.shape[2:], model.rows.shape[1]
    z, residuals = np.zeros((nodes, width)), np.empty((nodes, width))
    multipliers, excesses = np.zeros((nodes, rows)), np.empty((nodes, rows))
    costates = np.empty((nodes, n))
    for query in range(len(roots)):
        if 2 * pieces.count[0] > len(pieces.keys):
            pieces.slots.fill(0)
            pieces.count[0], chosen[0] = 0, -1
        for i in range(n):
            z[0, i] = roots[query, i]
        values[query] = np.nan
        if _iterate(model, tree, pieces, chosen, z):
            _read_duals(pieces, chosen, z, multipliers, costates)
            values[query] = checked_value(
                model, tree, z, multipliers, costates, residuals, excesses
            )
        if np.isnan(values[query]):
            chosen[0] = -1
        for i in range(width):
            actions[query, i] = z[0, i]


@inlined
def _iterate(model: Model, tree: Tree, pieces: Pieces, chosen: Ints, z: Floats) -> bool:
    """Sweep until no node changes its piece, and say whether it came to that."""
    landmark = -1
    for sweep in range(_MAX_SWEEPS):
        if sweep > 0 or chosen[0] < 0:
            _sweep_up(model, tree, pieces, chosen, z)
        # The root's piece stands for the whole tree's, so meeting it again proves a cycle.
        if chosen[0] == landmark or pieces.count[0] + 1 == len(pieces.keys):
            return False
        if sweep % 4 == 0:
            landmark = chosen[0]
        if not _sweep_down(model, tree, pieces, chosen, z):
            return True
    return False


@kernel
def _sweep_down(model: Model, tree: Tree, pieces: Pieces, chosen: Ints, z: Floats) -> bool:
    """Fill in z from the root's y, and say whether any node changed its piece."""
    dynamics, repeats, tableaus = model.dynamics, model.repeats, pieces.tableaus
    cells, first, _ = tree
    n, width = dynamics.shape[2:]
    changed = False
    for node in range(len(cells)):
        cell, piece = cells[node], chosen[node]
        if _worst_row(tableaus, piece, z, node, n, 0) >= 0:
            piece = _best_piece(pieces, piece, z, node, n)
            changed |= piece != chosen[node]
            chosen[node] = piece
        for k in range(n, width):
            z[node, k] = -_entry(tableaus, piece, k, z, node, n)
        for child in range(first[node], first[node + 1]):
            branch = child - first[node]
            z[child, 0] = 1.0
            for i in range(1, n):
                state = 0.0
                if repeats[cell, branch]:
                    state = z[child - 1, i]
                else:
                    for j in range(width):
                        state += dynamics[cell, branch, i, j] * z[node, j]
                z[child, i] = state
    return changed


@kernel
def _sweep_up(model: Model, tree: Tree, pieces: Pieces, chosen: Ints, z: Floats) -> None:
    """Put every node on a piece that is built on its children's. Cold, no row is active."""
    keys, _, _, slots, count = pieces
    cells, first, _ = tree
    cold, n = chosen[0] < 0, model.dynamics.shape[2]
    for node in range(len(cells) - 1, -1, -1):
        branches, stale = first[node + 1] - first[node], cold
        for branch in range(0 if cold else branches):
            stale |= keys[chosen[node], CHILDREN + branch] != chosen[first[node] + branch]
        if not stale:
            continue
        new = count[0]
        keys[new, CELL] = cells[node]
        keys[new, ACTIVE] = 0 if cold else keys[chosen[node], ACTIVE]
        for branch in range(keys.shape[1] - CHILDREN):
            keys[new, CHILDREN + branch] = chosen[first[node] + branch] if branch < branches else 0
        piece = look_up(keys, slots, count)
        if piece == new:
            compute_tableau(model, pieces, piece, branches)
        chosen[node] = piece if cold else _best_piece(pieces, piece, z, node, n)


@kernel
def _best_piece(pieces: Pieces, piece: int, z: Floats, node: int, n: int) -> int:
    """Solve one node's own small program at its y, by pivoting from piece to piece."""
    keys, tableaus, scales, slots, count = pieces
    width, rows = z.shape[1], scales.shape[1]
    hopeless, waiting = 0, -1
    for _ in range(_PIVOTS_PER_ROW * rows):
        row = waiting if waiting >= 0 else _worst_row(tableaus, piece, z, node, n, hopeless)
        if row < 0:
            break
        active, waiting = keys[piece, ACTIVE], -1
        if not active >> row & 1 and tableaus[piece, width + row, width + row] > -TREE_RANK:
            # The row depends on the active ones. It replaces the first whose multiplier it uses up.
            leaving, least = -1, np.inf
            for other in range(rows):
                rate = tableaus[piece, width + row, width + other]
                if active >> other & 1 and rate > TREE_RANK:
                    ratio = -_entry(tableaus, piece, width + other, z, node, n) / rate
                    if ratio < least:
                        leaving, least = other, ratio
            if leaving < 0:
                hopeless |= 1 << row
                continue
            row, waiting = leaving, row
        piece = toggled(keys, tableaus, scales, slots, count, piece, row)
    return piece


@kernel
def _read_duals(
    pieces: Pieces, chosen: Ints, z: Floats, multipliers: Floats, costates: Floats
) -> None:
    keys, tableaus, scales, _, _ = pieces
    n, width = costates.shape[1], z.shape[1]
    for node in range(len(chosen)):
        piece = chosen[node]
        for i in range(n):
            costates[node, i] = _entry(tableaus, piece, i, z, node, n)
        for row in range(scales.shape[1]):
            multipliers[node, row] = 0.0
            if keys[piece, ACTIVE] >> row & 1:
                test = _entry(tableaus, piece, width + row, z, node, n)
                multipliers[node, row] = -test * scales[piece, row]


@inlined
def _worst_row(tableaus: Floats, piece: int, z: Floats, node: int, n: int, ignored: int) -> int:
    """The row whose test fails by most at the node's y, or -1."""
    worst, most, width = -1, 0.0, z.shape[1]
    for j in range(n):
        most = max(most, TREE_PIVOT * abs(z[node, j]))
    for row in range(tableaus.shape[1] - width):
        test = _entry(tableaus, piece, width + row, z, node, n)
        if test > most and not ignored >> row & 1:
            worst, most = row, test
    return worst


@inlined
def _entry(tableaus: Floats, piece: int, k: int, z: Floats, node: int, n: int) -> float:
    """Row k of a tableau at the node's y."""
    total = 0.0
    for j in range(n):
        total += tableaus[piece, k, j] * z[node, j]
    return total
