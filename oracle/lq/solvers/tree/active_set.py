"""The quick method: Newton's method on the active sets of all the nodes at once.

Each node is on a piece of its value function (`pieces`). A sweep down the tree lets every node
choose its best action, and so its active set, against its children's pieces. A sweep up makes the
Riccati step again wherever a child's piece has changed. When no node changes, the point is optimal.

This needs a strictly convex cost. It can circle, above all where the optimum sits on a kink of a
later value function; then it gives up, and leaves the query to `interior`.
"""

import math

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.solvers.tree.forest import Forest, Tree, child_places, grow, places
from exactgym.oracle.lq.solvers.tree.optimality import Point, check
from exactgym.oracle.lq.solvers.tree.pieces import (
    ACTIVE,
    CELL,
    CHILDREN,
    PieceCache,
    evaluate,
    find_piece,
    is_full,
    no_pieces,
    piece_bytes,
)
from exactgym.oracle.lq.solvers.tree.sparse import DYNAMICS, Sparse, add_product, clear, matrix
from exactgym.oracle.lq.tolerances import TREE_PIVOT, TREE_RANK

_MAX_SWEEPS = 50
_PIVOTS_PER_ROW = 4
"""After so many, a node stays where it is until the next sweep."""
_FIRST_PIECES = 400
_PIECES_PER_PLACE = 16
"""The table starts with room for the first number of pieces, and grows at most to the second."""
_PLACES = 2000
"""Small trees are solved in forests of this size, whose arrays fit the processor's cache."""
_COLD = -1
"""The piece of a place that has none yet."""


def solve_by_active_sets(
    model: Sparse, tree: Tree, roots: Floats, memory: int
) -> tuple[Floats, Floats]:
    """The value and the root's z for each y in `roots`; NaN where the method gave up.

    Each query starts from the pieces of the one before, so near ones should be neighbours.
    """
    turns = math.ceil(len(roots) / max(_PLACES // tree.nodes, 1))
    forest = grow(model, tree, math.ceil(len(roots) / turns))
    size = len(forest.weights)
    most = max(min(_FIRST_PIECES + _PIECES_PER_PLACE * size, memory // piece_bytes(model)), 1)
    pieces, chosen = no_pieces(model, min(_FIRST_PIECES, most)), np.full(size, _COLD)
    point = Point.zeros(model, forest)
    values, z = np.empty(len(roots)), np.empty((len(roots), model.width))
    for turn in range(turns):
        spend(0)
        part, count = slice(turn, None, turns), len(roots[turn::turns])
        point.z[: model.n, :count] = roots[part].T
        pieces = _settle_with_room(model, forest, pieces, chosen, point, most)
        checked, _ = check(model, forest, point, on_rows=True)
        values[part], z[part] = checked[:count], point.z[:, :count].T
        if turn + 1 < turns:
            chosen.reshape(tree.nodes, -1)[:, np.isnan(checked)] = _COLD
    return values, z


def _settle_with_room(
    model: Sparse, forest: Forest, pieces: PieceCache, chosen: Ints, point: Point, most: int
) -> PieceCache:
    """Whenever the table fills up, start cold with an empty and larger one. Return the last."""
    while True:
        last_chance = pieces.used[0] == 0 and len(pieces.keys) == most
        if _settle(model, forest, pieces, chosen, point) or last_chance:
            return pieces
        pieces, chosen[:] = no_pieces(model, min(4 * len(pieces.keys), most)), _COLD


@innermost
def _settle(model: Sparse, forest: Forest, pieces: PieceCache, chosen: Ints, point: Point) -> bool:
    """Sweep until no node moves, fill in the point, and say whether the table had room.

    `chosen` holds each place's piece.
    """
    z, costates, multipliers, _ = point
    tests = multipliers[: model.action_rows]
    for _ in range(_MAX_SWEEPS):
        _sweep_up(model, forest, pieces, chosen, z, tests)
        moved = _sweep_down(model, forest, pieces, chosen, z, tests)
        if not moved or is_full(pieces):
            break
    top = forest.begins[0]  # A literal zero would compile `evaluate` a second time.
    evaluate(costates, slice(top, len(chosen)), pieces, chosen, top, z[: model.n])
    for row in range(len(tests)):
        for place in range(len(chosen)):
            active = pieces.keys[chosen[place], ACTIVE] >> row & 1
            scale = pieces.scales[chosen[place], row]
            multipliers[row, place] = max(-tests[row, place], 0.0) * scale if active else 0.0
    return not is_full(pieces)


@inlined
def _sweep_down(
    model: Sparse, forest: Forest, pieces: PieceCache, chosen: Ints, z: Floats, tests: Floats
) -> bool:
    """Fill in z from the roots' y, and say whether any node changed its piece."""
    y, changed = z[: model.n], False
    for cell in range(forest.root, len(model.branches)):
        here = places(forest, cell)
        if here.start == here.stop:
            continue
        changed |= _improve(model, here, pieces, chosen, y, tests)
        evaluate(z[model.n :], here, pieces, chosen, model.n, y)
        for branch in range(model.branches[cell]):
            below = child_places(forest, cell, branch)
            clear(y, below)
            add_product(y, below, 1.0, matrix(model, cell, DYNAMICS + branch), z, here)
    return changed


@inlined
def _sweep_up(
    model: Sparse, forest: Forest, pieces: PieceCache, chosen: Ints, z: Floats, tests: Floats
) -> None:
    """Put every node on a piece that is built on its children's. Cold, no row is active."""
    for cell in range(len(model.branches) - 1, forest.root - 1, -1):
        here, branches = places(forest, cell), model.branches[cell]
        changed, before, after = False, _COLD, _COLD
        for place in range(here.start, here.stop):
            as_neighbour = place > here.start and chosen[place] == before
            for branch in range(branches):
                child = forest.children[cell, branch] + place - here.start
                as_neighbour &= chosen[child] == chosen[child - 1]
            if not as_neighbour:
                key, before = pieces.keys[pieces.used[0]], chosen[place]
                key[CELL], key[ACTIVE] = (
                    cell,
                    0 if before == _COLD else pieces.keys[before, ACTIVE],
                )
                for branch in range(branches):
                    child = forest.children[cell, branch] + place - here.start
                    key[CHILDREN + branch] = chosen[child]
                after = find_piece(model, pieces)
                changed |= after != before
            chosen[place] = after
        if changed:
            _improve(model, here, pieces, chosen, z[: model.n], tests)


@innermost
def _improve(
    model: Sparse, here: slice, pieces: PieceCache, chosen: Ints, y: Floats, tests: Floats
) -> bool:
    """Move each of these places to its best piece at its y, and say whether any moved."""
    evaluate(tests, here, pieces, chosen, model.width, y)
    changed, before, after = False, _COLD, _COLD
    for place in range(here.start, here.stop):
        worst = 0.0
        for row in range(len(tests)):
            worst = max(worst, tests[row, place])
        if worst > TREE_PIVOT:
            # Where the last place on this piece went is likely to be right for this one too.
            guess, before = (after if chosen[place] == before else chosen[place], chosen[place])
            chosen[place] = after = _best_piece(model, pieces, guess, y, tests, place)
            changed |= after != before
    return changed


@inlined
def _best_piece(
    model: Sparse, pieces: PieceCache, piece: int, y: Floats, tests: Floats, place: int
) -> int:
    """Solve one node's own small program by pivoting from piece to piece, and update its tests."""
    keys, width, rows = pieces.keys, model.width, model.action_rows
    hopeless, waiting = 0, -1
    for _ in range(_PIVOTS_PER_ROW * rows):
        tableau, active = pieces.tableaus[piece], keys[piece, ACTIVE]
        row, most = -1, 0.0
        for j in range(len(y)):
            most = max(most, TREE_PIVOT * abs(y[j, place]))
        for other in range(rows):
            test = 0.0
            for j in range(len(y)):
                test += tableau[width + other, j] * y[j, place]
            tests[other, place] = test
            if test > most and not hopeless >> other & 1:
                row, most = other, test
        row = waiting if waiting >= 0 else row
        if row < 0:
            break
        toggled, waiting = 1 << row, -1
        if not active & toggled and tableau[width + row, width + row] > -TREE_RANK:
            # The row depends on the active ones. It replaces the first whose multiplier it uses up.
            toggled, least = 0, np.inf
            for other in range(rows):
                rate = tableau[width + row, width + other]
                if active >> other & 1 and rate > TREE_RANK and -tests[other, place] < least * rate:
                    toggled, least, waiting = (1 << other, -tests[other, place] / rate, row)
            if not toggled:
                hopeless |= 1 << row
        for column in range(keys.shape[1]):
            keys[pieces.used[0], column] = keys[piece, column]
        keys[pieces.used[0], ACTIVE] = active ^ toggled
        piece = find_piece(model, pieces)
    return piece
