"""A problem with no equalities, and with stage and mode as one index.

Here y = (1, x) and z = (y, v), where v are the moves that the equalities leave free. A `cell` is
stage * modes + mode.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, unit_rows
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.geometry.cones import product
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.tolerances import CANCELLATION, TREE_RANK


class Cells(NamedTuple):
    """A cell costs z'·costs·z and asks for rows·z <= 0; branch b leads to y = dynamics[b]·z."""

    costs: Floats
    rows: Floats
    chances: Floats
    """[cell, branch]. Possible branches come first; the last stage has none."""
    next_cells: Ints
    dynamics: Floats


class Reduction(NamedTuple):
    """The `Cells`, and what ties them to their problem."""

    model: Cells
    domains: Floats
    """[cell, row, y]. The equalities, now and later, can be met only where domains·y = 0."""
    to_action: Floats
    """[cell, action, z]. The problem's own action."""


def without_equalities(problem: Problem) -> Reduction:
    """Spend actions on the equalities, handing back a stage those that no action can meet."""
    cells, n = problem.n_stages * problem.n_modes, problem.n_states + 1
    width = n + problem.n_actions
    order = np.roll(np.arange(width), 1)

    def by_cell(array: Floats) -> Floats:
        return np.take(array.reshape(cells, *array.shape[2:]), order, axis=-1)

    costs = np.take(by_cell(problem.costs), order, axis=1)
    rows, equalities = (
        unit_rows(by_cell(part)) for part in (problem.inequalities, problem.equalities)
    )
    chances, next_cells, dynamics = _branches(problem, by_cell(problem.dynamics))
    domains = np.zeros((cells, n, n))
    to_action = np.tile(np.eye(width)[n:], (cells, 1, 1))

    for cell in reversed(range(cells)):
        check_time("preparing the tree")
        inherited = product(domains[next_cells[cell]], dynamics[cell])[chances[cell] > 0]
        paired = _opposed(rows[cell])
        binding = np.vstack([equalities[cell], rows[cell, paired], *unit_rows(inherited)])
        if not binding.any():
            continue
        rows[cell, paired] = 0
        to_action[cell], domains[cell] = _solve(binding, n)
        change = np.vstack([np.eye(width)[:n], to_action[cell]])
        rows[cell] = product(rows[cell], change)
        dynamics[cell] = product(dynamics[cell], change)
        costs[cell] = product(change.T, product(costs[cell], change))
        spent = np.flatnonzero(~change.any(axis=0))
        costs[cell, spent, spent] = 1.0  # These no longer do anything; a cost keeps them at zero.

    model = Cells(costs, _packed(rows, n), chances, next_cells, dynamics)
    return Reduction(model, domains, to_action)


def made_elastic(model: Cells) -> Cells:
    """The model with one more action, by which a node's rows give way. Its sum is the only cost."""
    cells, _, width = model.rows.shape
    costs = np.zeros((cells, width + 1, width + 1))
    costs[:, 0, -1] = costs[:, -1, 0] = 1.0
    rows = np.pad(model.rows, [(0, 0), (0, 1), (0, 1)])
    rows[..., -1] = -1.0
    dynamics = np.pad(model.dynamics, [(0, 0), (0, 0), (0, 0), (0, 1)])
    return Cells(costs, rows, np.sign(model.chances), model.next_cells, dynamics)


def _branches(problem: Problem, to_x: Floats) -> tuple[Floats, Ints, Floats]:
    """The chances, next cells and maps to y, with each cell's possible branches first."""
    cells, branches, _, width = to_x.shape
    chances = problem.probabilities.copy()
    chances[-1] = 0
    following = np.arange(1, problem.n_stages + 1) % problem.n_stages
    next_cells = following[:, None, None] * problem.n_modes + problem.next_modes
    constant = np.broadcast_to(np.eye(width)[0], (cells, branches, 1, width))
    chances, next_cells = chances.reshape(cells, -1), next_cells.reshape(cells, -1)
    order = np.arange(cells)[:, None], np.argsort(chances == 0, axis=1, kind="stable")
    return (chances[order], next_cells[order], np.concatenate([constant, to_x], axis=2)[order])


def _solve(equalities: Floats, n: int) -> tuple[Floats, Floats]:
    """The action in terms of z, and the rows in y that are left over."""
    p = equalities.shape[1] - n
    left, sizes, right = _svd(equalities[:, n:])
    rank = len(sizes)
    turned = product(left.T, equalities[:, :n])
    to_action, domain = np.zeros((p, n + p)), np.zeros((n, n))
    to_action[:, :n] = -product(right[:rank].T / sizes, turned[:rank])
    to_action[:, n : n + p - rank] = right[rank:].T
    if turned[rank:].any():
        _, sizes, right = _svd(turned[rank:])
        domain[: len(sizes)] = right[: len(sizes)]
    return to_action, domain


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The full decomposition, less the singular values and entries that are rounding error."""
    left, sizes, right = np.linalg.svd(matrix)
    left[np.abs(left) < CANCELLATION] = right[np.abs(right) < CANCELLATION] = 0
    return left, sizes[sizes > TREE_RANK], right


def _opposed(rows: Floats) -> Bools:
    """The unit rows whose opposite is there too: an equality written as two inequalities."""
    paired = np.zeros(len(rows), dtype=np.bool_)
    for i, row in enumerate(rows):
        paired[i] = (np.abs(rows + row) <= CANCELLATION * np.abs(row)).all(axis=1).any()
    return paired


def _packed(rows: Floats, n: int) -> Floats:
    """As few rows a cell as will do, but at least one, with those on the state alone last.

    The padding reads -1 <= 0.
    """
    order = np.argsort(~rows[..., n:].any(axis=2), axis=1, kind="stable")
    rows = np.take_along_axis(rows, order[..., None], axis=1)
    used = rows.any(axis=2)
    counts = used.sum(axis=1)
    packed = np.zeros((len(rows), max(counts.max(), 1), rows.shape[2]))
    packed[..., 0] = -1
    packed[np.arange(packed.shape[1]) < counts[:, None]] = rows[used]
    return packed
