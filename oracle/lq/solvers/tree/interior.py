"""The thorough method: Mehrotra's interior-point method, with Riccati sweeps for its equations.

It needs no more than convexity. Each step is damped in the actions and in the multipliers, which
makes it indifferent to flat costs, dependent rows and feasible sets with no interior. It always
starts cold, so that where several actions are optimal a state always gets the same one.

A batch of queries moves in step. Arrays are [entry, node, query], in the symbols of `optimality`.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.solvers.tree.forest import Forest, Tree, flat, grow
from exactgym.oracle.lq.solvers.tree.optimality import Point, check
from exactgym.oracle.lq.solvers.tree.riccati import factorise, newton_step
from exactgym.oracle.lq.solvers.tree.sparse import Sparse
from exactgym.oracle.lq.tolerances import FEASIBILITY, TREE_STEP

_MAX_STEPS = 150
_POLISHING_STEPS = 8
"""Taken at most after the first point that passes the check."""
_TO_BOUNDARY = 0.995
_SOFTNESS = np.clip(1e-8 * 0.5 ** (np.arange(_MAX_STEPS) - 20), 1e-13, 1e-8)
"""For each step: how far a row gives, relative to the state, as its multiplier doubles.

Rows that face each other across a narrower gap than this cannot be told apart, so it shrinks.
"""
_DAMPING = 1e-10
"""Curvature given to every action, so that a flat direction has a finite step. Less, far away."""
_DIVERGED = 1e13
"""A multiplier that, times its chance, is this far above the first ones suggests infeasibility."""
_DRIFT = 1e-3
"""A point whose next step is this large a part of it may be on its way to minus infinity."""
_BATCH_BYTES = 8_000_000


class Answers(NamedTuple):
    """For each query a value: `inf` if it is infeasible, and NaN if it is undecided."""

    values: Floats
    z: Floats
    """[entry, node, query]. The optimum, or else the last point tried."""


class _Iterate(NamedTuple):
    z: Floats
    costates: Floats
    multipliers: Floats
    slacks: Floats


def node_bytes(rows: int, width: int) -> int:
    """The memory that a node of one query takes, temporary arrays included."""
    return 8 * ((width + 1) ** 2 + 18 * (width + 1) + 16 * (rows + 1))


def batch_size(model: Sparse, tree: Tree) -> int:
    """How many queries to move in step."""
    return max(_BATCH_BYTES // (tree.nodes * node_bytes(model.rows, model.width)), 1)


@np.errstate(all="ignore")  # A query that diverges fails the check.
def solve_by_interior_point(model: Sparse, elastic: Sparse, tree: Tree, roots: Floats) -> Answers:
    """Minimise from each y in `roots`; where that fails, see by how much the rows must give way."""
    exactly = np.zeros((1, tree.nodes, len(roots)))
    values, z = _minimise(model, tree, roots, exactly)
    failed = np.flatnonzero(np.isnan(values))
    if len(failed):
        least, relaxed = _minimise(elastic, tree, roots[failed], exactly[..., failed])
        leeway = np.where(np.isnan(least), np.nan, relaxed[-1:].clip(0))
        excess = _largest(leeway) / np.abs(roots[failed]).max(axis=1)
        values[failed[excess > FEASIBILITY]] = np.inf
        if (near := excess <= FEASIBILITY).any():
            again, reach = failed[near], _largest(relaxed)[near]
            retried = _minimise(model, tree, roots[again], leeway[..., near], reach)
            values[again], z[..., again] = retried
    return Answers(values, z)


def _minimise(
    model: Sparse, tree: Tree, roots: Floats, leeway: Floats, reach: Floats | float = 1.0
) -> Answers:
    """The last point that passed the check, on the way to the optimum with G z <= leeway.

    `reach` is the size of a feasible point, which can be far larger than the state.
    """
    now = _first_iterate(model, grow(model, tree, len(roots)), roots, reach)
    values, z = np.full(len(roots), np.nan), now.z.copy()
    ceiling = _DIVERGED * _largest(now.multipliers)
    passes, running = np.zeros(len(roots)), np.arange(len(roots))
    for softness in _SOFTNESS:
        spend(0)
        forest = grow(model, tree, len(running))
        point = Point(*map(flat, [*now[:3], leeway.take(running, axis=2)]))
        checked, residuals = check(model, forest, point)
        excesses = residuals.excesses.reshape(now.slacks.shape) - leeway[..., running]
        size, gradient = _largest(now.z), _largest(residuals.gradients.reshape(now.z.shape)[1:])
        give = softness * np.abs(roots[running]).max(axis=1)
        damping = _DAMPING * np.clip(np.maximum(gradient, 1) / size, None, 1)
        step = _direction(model, forest, now, residuals.slopes, excesses, give, damping)
        stride = _largest(step.z) / size
        passed = ~np.isnan(checked) & (stride < _DRIFT)
        passes[running] += passed | (passes[running] > 0)
        values[running[passed]] = checked[passed]
        kept = passed | ((passes[running] == 0) & np.isfinite(size))
        z[..., running[kept]] = now.z[..., kept]

        done = (passed & (stride < TREE_STEP)) | (passes[running] > _POLISHING_STEPS)
        prices = _largest(now.multipliers * forest.weights.reshape(tree.nodes, -1))
        going = ~done & (prices < ceiling[running]) & np.isfinite(stride)
        if not going.any():
            break
        length = np.minimum(_TO_BOUNDARY * _room(now, step), 1)
        moved = (part + length * change for part, change in zip(now, step, strict=True))
        now, running = _Iterate(*(part.compress(going, axis=2) for part in moved)), running[going]
    return Answers(values, z)


def _first_iterate(model: Sparse, forest: Forest, roots: Floats, reach: Floats | float) -> _Iterate:
    """The minimum of the cost plus |G z|², with slacks and multipliers well above zero."""
    ones = np.ones((model.rows, len(forest.weights)))
    factors = factorise(model, forest, ones, np.full(len(roots), _DAMPING))
    no_slopes = np.zeros((model.width, len(forest.weights)))
    z, costates, excesses = newton_step(model, forest, factors, no_slopes, 0 * ones, roots.T)
    shift = reach + excesses.max(axis=(0, 1)).clip(0)
    return _Iterate(z, costates, reach * shift + excesses.clip(0), shift - excesses.clip(max=0))


def _direction(
    model: Sparse,
    forest: Forest,
    now: _Iterate,
    slopes: Floats,
    excesses: Floats,
    give: Floats,
    damping: Floats,
) -> _Iterate:
    """Predict how far λ·slack could fall, then aim a little short of that, with a correction.

    A rare node's row that holds back a likely ancestor has a multiplier of up to 1 / chance. Its
    aim is higher in proportion, or its slack would vanish long before the others and jam the steps.
    """
    _, _, multipliers, slacks = now
    leverage = multipliers.clip(1, 1 / forest.weights.reshape(-1, forest.queries))
    stiffness = 1 / (slacks / multipliers + give / np.maximum(multipliers, 1))
    factors = factorise(model, forest, flat(stiffness), damping)

    def towards(products: Floats | float) -> _Iterate:
        forces = stiffness * (excesses + products / multipliers)
        dz, costates, moved = newton_step(model, forest, factors, slopes, flat(forces), 0.0)
        rise = forces + stiffness * moved
        return _Iterate(dz, costates, rise, (products - slacks * rise) / multipliers - slacks)

    trial = towards(0.0)
    length = np.minimum(_room(now, trial), 1)
    products = (multipliers + length * trial.multipliers) * (slacks + length * trial.slacks)
    gap, then = _mean(multipliers * slacks / leverage), _mean(products / leverage)
    aim = leverage * gap * (then / gap).clip(0, 1) ** 3
    return towards(aim - length * trial.multipliers * trial.slacks)


def _room(now: _Iterate, step: _Iterate) -> Floats:
    """The multiple of the step at which a slack or a multiplier reaches zero."""
    rates = np.minimum(step.multipliers / now.multipliers, step.slacks / now.slacks)
    return 1 / np.abs(rates.min(axis=(0, 1), initial=0))


def _mean(array: Floats) -> Floats:
    return array.mean(axis=(0, 1))


def _largest(array: Floats) -> Floats:
    return np.abs(array).max(axis=(0, 1))
