"""The optimality conditions of a tree's quadratic program, checked from the model's own numbers.

With C, G and F a node's costs, rows and dynamics, λ >= 0 its multipliers and ν its costate (half
the gradient of its value), a point is optimal if at every node

    C z + G'λ + Σ chance F'ν(child) = (ν, 0),    G z <= 0,    λ'G z = 0,    y(child) = F z.

Multipliers and costates are conditional on reaching their node, so that rare nodes are well scaled.
"""

import numpy as np

from exactgym.oracle.arrays import Floats
from exactgym.oracle.compiled import kernel
from exactgym.oracle.tolerances import CANCELLATION, FEASIBILITY, TREE_OPTIMALITY
from exactgym.oracle.tree.model import Model
from exactgym.oracle.tree.nodes import Tree


@kernel
def checked_value(
    model: Model,
    tree: Tree,
    z: Floats,
    multipliers: Floats,
    costates: Floats,
    residuals: Floats,
    excesses: Floats,
) -> float:
    """The expected cost of the point if it is optimal, and otherwise NaN.

    All arrays begin with the node. Either way, `residuals` receives what is left of the first
    condition and `excesses` receives G z.
    """
    costs, rows, chances, dynamics = model.costs, model.rows, model.chances, model.dynamics
    cells, first, weights = tree
    n, width = dynamics.shape[2:]
    value = residual = gap = gradient_terms = cost_terms = 0.0
    feasible = True
    for node in range(len(cells)):
        cell, weight = cells[node], weights[node]
        size = own_value = 0.0
        for i in range(width):
            slope = terms = 0.0
            for j in range(width):
                term = costs[cell, i, j] * z[node, j]
                slope += term
                terms += abs(term)
            residuals[node, i] = slope - costates[node, i] if i < n else slope
            own_value += slope * z[node, i]
            if i > 0:
                gradient_terms += weight * terms
                cost_terms += weight * terms * abs(z[node, i])
            size = max(size, abs(z[node, i]))
        value += weight * own_value

        for row in range(rows.shape[1]):
            excess = 0.0
            for j in range(width):
                excess += rows[cell, row, j] * z[node, j]
            excesses[node, row] = excess
            feasible &= excess <= FEASIBILITY * size
            multiplier = multipliers[node, row]
            if multiplier > 0:
                terms = 0.0
                for j in range(width):
                    residuals[node, j] += multiplier * rows[cell, row, j]
                    terms += abs(rows[cell, row, j] * z[node, j])
                gap += weight * multiplier * max(-excess - CANCELLATION * terms, 0.0)

        for child in range(first[node], first[node + 1]):
            branch = child - first[node]
            for i in range(1, n):
                pull, defect = chances[cell, branch] * costates[child, i], z[child, i]
                for j in range(width):
                    residuals[node, j] += pull * dynamics[cell, branch, i, j]
                    defect -= dynamics[cell, branch, i, j] * z[node, j]
                feasible &= abs(defect) <= FEASIBILITY * (size + abs(z[child, i]))

        residuals[node, 0] = 0.0  # The constant is not a variable.
        for i in range(1, width):
            residual += weight * abs(residuals[node, i])

    stationary = residual <= TREE_OPTIMALITY * max(gradient_terms, 1.0)
    complementary = gap <= TREE_OPTIMALITY * max(cost_terms, 1.0)
    return value if feasible and stationary and complementary and cost_terms < np.inf else np.nan
