"""A model as the kernels read it: the entries of its matrices that are not zero, cell by cell."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import innermost, pasted
from exactgym.oracle.lq.solvers.tree.cells import Cells

COSTS, ROWS, DYNAMICS = 0, 1, 2
"""The matrices of a cell, in order. Branch b has the matrix DYNAMICS + b."""

_FEW_PLACES = 8
"""With fewer, slicing a row for each entry costs more than the arithmetic."""

Entries = NDArray[Any]
_ENTRY = np.dtype([("i", np.uint32), ("j", np.uint32), ("value", np.float64)], align=True)


class Sparse(NamedTuple):
    """`Cells` with `n` entries in y, `width` in z and so many `rows` in each cell."""

    entries: Entries
    starts: Ints
    """[cell, matrix]. Where each matrix begins among the entries, and where the last one ends."""
    branches: Ints
    """[cell]. How many are possible."""
    chances: Floats
    next_cells: Ints
    repeats: Bools
    """Whether a branch has the dynamics of the one before it, so that both share their work."""
    cost_sizes: Floats
    """[cell, z]. The size of the terms that a unit of each entry puts in the cost's gradient."""
    least_cost: float
    """The smallest of those that is not zero, or one if that is smaller."""
    n: int
    width: int
    rows: int
    action_rows: int
    """In no cell does a row after so many involve the action."""


def as_sparse(model: Cells) -> Sparse:
    """The same numbers, without the zeros."""
    (cells, branches, n, width), rows = model.dynamics.shape, model.rows.shape[1]
    stacked = np.hstack([model.costs, model.rows, model.dynamics.reshape(cells, -1, width)])
    tops = np.cumsum([0, width, rows, *[n] * branches])
    in_matrix = np.arange(tops[-1]) - np.repeat(tops[:-1], np.diff(tops))
    cell, line, column = np.nonzero(stacked)
    entries = np.empty(len(cell), dtype=_ENTRY)
    entries["i"], entries["j"], entries["value"] = (in_matrix[line], column, stacked[stacked != 0])
    repeats = np.zeros((cells, branches), dtype=np.bool_)
    repeats[:, 1:] = (model.dynamics[:, 1:] == model.dynamics[:, :-1]).all(axis=(2, 3))
    cost_sizes = np.abs(model.costs[:, 1:]).sum(axis=1)
    return Sparse(
        entries=entries,
        starts=np.searchsorted(cell * tops[-1] + line, np.arange(cells)[:, None] * tops[-1] + tops),
        branches=np.count_nonzero(model.chances, axis=1),
        chances=model.chances,
        next_cells=model.next_cells,
        repeats=repeats,
        cost_sizes=cost_sizes,
        least_cost=float(cost_sizes.min(where=cost_sizes > 0, initial=1.0)),
        n=n,
        width=width,
        rows=rows,
        action_rows=int(model.rows[..., n:].any(axis=2).sum(axis=1).max()),
    )


@pasted
def matrix(model: Sparse, cell: int, which: int) -> Entries:
    """The entries of one matrix, row by row, each with its row `i`, column `j` and `value`."""
    return model.entries[model.starts[cell, which] : model.starts[cell, which + 1]]


@innermost
def add_product(
    target: Floats, at: slice, factor: float, entries: Entries, source: Floats, of: slice
) -> None:
    """target[:, at] += factor · M · source[:, of], for the matrix M of these entries."""
    if at.stop - at.start < _FEW_PLACES:
        for k in range(at.stop - at.start):
            for entry in entries:
                term = factor * entry.value * source[entry.j, of.start + k]
                target[entry.i, at.start + k] += term
        return
    for entry in entries:
        add(target[entry.i, at], factor * entry.value, source[entry.j, of])


@innermost
def add_transposed(
    target: Floats, at: slice, factor: float, entries: Entries, source: Floats, of: slice
) -> None:
    """As `add_product`, with M'."""
    if at.stop - at.start < _FEW_PLACES:
        for k in range(at.stop - at.start):
            for entry in entries:
                term = factor * entry.value * source[entry.i, of.start + k]
                target[entry.j, at.start + k] += term
        return
    for entry in entries:
        add(target[entry.j, at], factor * entry.value, source[entry.i, of])


@innermost
def add(target: Floats, factor: float, source: Floats) -> None:
    """target += factor · source. Most of a query's arithmetic is this one vectorised loop."""
    for k in range(len(target)):
        target[k] += factor * source[k]


@innermost
def clear(target: Floats, at: slice) -> None:
    """target[:, at] = 0."""
    for i in range(len(target)):
        line = target[i, at]
        for k in range(len(line)):
            line[k] = 0.0
