"""Pieces of the value function, each computed once and shared by all the nodes that are on it.

A piece is a cell, a set of active rows and a piece for each branch. Its tableau is

    | Q  G' |    with Q = C + Σ chance F'PF, in the variables (y, v, λ),
    | G  0  |

after pivoting on the actions v and on the active rows. The first columns then hold, as maps of y,
the value's matrix P, minus the action, and for each row a test that is not positive where the piece
is optimal: the row itself if it is inactive, and minus its multiplier if it is active.
"""

from typing import NamedTuple

import numpy as np

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import inlined, kernel
from exactgym.oracle.tree.model import Model
from exactgym.oracle.tree.riccati import action_value

MAX_ROWS = 63
"""A set of rows is the bits of one integer."""
CELL, ACTIVE, CHILDREN = 0, 1, 2
"""The columns of a key."""


class Pieces(NamedTuple):
    """A hash table of pieces. Once it is full its last place is reused, and answers are void."""

    keys: Ints
    tableaus: Floats
    scales: Floats
    """[piece, row]. Rows are scaled to pivots of -1, so that all tests are in the same units."""
    slots: Ints
    """One more than the piece that hashes here, or zero."""
    count: Ints
    """One number: the pieces so far."""


def piece_bytes(model: Model) -> int:
    """The memory that one piece takes."""
    rows, width = model.action_rows, model.rows.shape[2]
    return 8 * ((rows + width) ** 2 + rows + CHILDREN + model.chances.shape[1] + 4)


def no_pieces(model: Model, capacity: int) -> Pieces:
    """An empty table."""
    rows, width = model.action_rows, model.rows.shape[2]
    return Pieces(
        keys=np.empty((capacity, CHILDREN + model.chances.shape[1]), dtype=np.int64),
        tableaus=np.empty((capacity, rows + width, rows + width)),
        scales=np.empty((capacity, rows)),
        slots=np.zeros(2 << capacity.bit_length(), dtype=np.int64),
        count=np.zeros(1, dtype=np.int64),
    )


@inlined
def look_up(keys: Ints, slots: Ints, count: Ints) -> int:
    """The piece whose key has been written in the first free place; that place if it is new."""
    new, code = count[0], 0
    for column in range(keys.shape[1]):
        code = (code ^ keys[new, column]) * 0x2545F4914F6CDD1D
        code ^= code >> 32
    slot = code & (len(slots) - 1)
    while slots[slot]:
        same = True
        for column in range(keys.shape[1]):
            same &= keys[slots[slot] - 1, column] == keys[new, column]
        if same:
            return slots[slot] - 1
        slot = (slot + 1) & (len(slots) - 1)
    if new + 1 < len(keys):
        slots[slot] = count[0] = new + 1
    return new


@kernel
def compute_tableau(model: Model, pieces: Pieces, piece: int, branches: int) -> None:
    """One step of the Riccati recursion, for a piece of which only the key is known."""
    keys, tableaus, scales, _, _ = pieces
    rows, cell = model.rows, keys[piece, CELL]
    n, width = model.dynamics.shape[2:]
    size = tableaus.shape[1]
    action_value(model, cell, keys[piece, CHILDREN : CHILDREN + branches], tableaus, piece)
    for i in range(width, size):
        for j in range(size):
            entry = rows[cell, i - width, j] if j < width else 0.0
            tableaus[piece, i, j] = tableaus[piece, j, i] = entry
    for k in range(n, width):
        _pivot(tableaus, piece, k, 1.0)
    for k in range(width, size):
        scale = 1 / np.sqrt(-tableaus[piece, k, k]) if tableaus[piece, k, k] < 0 else 1.0
        scales[piece, k - width] = scale
        for j in range(size):
            tableaus[piece, k, j] *= scale
            tableaus[piece, j, k] *= scale
    for k in range(width, size):
        if keys[piece, ACTIVE] >> (k - width) & 1:
            _pivot(tableaus, piece, k, 1.0)


@inlined
def toggled(
    keys: Ints, tableaus: Floats, scales: Floats, slots: Ints, count: Ints, piece: int, row: int
) -> int:
    """The piece that differs from this one in whether `row` is active."""
    new = count[0]
    for column in range(keys.shape[1]):
        keys[new, column] = keys[piece, column]
    keys[new, ACTIVE] ^= 1 << row
    found = look_up(keys, slots, count)
    if found == new:
        size, rows = tableaus.shape[1], scales.shape[1]
        for i in range(size):
            for j in range(size):
                tableaus[new, i, j] = tableaus[piece, i, j]
        for i in range(rows):
            scales[new, i] = scales[piece, i]
        _pivot(tableaus, new, size - rows + row, 1.0 if keys[new, ACTIVE] >> row & 1 else -1.0)
    return found


@kernel
def _pivot(tableaus: Floats, piece: int, k: int, direction: float) -> None:
    """The symmetric sweep operator: solve equation k for variable k, or undo that with -1."""
    size, inverse = tableaus.shape[1], 1 / tableaus[piece, k, k]
    for i in range(size):
        factor = tableaus[piece, i, k] * inverse
        if i != k and factor != 0:
            for j in range(size):
                tableaus[piece, i, j] -= factor * tableaus[piece, k, j]
            tableaus[piece, i, k] = direction * factor
    for j in range(size):
        tableaus[piece, k, j] *= direction * inverse
    tableaus[piece, k, k] = -inverse
