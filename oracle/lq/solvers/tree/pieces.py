"""Pieces of the value function, each computed once and shared by all the nodes that are on it.

A piece is a cell, a set of active rows and a piece for each branch. Its tableau is

    | Q  G' |    with Q = C + Σ chance F'PF, in the variables (y, v, λ),
    | G  0  |

after pivoting on the actions v and on the active rows. The first columns then hold, as maps of y,
the value's matrix P, the action, and for each row a test that is not positive where the piece
is optimal: the row itself if it is inactive, and minus its multiplier if it is active.

A tableau is always worked out afresh, never from a neighbour's, so rounding errors do not build up
and do not depend on the queries that came before.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.tree.riccati import action_value, new_scratch
from exactgym.oracle.lq.solvers.tree.sparse import ROWS, Sparse, add, clear, matrix

MAX_ROWS = 63
"""A set of rows is the bits of one integer."""
CELL, ACTIVE, CHILDREN = 0, 1, 2
"""The columns of a key."""


class PieceCache(NamedTuple):
    """A hash table of pieces. Once it is full its last place is reused, and answers are void."""

    keys: Ints
    tableaus: Floats
    scales: Floats
    """[piece, row]. Rows are scaled to pivots of -1, so that all tests are in the same units."""
    slots: Ints
    """One more than the piece that hashes here, or zero."""
    used: Ints
    """One number: the pieces so far."""
    scratch: Floats


def piece_bytes(model: Sparse) -> int:
    """The memory that one piece takes."""
    rows, width = model.action_rows, model.width
    return 8 * ((rows + width) ** 2 + rows + CHILDREN + model.chances.shape[1] + 4)


def no_pieces(model: Sparse, capacity: int) -> PieceCache:
    """An empty table."""
    rows, width = model.action_rows, model.width
    return PieceCache(
        keys=np.empty((capacity, CHILDREN + model.chances.shape[1]), dtype=np.int64),
        tableaus=np.empty((capacity, rows + width, rows + width)),
        scales=np.empty((capacity, rows)),
        slots=np.zeros(2 << capacity.bit_length(), dtype=np.int64),
        used=np.zeros(1, dtype=np.int64),
        scratch=new_scratch(model),
    )


@inlined
def is_full(pieces: PieceCache) -> bool:
    """Whether the table has run out of room, so that its answers are void."""
    return pieces.used[0] + 1 == len(pieces.keys)


@innermost
def find_piece(model: Sparse, pieces: PieceCache) -> int:
    """The piece whose key has been written in the first free place, which it takes if it is new."""
    keys, slots, used = pieces.keys, pieces.slots, pieces.used
    new, code = used[0], 0
    columns = CHILDREN + model.branches[keys[new, CELL]]
    for column in range(columns):
        code = (code ^ keys[new, column]) * 0x2545F4914F6CDD1D
        code ^= code >> 32
    slot = code & (len(slots) - 1)
    while slots[slot]:
        same = True
        for column in range(columns):
            same &= keys[slots[slot] - 1, column] == keys[new, column]
        if same:
            return slots[slot] - 1
        slot = (slot + 1) & (len(slots) - 1)
    if not is_full(pieces):
        slots[slot] = used[0] = new + 1
    _compute_tableau(model, pieces, new)
    return new


@innermost
def evaluate(
    target: Floats, at: slice, pieces: PieceCache, chosen: Ints, first_row: int, y: Floats
) -> None:
    """Fill target[:, at] with rows of each place's tableau, from `first_row` on, at its y."""
    clear(target, at)
    start = at.start
    for stop in range(start + 1, at.stop + 1):
        if stop == at.stop or chosen[stop] != chosen[start]:  # Neighbours mostly share a piece.
            for i in range(len(target)):
                for j in range(len(y)):
                    entry = pieces.tableaus[chosen[start], first_row + i, j]
                    if entry != 0:
                        add(target[i, start:stop], entry, y[j, start:stop])
            start = stop


@inlined
def _compute_tableau(model: Sparse, pieces: PieceCache, piece: int) -> None:
    """One step of the Riccati recursion, for a piece of which only the key is known."""
    key, tableau = pieces.keys[piece], pieces.tableaus[piece]
    n, width, size = model.n, model.width, len(tableau)
    action_value(model, key[CELL], key[CHILDREN:], pieces.tableaus, piece, pieces.scratch)
    for entry in matrix(model, key[CELL], ROWS):
        if entry.i < model.action_rows:
            tableau[width + entry.i, entry.j] = tableau[entry.j, width + entry.i] = entry.value
    for k in range(n, width):
        _pivot(tableau, k)
    for k in range(width, size):
        scale = 1 / np.sqrt(-tableau[k, k]) if tableau[k, k] < 0 else 1.0
        pieces.scales[piece, k - width] = scale
        for j in range(size):
            tableau[k, j] *= scale
            tableau[j, k] *= scale
    for k in range(width, size):
        if key[ACTIVE] >> (k - width) & 1:
            _pivot(tableau, k)
    for k in range(n, width):
        for j in range(n):
            tableau[k, j] = -tableau[k, j]


@innermost
def _pivot(tableau: Floats, k: int) -> None:
    """The symmetric sweep operator: solve equation k for variable k."""
    size, inverse = len(tableau), 1 / tableau[k, k]
    for i in range(size):
        factor = tableau[i, k] * inverse
        if i != k and factor != 0:
            for j in range(size):
                tableau[i, j] -= factor * tableau[k, j]
            tableau[i, k] = factor
    for j in range(size):
        tableau[k, j] *= inverse
    tableau[k, k] = -inverse
