"""Which states and actions keep the rest of the episode feasible. Costs play no part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import TooLargeError
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.domain import Domain
from exactgym.oracle.lq.geometry.pools import Pools
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.helpers import without_kinks
from exactgym.oracle.lq.problem.units import Units, natural_units

_MANY_ACTIONS = 48
"""With more, actions are pooled. That is far quicker, but can leave redundant rows."""
_FEW_ROWS = 500
"""Testing so few is not counted as work: a long horizon alone is no reason to give up."""
_WORK, _PATIENT_WORK = 6e8, 3e10
"""In rows times rows times columns: about two seconds, and about a hundred."""


class _Feasible(NamedTuple):
    """One stage and mode: rows in (x, 1) for the state, and rows in z for each action."""

    states: Floats
    bounds: list[Floats]


@dataclass
class _Effort:
    """The work of a sweep. It is counted, not timed, so that every machine gives up alike."""

    patient: bool
    stages_left: int = 1
    spent: int = 0

    def spend(self, rows: int, width: int) -> None:
        """Call this before so many rows are tested for redundancy."""
        work = rows**2 * width if rows > _FEW_ROWS else 0
        self.spent += work
        expected = work * self.stages_left if self.patient else self.spent
        if expected > (_PATIENT_WORK if self.patient else _WORK):
            raise TooLargeError(
                f"the feasible sets take too long to work out: that of stage "
                f"{self.stages_left - 1} takes {rows:,} inequalities to describe. "
                "Use fewer periods, modes or constraints on the state."
            )


def feasible_states(problem: Problem, *, patient: bool = False) -> list[list[Floats]]:
    """At [stage][mode], the rows r with r @ (x, 1) <= 0 at exactly the states of finite value.

    Raises:
        TooLargeError: Large sets would take over about two seconds' work. If `patient`, only when
            one step, repeated at each stage that is left, would take minutes.
    """
    units, distinct, which = _sweep(problem, patient)
    rows = [feasible.states / np.append(units.states, 1.0) for feasible in distinct]
    return [[rows[place] for place in by_mode] for by_mode in which]


def action_bounds(problem: Problem, *, patient: bool = False) -> Floats:
    """Rows [stage, mode, action, row, z] that bound each action, given those before it.

    A row r means r @ z <= 0, and its coefficient on its action is +1 (an upper bound) or -1; rows
    of zeros are padding. From a feasible state, actions chosen in order within these bounds keep
    the rest of the episode feasible. It gives up where `feasible_states` does.
    """
    units, distinct, which = _sweep(problem, patient)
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


@lru_cache(maxsize=1)  # Callers want both the states and the bounds.
def _sweep(problem: Problem, patient: bool) -> tuple[Units, list[_Feasible], Ints]:
    """The distinct feasible sets in natural units, and which one applies at each [stage, mode]."""
    units, effort = natural_units(problem), _Effort(patient)
    problem = units.rescale(without_kinks(problem))
    project = _project_pools if problem.n_actions > _MANY_ACTIONS else _project
    distinct: list[_Feasible] = []
    positions: dict[bytes, int] = {}
    which = np.empty((problem.n_stages, problem.n_modes), dtype=np.int64)
    later = None
    for stage in reversed(range(problem.n_stages)):
        check_time("finding the feasible states")
        effort.stages_left = stage + 1
        for mode in range(problem.n_modes):
            rows = stage_rows(problem, stage, mode, later)
            which[stage, mode] = positions.setdefault(rows.tobytes(), len(distinct))
            if len(positions) > len(distinct):
                distinct.append(project(rows, problem.n_states, effort))
        later = [distinct[place].states for place in which[stage]]
    return units, distinct, which


def _project_pools(rows: Floats, n_states: int, effort: _Effort) -> _Feasible:
    pools = Pools.of(rows, n_states)
    states, of_sums = _project(pools.rows, n_states, effort)
    shares = (pools.shared_out(pool, bounds) for pool, bounds in enumerate(of_sums, n_states))
    return _Feasible(states, [bounds for members in shares for bounds in members])


def _project(rows: Floats, n_states: int, effort: _Effort) -> _Feasible:
    width = rows.shape[1]
    n_actions = width - n_states - 1
    effort.spend(len(rows), width)
    domain = Domain.of(rows, n_states)
    if domain is None:
        return _Feasible(state_rows(None, n_states), [rows[:0]] * n_actions)
    bounds: list[Floats] = []
    for variable in reversed(range(n_states, n_states + n_actions)):
        bounds.insert(0, domain.bounds(variable))
        if domain.is_free(variable):
            effort.spend(domain.crossings(variable), width)
            domain = domain.without(variable)
    return _Feasible(state_rows(domain.of_states(n_states), n_states), bounds)
