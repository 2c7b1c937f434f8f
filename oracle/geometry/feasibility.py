"""Which states and actions keep the rest of the episode feasible. Costs play no part."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.geometry import cones
from exactgym.oracle.geometry.domain import Domain
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.helpers import without_kinks
from exactgym.oracle.problem.units import natural_units


class _Feasible(NamedTuple):
    """One stage and mode: rows in (x, 1) for the state, and rows in z for each action."""

    states: Floats
    bounds: list[Floats]


def feasible_states(problem: Problem) -> list[list[Floats]]:
    """At [stage][mode], the rows r with r @ (x, 1) <= 0 at exactly the states of finite value."""
    units = natural_units(problem)
    distinct, which = _sweep(units.rescale(without_kinks(problem)), lookahead=True)
    rows = [feasible.states / np.append(units.states, 1.0) for feasible in distinct]
    return [[rows[place] for place in by_mode] for by_mode in which]


def action_bounds(problem: Problem, *, lookahead: bool = True) -> Floats:
    """Rows [stage, mode, action, row, z] that bound each action, given those before it.

    A row r means r @ z <= 0, and its coefficient on its action is +1 (an upper bound) or -1; rows
    of zeros are padding. From a feasible state, actions chosen in order within these bounds keep
    the rest of the episode feasible, or without `lookahead` just their own stage.
    """
    units = natural_units(problem)
    distinct, which = _sweep(units.rescale(without_kinks(problem)), lookahead)
    table = cones.joined(*(rows[None] for feasible in distinct for rows in feasible.bounds))
    table = table.reshape(len(distinct), problem.n_actions, *table.shape[1:])
    z = np.concatenate([units.states, units.actions, [1.0]])
    return (table * (units.actions[:, None, None] / z))[which]


def branches(problem: Problem, stage: int, mode: int) -> Iterator[tuple[float, int, Floats]]:
    """Each possible branch's probability, next mode, and map from z to the next (x, 1)."""
    constant = np.eye(problem.dynamics.shape[-1])[-1]
    for branch in np.flatnonzero(problem.probabilities[stage, mode]):
        place = stage, mode, branch
        step = np.vstack([problem.dynamics[place], constant])
        yield problem.probabilities[place], problem.next_modes[place], step


def stage_rows(problem: Problem, stage: int, mode: int, later: Sequence[Floats] | None) -> Floats:
    """A stage's own constraints in z, and those it inherits from `later` [next mode][row, x]."""
    equalities = problem.equalities[stage, mode]
    rows = [problem.inequalities[stage, mode], equalities, -equalities]
    if later is not None:
        rows += [cones.product(later[to], step) for _, to, step in branches(problem, stage, mode)]
    return np.vstack(rows)


def state_rows(domain: Domain | None, n_states: int) -> Floats:
    """A set of states as rows in (x, 1). The empty set is `1 <= 0`."""
    return np.eye(n_states + 1)[-1:] if domain is None else domain.constraints


def _sweep(problem: Problem, lookahead: bool) -> tuple[list[_Feasible], Ints]:
    """The distinct feasible sets, and which one applies at each [stage, mode]."""
    distinct: list[_Feasible] = []
    places: dict[bytes, int] = {}
    which = np.empty((problem.n_stages, problem.n_modes), dtype=np.int64)
    later = None
    for stage in reversed(range(problem.n_stages)):
        for mode in range(problem.n_modes):
            rows = stage_rows(problem, stage, mode, later)
            which[stage, mode] = places.setdefault(rows.tobytes(), len(distinct))
            if len(places) > len(distinct):
                distinct.append(_project(rows, problem.n_states, problem.n_actions))
        if lookahead:
            later = [distinct[place].states for place in which[stage]]
    return distinct, which


def _project(rows: Floats, n_states: int, n_actions: int) -> _Feasible:
    domain = Domain.of(rows, n_states)
    if domain is None:
        return _Feasible(state_rows(None, n_states), [rows[:0]] * n_actions)
    bounds: list[Floats] = []
    for variable in reversed(range(n_states, n_states + n_actions)):
        bounds.insert(0, domain.bounds(variable))
        if domain.is_free(variable):
            domain = domain.without(variable)
    return _Feasible(state_rows(domain.of_states(n_states), n_states), bounds)
