"""Mending states that rounding has moved out of the feasible set.

An optimal path often runs along the set's edge, and a replay buffer stores it as float32.
"""

import functools

import numpy as np

from exactgym._support.arrays import Floats, Ints, unit_rows, with_constant
from exactgym.oracle.lq.geometry.feasibility import feasible_states
from exactgym.oracle.lq.geometry.projection import projections
from exactgym.oracle.lq.problem import Problem

OBSERVED = 5e-7
"""How far rounding may have moved an observed state: a few steps of float32. Relative to the length
of (x, 1), with x in the observation's units and not the solvers'."""
_ON_EDGE, _CANCELLED = 1e-11, 1e-9
"""An excess that is none, and an entry that a move has left at zero. Relative to their terms."""

_feasible_states = functools.lru_cache(maxsize=8)(feasible_states)


def mended(problem: Problem, scales: Floats, stage: int, modes: Ints, x: Floats) -> Floats:
    """The states, each moved to the nearest feasible one if that is within rounding of it."""
    states = x.copy()
    for mode in np.unique(modes).tolist():
        rows, chosen = _feasible_states(problem)[stage][mode], np.flatnonzero(modes == mode)
        y = with_constant(x[chosen])
        excess = y @ rows.T - _ON_EDGE * (np.abs(y) @ np.abs(rows.T))
        outside = (excess > 0).any(axis=1)
        if not outside.any():
            continue
        chosen, excess = chosen[outside], excess[outside]
        reach = OBSERVED * np.linalg.norm(with_constant(x[chosen] / scales), axis=1)
        units = reach[:, None] * scales
        moves = _shortest_moves(rows[:, :-1] * units[:, None], excess)
        states[chosen] += moves * units
    return np.where(np.abs(states) > _CANCELLED * np.abs(x), states, 0.0)


def _shortest_moves(slopes: Floats, excess: Floats) -> Floats:
    """For each case the least d with `slopes @ d + excess <= 0`, or 0 if it is longer than 1."""
    cones = unit_rows(np.concatenate([slopes, excess[..., None]], axis=2))
    # The nearest point to (0, 1) in the cone over the moves is (d, 1) / (1 + |d|²).
    points = projections(cones, np.arange(len(cones)), with_constant(np.zeros_like(slopes[:, 0])))
    weights = points[:, -1:]
    return points[:, :-1] / np.where(weights >= 1 / 2, weights, np.inf)
