"""Riccati sweeps: Newton's equations for a whole tree, in time linear in its nodes.

The symbols are those of `optimality`. The batched arrays begin [query, node].
"""

import numpy as np

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.compiled import kernel
from exactgym.oracle.tree.model import Model
from exactgym.oracle.tree.nodes import Tree

_DAMPING = 1e-10
"""Curvature given to every action, so that a flat direction has a finite step."""
_ROUNDING = 1e-15
"""The same, relative to the action's own curvature, to outweigh the error of eliminating others."""


@kernel
def action_value(model: Model, cell: int, children: Ints, forms: Floats, into: int) -> None:
    """Set the top left of forms[into] to C + Σ chance F'PF, P being that of forms[child]."""
    costs, chances, dynamics, repeats = model.costs, model.chances, model.dynamics, model.repeats
    n, width = dynamics.shape[2:]
    for i in range(width):
        for j in range(width):
            forms[into, i, j] = costs[cell, i, j]
    mean, carried = np.zeros((n, n)), np.empty(width)
    for branch in range(len(children)):
        for i in range(n):
            for j in range(n):
                mean[i, j] += chances[cell, branch] * forms[children[branch], i, j]
        if branch + 1 < len(children) and repeats[cell, branch + 1]:
            continue
        for i in range(n):
            for k in range(width):
                carried[k] = 0.0
            for j in range(n):
                entry, mean[i, j] = mean[i, j], 0.0
                for k in range(width):
                    carried[k] += entry * dynamics[cell, branch, j, k]
            for j in range(width):
                entry = dynamics[cell, branch, i, j]
                if entry != 0:
                    for k in range(width):
                        forms[into, j, k] += entry * carried[k]


@kernel
def factorise(model: Model, tree: Tree, stiffness: Floats) -> Floats:
    """Eliminate each node's actions, last first, with G'·stiffness·G added to its cost.

    The top left of a node's result is its P; below it stand the rows that were eliminated.
    """
    rows, (cells, first, _) = model.rows, tree
    n, width = model.dynamics.shape[2:]
    factors = np.empty((len(stiffness), len(cells), width, width))
    nodes = np.arange(len(cells))
    for query in range(len(stiffness)):
        forms = factors[query]
        for node in range(len(cells) - 1, -1, -1):
            cell = cells[node]
            action_value(model, cell, nodes[first[node] : first[node + 1]], forms, node)
            for row in range(rows.shape[1]):
                for i in range(width):
                    entry = stiffness[query, node, row] * rows[cell, row, i]
                    for j in range(i + 1):
                        forms[node, i, j] += entry * rows[cell, row, j]
            floor = _DAMPING
            for k in range(n, width):
                floor = max(floor, _ROUNDING * forms[node, k, k])
            for k in range(width - 1, n - 1, -1):
                forms[node, k, k] = abs(forms[node, k, k]) + floor
                for i in range(k):
                    entry = forms[node, k, i] / forms[node, k, k]
                    for j in range(i + 1):
                        forms[node, i, j] -= entry * forms[node, k, j]
            for i in range(n):
                for j in range(i):
                    forms[node, j, i] = forms[node, i, j]
    return factors


@kernel
def newton_step(
    model: Model, tree: Tree, factors: Floats, residuals: Floats, forces: Floats, roots: Floats
) -> tuple[Floats, Floats, Floats]:
    """The changes in z, ν and G z that cancel residuals + G'·forces as the root's y moves."""
    rows, chances, dynamics = model.rows, model.chances, model.dynamics
    cells, first, _ = tree
    n, width = dynamics.shape[2:]
    dz, excesses = np.zeros(residuals.shape), np.zeros(forces.shape)
    costates, slopes = np.zeros((len(roots), len(cells), n)), np.empty((len(cells), width))
    for query in range(len(roots)):
        forms = factors[query]
        for node in range(len(cells) - 1, -1, -1):
            cell = cells[node]
            for j in range(width):
                slope = residuals[query, node, j]
                for row in range(rows.shape[1]):
                    slope += forces[query, node, row] * rows[cell, row, j]
                for branch in range(first[node + 1] - first[node]):
                    for i in range(1, n):
                        pull = chances[cell, branch] * slopes[first[node] + branch, i]
                        slope += pull * dynamics[cell, branch, i, j]
                slopes[node, j] = slope
            for k in range(width - 1, n - 1, -1):
                entry = slopes[node, k] / forms[node, k, k]
                for j in range(k):
                    slopes[node, j] -= entry * forms[node, k, j]

        for i in range(n):
            dz[query, 0, i] = roots[query, i]
        for node in range(len(cells)):
            cell = cells[node]
            for k in range(1, width):
                slope = slopes[node, k]
                for j in range(max(k, n)):
                    slope += forms[node, k, j] * dz[query, node, j]
                if k < n:
                    costates[query, node, k] = slope
                else:
                    dz[query, node, k] = -slope / forms[node, k, k]
            for j in range(width):
                change = dz[query, node, j]
                for row in range(rows.shape[1]):
                    excesses[query, node, row] += rows[cell, row, j] * change
                for branch in range(first[node + 1] - first[node]):
                    for i in range(n):
                        dz[query, first[node] + branch, i] += dynamics[cell, branch, i, j] * change
    return dz, costates, excesses
