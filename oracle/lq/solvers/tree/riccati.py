"""Riccati sweeps: Newton's equations for a whole forest, in time linear in its nodes.

The symbols are those of `optimality`, and the arrays are [entry, place].
"""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.tree.forest import Forest, child_places, places
from exactgym.oracle.lq.solvers.tree.sparse import (
    COSTS,
    DYNAMICS,
    ROWS,
    Sparse,
    add_product,
    add_transposed,
    matrix,
)

_ROUNDING = 1e-15
"""The least damping, relative to the actions' curvature: it outweighs the error of elimination."""


def factorise(model: Sparse, forest: Forest, stiffness: Floats, damping: Floats) -> Floats:
    """Eliminate each node's actions, last first, with G'·stiffness·G added to its cost.

    Each query's `damping` is added to the curvature of its actions. The top left of a place's
    result is its P; below it stand the rows that were eliminated.
    """
    factors = np.empty((len(forest.weights), model.width, model.width))
    children = np.empty(model.chances.shape[1], dtype=np.int64)
    _factorise(model, forest, stiffness, damping, factors, children, new_scratch(model))
    return factors


def newton_step(
    model: Sparse,
    forest: Forest,
    factors: Floats,
    slopes: Floats,
    forces: Floats,
    roots: Floats | float,
) -> list[Floats]:
    """The changes in z, ν and G z that cancel slopes + G'·forces as the roots' y moves.

    They come as [entry, node, query].
    """
    dz, slopes, excesses = np.zeros(slopes.shape), slopes.copy(), np.zeros(forces.shape)
    dz[: model.n, : forest.queries] = roots
    _substitute(model, forest, factors, forces, slopes, dz, excesses)
    slopes[0] = 0.0
    changes = dz, slopes[: model.n], excesses
    return [change.reshape(len(change), -1, forest.queries) for change in changes]


def new_scratch(model: Sparse) -> Floats:
    """Working space for `action_value`."""
    return np.zeros((2, model.width, model.n))


@innermost
def action_value(
    model: Sparse, cell: int, children: Ints, forms: Floats, into: int, scratch: Floats
) -> None:
    """Set forms[into] to C + Σ chance F'PF, P being the top left of forms[child]."""
    form, mean, carried, branches = (forms[into], scratch[0], scratch[1], model.branches[cell])
    for i in range(len(form)):
        for j in range(len(form)):
            form[i, j] = 0.0
    for entry in matrix(model, cell, COSTS):
        form[entry.i, entry.j] = entry.value
    for branch in range(branches):
        chance, later = model.chances[cell, branch], forms[children[branch]]
        for i in range(model.n):
            for j in range(model.n):
                mean[i, j] += chance * later[i, j]
        if branch + 1 < branches and model.repeats[cell, branch + 1]:
            continue
        step = matrix(model, cell, DYNAMICS + branch)
        for entry in step:
            for k in range(model.n):
                carried[entry.j, k] += entry.value * mean[entry.i, k]
        for entry in step:
            for k in range(model.width):
                form[entry.j, k] += entry.value * carried[k, entry.i]
        for k in range(model.width):
            for i in range(model.n):
                mean[k, i] = carried[k, i] = 0.0


@innermost
def _factorise(
    model: Sparse,
    forest: Forest,
    stiffness: Floats,
    damping: Floats,
    factors: Floats,
    children: Ints,
    scratch: Floats,
) -> None:
    for cell in range(len(model.branches) - 1, forest.root - 1, -1):
        here, rows = places(forest, cell), matrix(model, cell, ROWS)
        for place in range(here.start, here.stop):
            for branch in range(model.branches[cell]):
                children[branch] = forest.children[cell, branch] + place - here.start
            action_value(model, cell, children, factors, place, scratch)
            form = factors[place]
            for last in range(len(rows)):
                entry, other = rows[last], last
                force = stiffness[entry.i, place] * entry.value
                while other >= 0 and rows[other].i == entry.i:
                    form[entry.j, rows[other].j] += force * rows[other].value
                    other -= 1
            floor = damping[place % forest.queries]
            for k in range(model.n, model.width):
                floor = max(floor, _ROUNDING * form[k, k])
            for k in range(model.width - 1, model.n - 1, -1):
                form[k, k] = abs(form[k, k]) + floor
                for i in range(k):
                    factor = form[k, i] / form[k, k]
                    for j in range(i + 1):
                        form[i, j] -= factor * form[k, j]
            for i in range(model.n):
                for j in range(i):
                    form[j, i] = form[i, j]


@innermost
def _substitute(
    model: Sparse,
    forest: Forest,
    factors: Floats,
    forces: Floats,
    slopes: Floats,
    dz: Floats,
    excesses: Floats,
) -> None:
    """The first rows of `slopes` become the changes in the costates."""
    for cell in range(len(model.branches) - 1, forest.root - 1, -1):
        here = places(forest, cell)
        add_transposed(slopes, here, 1.0, matrix(model, cell, ROWS), forces, here)
        for branch in range(model.branches[cell]):
            below = child_places(forest, cell, branch)
            step = matrix(model, cell, DYNAMICS + branch)
            add_transposed(slopes, here, model.chances[cell, branch], step, slopes, below)
        for place in range(here.start, here.stop):
            for k in range(model.width - 1, model.n - 1, -1):
                factor = slopes[k, place] / factors[place, k, k]
                for j in range(k):
                    slopes[j, place] -= factor * factors[place, k, j]

    for cell in range(forest.root, len(model.branches)):
        here = places(forest, cell)
        for place in range(here.start, here.stop):
            for k in range(1, model.width):
                for j in range(max(k, model.n)):
                    slopes[k, place] += factors[place, k, j] * dz[j, place]
                if k >= model.n:
                    dz[k, place] = -slopes[k, place] / factors[place, k, k]
        add_product(excesses, here, 1.0, matrix(model, cell, ROWS), dz, here)
        for branch in range(model.branches[cell]):
            below = child_places(forest, cell, branch)
            add_product(dz, below, 1.0, matrix(model, cell, DYNAMICS + branch), dz, here)
