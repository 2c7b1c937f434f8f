"""The thorough method: Mehrotra's interior-point method, with Riccati sweeps for its equations.

It needs no more than convexity. Each step is damped in the actions and in the multipliers, which
makes it indifferent to flat costs, dependent rows and feasible sets with no interior. It always
starts cold, so that where several actions are optimal a state always gets the same one.

A batch of queries moves in step: arrays begin [query, node]. The symbols are those of `optimality`.
"""

from typing import NamedTuple

import numpy as np

from exactgym.oracle.arrays import Floats
from exactgym.oracle.compiled import kernel
from exactgym.oracle.tolerances import FEASIBILITY, TREE_STEP
from exactgym.oracle.tree.model import Model
from exactgym.oracle.tree.nodes import Tree
from exactgym.oracle.tree.optimality import checked_value
from exactgym.oracle.tree.riccati import factorise, newton_step

_MAX_STEPS = 150
_POLISHING_STEPS = 8
"""Taken at most after the first point that passes the check."""
_TO_BOUNDARY = 0.995
_SOFTNESS = 1e-8
"""How far a row gives, within one step, as its multiplier grows by its own size."""
_DIVERGED = 1e13
"""A multiplier this many times those of the first point is a sign of infeasibility."""
_DRIFT = 1e-3
"""A point whose next step is this large a part of it may be on its way to minus infinity."""
_BATCH_BYTES = 8_000_000


class _Point(NamedTuple):
    z: Floats
    costates: Floats
    multipliers: Floats
    slacks: Floats


def node_bytes(rows: int, width: int) -> int:
    """The memory that a node of one query takes, temporary arrays included."""
    return 8 * ((width + 1) ** 2 + 12 * (width + 1) + 16 * (rows + 1))


def solve_by_interior_point(model: Model, tree: Tree, roots: Floats) -> tuple[Floats, Floats]:
    """The value and the root's z for each y in `roots`; `inf` if infeasible, NaN if undecided."""
    chunk = max(_BATCH_BYTES // (len(tree.cells) * node_bytes(*model.rows.shape[1:])), 1)
    values, actions = np.empty(len(roots)), np.empty((len(roots), model.costs.shape[1]))
    for start in range(0, len(roots), chunk):
        part = slice(start, start + chunk)
        with np.errstate(all="ignore"):  # A query that diverges fails the check.
            values[part], actions[part] = _decide(model, tree, roots[part])
    return values, actions


def _decide(model: Model, tree: Tree, roots: Floats) -> tuple[Floats, Floats]:
    """Minimise; where that fails, find out by how much the rows must give way."""
    exactly = np.zeros((len(roots), len(tree.cells), 1))
    values, z = _minimise(model, tree, roots, exactly)
    failed = np.flatnonzero(np.isnan(values))
    if len(failed):
        even = tree._replace(weights=np.ones_like(tree.weights))
        leeway = _minimise(_elastic(model), even, roots[failed], exactly[failed])[1][..., -1:]
        excess = leeway.max(axis=(1, 2)) / np.abs(roots[failed]).max(axis=1)
        values[failed[excess > FEASIBILITY]] = np.inf
        near = excess <= FEASIBILITY
        again = failed[near]
        values[again], z[again] = _minimise(model, tree, roots[again], leeway[near].clip(0))
    return values, z[:, 0]


def _elastic(model: Model) -> Model:
    """The model with one more action, by which a node's rows give way; its sum is the only cost."""
    cells, _, width = model.rows.shape
    costs = np.zeros((cells, width + 1, width + 1))
    costs[:, 0, -1] = costs[:, -1, 0] = 1.0
    rows = np.pad(model.rows, [(0, 0), (0, 1), (0, 1)])
    rows[..., -1] = -1.0
    dynamics = np.pad(model.dynamics, [(0, 0), (0, 0), (0, 0), (0, 1)])
    return model._replace(costs=costs, rows=rows, chances=np.sign(model.chances), dynamics=dynamics)


def _minimise(model: Model, tree: Tree, roots: Floats, leeway: Floats) -> tuple[Floats, Floats]:
    """The value and z of the last point that passed the check, aiming at G z <= leeway."""
    point = _first_point(model, tree, roots)
    values, z = np.full(len(roots), np.nan), np.full(point.z.shape, np.nan)
    ceiling = _DIVERGED * _largest(point.multipliers)
    passes, running = np.zeros(len(roots)), np.arange(len(roots))
    for _ in range(_MAX_STEPS):
        if not len(running):
            break
        checked, residuals, excesses = _check_each(model, tree, *point[:3])
        step = _direction(model, tree, point, residuals, excesses - leeway[running])
        stride = _largest(step.z) / _largest(point.z)
        passed = ~np.isnan(checked) & (stride < _DRIFT)
        values[running[passed]], z[running[passed]] = checked[passed], point.z[passed]
        passes[running] += passed | (passes[running] > 0)

        done = (passed & (stride < TREE_STEP)) | (passes[running] > _POLISHING_STEPS)
        going = ~done & (_largest(point.multipliers) < ceiling[running])
        length = np.minimum(_TO_BOUNDARY * _room(point, step), 1)
        point = _Point(*((now + length * by)[going] for now, by in zip(point, step, strict=True)))
        running = running[going]
    return values, z


def _first_point(model: Model, tree: Tree, roots: Floats) -> _Point:
    """The minimum of the cost plus |G z|², with slacks and multipliers well above zero."""
    _, rows, width = model.rows.shape
    ones = np.ones((len(roots), len(tree.cells), rows))
    nothing = np.zeros((*ones.shape[:2], width))
    factors = factorise(model, tree, ones)
    z, costates, excesses = newton_step(model, tree, factors, nothing, 0 * ones, roots)
    shift = 1 + excesses.max(axis=(1, 2), keepdims=True).clip(0)
    return _Point(z, costates, shift + excesses.clip(0), shift - excesses.clip(max=0))


def _direction(
    model: Model, tree: Tree, point: _Point, residuals: Floats, excesses: Floats
) -> _Point:
    """Predict how far λ·slack could fall, then aim a little short of that, with a correction."""
    _, _, multipliers, slacks = point
    stiffness = 1 / (slacks / multipliers + _SOFTNESS / np.maximum(multipliers, 1))
    factors = factorise(model, tree, stiffness)
    fixed_roots = np.zeros_like(point.costates[:, 0])

    def towards(products: Floats | float) -> _Point:
        forces = stiffness * (excesses + products / multipliers)
        dz, costates, moved = newton_step(model, tree, factors, residuals, forces, fixed_roots)
        rise = forces + stiffness * moved
        return _Point(dz, costates, rise, (products - slacks * rise) / multipliers - slacks)

    trial = towards(0.0)
    length = np.minimum(_room(point, trial), 1)
    now = _mean(multipliers * slacks)
    then = _mean((multipliers + length * trial.multipliers) * (slacks + length * trial.slacks))
    return towards(now * (then / now).clip(0, 1) ** 3 - length * trial.multipliers * trial.slacks)


def _room(point: _Point, step: _Point) -> Floats:
    """The multiple of the step at which a slack or a multiplier reaches zero."""
    rates = np.minimum(step.multipliers / point.multipliers, step.slacks / point.slacks)
    return 1 / np.abs(rates.min(axis=(1, 2), keepdims=True, initial=0))


def _mean(array: Floats) -> Floats:
    return array.mean(axis=(1, 2), keepdims=True)


def _largest(array: Floats) -> Floats:
    return np.abs(array).max(axis=(1, 2))


@kernel
def _check_each(
    model: Model, tree: Tree, z: Floats, costates: Floats, multipliers: Floats
) -> tuple[Floats, Floats, Floats]:
    values, residuals, excesses = np.empty(len(z)), np.empty(z.shape), np.empty(multipliers.shape)
    for i in range(len(z)):
        values[i] = checked_value(
            model, tree, z[i], multipliers[i], costates[i], residuals[i], excesses[i]
        )
    return values, residuals, excesses
