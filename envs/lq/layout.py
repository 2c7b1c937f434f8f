"""A problem and its interface, laid out as the simulators read them."""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.envs.lq.interface import Interface
from exactgym.envs.lq.machine import FLATTEST, STEEPEST
from exactgym.oracle.lq.geometry.guard import Guard
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.kinks import kink_arrays


class Linear(NamedTuple):
    """Linear functions of z, whose coefficients may depend on an episode's mode or branch."""

    coefficients: Floats
    """[stage, function, column, case]"""
    shared: Floats
    """[stage, function, column]: the coefficient if it is the same in every case, else NaN."""


class ActionMap(NamedTuple):
    """From an agent's action to the one that is executed."""

    bounds: Linear
    """For each action, as many lower as upper bounds, and then its naive value."""
    open_below: Bools
    """[stage, action, mode]: whether the lower bound is only a default one."""
    rates: Floats
    """[stage, action, below or above]: the logarithm of `Interface.growth`."""
    passable: Bools = np.zeros((0, 0, 0, 0), dtype=bool)
    """[stage, action, below or above, mode]: the default bounds, which a physical action may pass.

    The default lets a pickle of 0.1.0 open.
    """


class Physics(NamedTuple):
    """The problem's costs and dynamics."""

    costs: Linear
    """By mode. The cost is the sum of z[i] times function i."""
    dynamics: Linear
    """By mode · branches + branch."""
    cumulative: Floats
    """[stage, mode, branch]"""
    next_modes: Ints
    """[stage, mode · branches + branch]"""
    pieces: Floats = np.zeros((0,) * 5)
    """[stage, mode, term, piece, z], and whether each term is squared: the cost's `Kinks`."""
    squared: Bools = np.zeros(0, dtype=np.bool_)


class View(NamedTuple):
    """From a state to its observation: the clock, the mode, the scaled state and the features."""

    clock: Floats
    """[stage, 2]: the share of the decisions that is left, and 1 if only one is."""
    modes: Floats
    """[mode, entry]"""
    scales: Floats
    """[state]"""
    features: Floats
    """[feature, state + 1]"""


class Bounds(NamedTuple):
    """Linear functions of z that bound each action, given the actions before it."""

    rows: Floats
    """[stage, mode, action, row, lower or upper, z]. A short list repeats its first row."""
    missing: Bools
    """[stage, mode, action, lower or upper]: where the problem itself has no bound."""
    growth: float = 1.0
    """How the action map curves towards a default bound, on top of `Interface.growth`."""
    guard: Guard | None = None
    """If the rows know only their own stage although later ones matter, what sees to those."""

    @classmethod
    def of(cls, inequalities: Floats, n_states: int) -> "Bounds":
        """From the result of `action_bounds`. A missing bound is zero until it is `filled`."""
        if inequalities.shape[3] == 0:
            inequalities = np.zeros((*inequalities.shape[:3], 1, inequalities.shape[4]))
        own = np.eye(inequalities.shape[4])[n_states:-1, None]
        signs = (inequalities * own).sum(axis=-1)
        functions = -signs[..., None] * inequalities * (1 - own) + 0.0
        sides = [signs < 0, signs > 0]
        most = max(1, *(side.sum(axis=-1).max() for side in sides))
        rows = []
        for side in sides:
            order = np.argsort(~side, axis=-1, kind="stable")[..., :most]
            order = np.where(np.take_along_axis(side, order, axis=-1), order, order[..., :1])
            rows.append(np.take_along_axis(functions * side[..., None], order[..., None], axis=3))
        missing = np.stack([np.count_nonzero(side, axis=-1) == 0 for side in sides], axis=-1)
        return cls(np.stack(rows, axis=4), missing)

    def filled(self, box: Floats, growth: float = 1.0) -> "Bounds":
        """With the constants in `box` [stage, action, lower or upper] where a bound is missing."""
        rows, box = self.rows.copy(), np.broadcast_to(box, self.missing[:, 0].shape)
        np.copyto(rows[..., -1], box[:, None, :, None], where=self.missing[:, :, :, None])
        return self._replace(rows=rows, growth=growth)


def by_stage_and_action(pair: tuple[object, object], problem: Problem) -> Floats:
    """A pair from an `Interface` as one array [stage, action, 2]."""
    shape = (problem.n_stages, problem.n_actions)
    return np.stack([np.broadcast_to(np.asarray(side, float), shape) for side in pair], axis=-1)


def action_map_of(problem: Problem, interface: Interface, bounds: Bounds) -> ActionMap:
    stages, modes, actions, _, _, width = bounds.rows.shape
    # Two more columns meet the registers that follow (x, u, 1): the lowest and highest value.
    table = np.zeros((stages, modes, actions, 2 * bounds.rows.shape[3] + 1, width + 2))
    table[..., :-1, :width] = bounds.rows.reshape(stages, modes, actions, -1, width)
    if interface.naive is None:
        table[..., -1, width:] = np.where(bounds.missing.any(axis=-1, keepdims=True), 0.0, 0.5)
    else:
        table[..., -1, :width] = interface.naive
    growth = by_stage_and_action(interface.growth, problem)
    return ActionMap(
        linear(table.reshape(stages, modes, -1, width + 2)),
        bounds.missing[..., 0].swapaxes(1, 2).copy(),
        np.log(growth * bounds.growth ** bounds.missing.any(axis=1)).clip(FLATTEST, STEEPEST),
        np.moveaxis(bounds.missing, 1, -1).copy(),
    )


def physics_of(problem: Problem) -> Physics:
    stages, costs = problem.n_stages, problem.costs
    cumulative = np.cumsum(problem.probabilities, axis=-1)
    return Physics(
        linear(np.triu(costs) + np.triu(costs, 1)),
        linear(
            problem.dynamics.reshape(stages, -1, *problem.dynamics.shape[-2:]),
            problem.probabilities.reshape(stages, -1) > 0,
        ),
        cumulative / cumulative[..., -1:],
        problem.next_modes.reshape(stages, -1).copy(),
        *kink_arrays(problem.kinks),
    )


def view_of(problem: Problem, interface: Interface, scales: Floats) -> View:
    count = problem.n_modes
    if count == 1:
        modes = np.zeros((1, 0))
    else:
        modes = np.linspace(-1, 1, count)[:, None] if interface.ordered_modes else np.eye(count)
    features = np.array([feature.row(problem.state_names) for feature in interface.features])
    left = np.arange(problem.n_stages, -1, -1)
    clock = np.column_stack([left / problem.n_stages, left == 1])
    return View(
        clock, modes.copy(), np.array(scales, float), features.reshape(-1, problem.n_states + 1)
    )


def linear(table: Floats, possible: Bools | None = None) -> Linear:
    """From `table` [stage, case, function, column]. Only the `possible` cases need agree."""
    if possible is None:
        possible = np.ones(table.shape[:2], dtype=bool)
    first = table[np.arange(len(table)), possible.argmax(axis=1)]
    differs = ((table != first[:, None]) & possible[..., None, None]).any(axis=1)
    return Linear(np.moveaxis(table, 1, -1), np.where(differs, np.nan, first))
