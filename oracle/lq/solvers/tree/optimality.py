"""The optimality conditions of a tree's quadratic program, checked from the model's own numbers.

With C, G and F a node's costs, rows and dynamics, λ its multipliers and ν its costate (half the
gradient of its value), a point is optimal if at every node

    C z + G'λ + Σ chance F'ν(child) = (ν, 0),   G z <= 0 <= λ,   λ'G z = 0,   y(child) = F z.

Multipliers and costates are conditional on reaching their node, so that rare nodes are well scaled.

The conditions are met relative to the point's largest entry, which can dwarf the value: an action
that rounding leaves 1e-9 off its bound matters at a price of 1e7. So the value's own error is
estimated too, and must be small beside the value. Where it can, the Lagrangian stands in for the
cost, because in it such errors cancel to first order.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.tree.forest import Forest, child_places, places
from exactgym.oracle.lq.solvers.tree.sparse import (
    COSTS,
    DYNAMICS,
    ROWS,
    Sparse,
    add,
    add_product,
    add_transposed,
    matrix,
)
from exactgym.oracle.lq.tolerances import (
    CANCELLATION,
    FEASIBILITY,
    LAST_DIGITS,
    MAX_STIFFNESS,
    TREE_OPTIMALITY,
    TREE_VALUE,
)

_BREACH = TREE_OPTIMALITY / FEASIBILITY
"""The weight in the gap of what a point gains by breaking rows, which may be worth FEASIBILITY."""
_FLOOR = 1000.0
"""Where the cost's terms vanish, errors are measured against this many of its smallest coefficient.

A fixed floor would hide every other cost beside a steep penalty.
"""


class Point(NamedTuple):
    """What a method proposes for a forest. The arrays are [entry, place]."""

    z: Floats
    costates: Floats
    multipliers: Floats
    leeway: Floats
    """One entry. Where a state is just outside the feasible set, how far the rows had to give."""

    @classmethod
    def zeros(cls, model: Sparse, forest: Forest) -> "Point":
        """Room for a point."""
        return cls(*_zeros(forest, model.width, model.n, model.rows, 1))


class Residuals(NamedTuple):
    """How far a point is from the conditions. The arrays are [entry, place]."""

    slopes: Floats
    """What is left of the first condition."""
    excesses: Floats
    """G z."""
    gradients: Floats
    """C z."""
    states: Floats
    """The parent's F z."""


def check(
    model: Sparse, forest: Forest, point: Point, *, on_rows: bool = False
) -> tuple[Floats, Residuals]:
    """For each query the expected cost of its point if that is optimal, and otherwise NaN.

    `on_rows` says that the rows with a multiplier are independent, and that only rounding keeps
    the point off them. The value is then corrected for that.
    """
    residuals = Residuals(*_zeros(forest, model.width, model.rows, model.width, model.n))
    values = np.empty(forest.queries)
    _multiply(model, forest, point, residuals)
    _judge(model, forest, point, residuals, on_rows, values)
    return values, residuals


def _zeros(forest: Forest, *heights: int) -> list[Floats]:
    """Arrays [entry, place], cut from one block: the allocator keeps that for the next query."""
    block = np.zeros((sum(heights), len(forest.weights)))
    return [block[top:bottom] for top, bottom in pairwise(accumulate(heights, initial=0))]


@innermost
def _multiply(model: Sparse, forest: Forest, point: Point, residuals: Residuals) -> None:
    z, costates, multipliers, _ = point
    slopes, excesses, gradients, states = residuals
    for cell in range(forest.root, len(model.branches)):
        here, rows = places(forest, cell), matrix(model, cell, ROWS)
        if here.start == here.stop:
            continue
        add_product(gradients, here, 1.0, matrix(model, cell, COSTS), z, here)
        add_product(excesses, here, 1.0, rows, z, here)
        add_transposed(slopes, here, 1.0, rows, multipliers, here)
        for branch in range(model.branches[cell]):
            below = child_places(forest, cell, branch)
            step = matrix(model, cell, DYNAMICS + branch)
            add_product(states, below, 1.0, step, z, here)
            add_transposed(slopes, here, model.chances[cell, branch], step, costates, below)
    for i in range(model.width):
        add(slopes[i], 1.0, gradients[i])
        if i < model.n:
            add(slopes[i], -1.0, costates[i])


@innermost
def _judge(
    model: Sparse, forest: Forest, point: Point, residuals: Residuals, on_rows: bool, values: Floats
) -> None:
    z, costates, multipliers, leeway = point
    slopes, excesses, gradients, states = residuals
    floor = min(_FLOOR * model.least_cost, 1.0)
    for query in range(forest.queries):
        value = uncertainty = error = gap = gradient_terms = cost_terms = 0.0
        feasible, cell = True, forest.root
        for place in range(query, len(forest.weights), forest.queries):
            while place >= forest.begins[cell + 1]:
                cell += 1
            size = cost = slope = slack = linear = square = defect = unsure = 0.0
            for i in range(model.width):
                entry = abs(z[i, place])
                size = max(size, entry)
                cost += z[i, place] * gradients[i, place]
                slope += abs(slopes[i, place]) if i > 0 else 0.0  # The 1 is not a variable.
                linear += model.cost_sizes[cell, i] * entry
                square += model.cost_sizes[cell, i] * entry * entry
            for row in range(model.rows):
                excess, multiplier = excesses[row, place], multipliers[row, place]
                feasible &= (excess <= FEASIBILITY * size) & (multiplier >= 0)
                room = leeway[0, place] - excess
                miss = max(room - CANCELLATION * size, _BREACH * (-room - LAST_DIGITS * size))
                slack += multiplier * max(miss, 0.0)
                if on_rows and multiplier > 0:
                    cost += 2 * multiplier * excess
                    unsure += excess * excess
                else:
                    unsure += multiplier * (abs(room) + _BREACH * leeway[0, place])
                    unsure += min(room, 0.0) ** 2
            for i in range(model.n if place > query else 0):
                drift = z[i, place] - states[i, place]
                defect += abs(drift)
                cost -= 2 * costates[i, place] * drift
            feasible &= defect <= FEASIBILITY * size
            weight = forest.weights[place]
            value += weight * cost
            uncertainty += weight * (unsure + slope * slope + defect * defect)
            error += weight * slope
            gap += weight * slack
            gradient_terms += weight * linear
            cost_terms += weight * square
        stationary = error <= TREE_OPTIMALITY * max(gradient_terms, floor)
        complementary = gap <= TREE_OPTIMALITY * max(cost_terms, floor)
        optimal = feasible and stationary and complementary and cost_terms < np.inf
        scale = max(abs(value), floor)
        accurate = uncertainty <= TREE_VALUE * scale and (
            cost_terms <= MAX_STIFFNESS * scale  # A bound on the terms that is already at hand.
            or _value_terms(model, forest, z, query) <= MAX_STIFFNESS * scale
        )
        values[query] = value if optimal and accurate else np.nan


@inlined
def _value_terms(model: Sparse, forest: Forest, z: Floats, query: int) -> float:
    """The expected cost of one query's point, had none of its terms cancelled."""
    terms = 0.0
    for cell in range(forest.root, len(model.branches)):
        for place in range(forest.begins[cell] + query, forest.begins[cell + 1], forest.queries):
            for entry in matrix(model, cell, COSTS):
                term = entry.value * z[entry.i, place] * z[entry.j, place]
                terms += forest.weights[place] * abs(term)
    return terms
