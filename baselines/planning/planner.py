"""The best fixed plan from any stage on, as one quadratic program in the plan's actions.

Let y'Py, with y = (x, 1), be the mean cost from a stage and mode to the end if every action is
zero, and z'Qz the same with u as the first action. A plan's expected cost telescopes into

    E[ y₀'P₀y₀ + Σ_t (z_t'Q_t z_t − y_t'P_t y_t) ].

Each term of the sum is linear in the state. So P and Q carry all the second moments, are the same
for every plan, and need only the mean state of each scenario beside them.
"""

from dataclasses import dataclass, replace

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym.baselines.moments import mean_at_start
from exactgym.baselines.normal_form import distinct_rows, normal_form
from exactgym.baselines.planning.maxima import CutProgram, RandomMaxima
from exactgym.baselines.planning.quadratic import QuadraticProgram
from exactgym.baselines.planning.scenarios import PathGroups
from exactgym.baselines.planning.structure import (
    has_sure_constraints,
    needs_recourse,
    states_that_matter,
    without_implied_signs,
)
from exactgym.baselines.tolerances import CANCELLED, GROWTH, ROUNDING
from exactgym.envs.lq.ranges import reachable_modes
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.helpers import helper_weights
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.riccati import action_columns, action_values, state_columns


@dataclass(frozen=True, eq=False)
class Plan:
    """Minimise w' cost w over w = (parameters, plan), with rows in w that are <= 0 and == 0."""

    cost: Floats
    inequalities: Floats
    equalities: Floats
    parameters: int
    is_complete: bool
    """Whether the constraints are those of every path."""
    maxima: list[RandomMaxima]

    def program(self) -> QuadraticProgram | CutProgram:
        parts = self.cost, self.inequalities, self.equalities, self.parameters
        return CutProgram(*parts, self.maxima) if self.maxima else QuadraticProgram(*parts)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The fixed actions [stage, action], and their exact expected cost if that is known."""

    actions: Floats
    cost: float | None


class Planner:
    """Plans for one problem.

    A robust plan meets the constraints in every scenario. With `recourse`, its last action is not
    fixed: there is one for each scenario. The other kind of plan fixes every action, and meets the
    constraints on average. A kink's helper is planned like an action.
    """

    _kinks: Kinks | None = None

    def __init__(self, problem: Problem, recourse: bool | None) -> None:
        if recourse is not None and not isinstance(recourse, bool | np.bool_):
            raise InputError(f"recourse must be True, False or None, not {recourse!r}")
        self.units, self.problem = normal_form(without_implied_signs(problem))
        self._kinks = problem.kinks
        _check_growth(self.problem)
        self.recourse = needs_recourse(self.problem) if recourse is None else bool(recourse)
        self._action_rows, self._idle_values = _idle_costs(self.problem)
        self._matter = states_that_matter(self.problem, self.recourse)
        self._programs: dict[tuple[int, int, bool], QuadraticProgram | CutProgram] = {}

    @property
    def kinds(self) -> tuple[bool, ...]:
        """The values of `robust` that can give different plans."""
        is_certain = not self.recourse and has_sure_constraints(self.problem, self._matter)
        return (True,) if is_certain else (True, False)

    def schedule(self, robust: bool) -> Schedule | None:
        """The best plan that serves every start, if there is one."""
        problem, start = self.problem, start_of(self.problem)
        plan = self._plan(0, PathGroups.at_start(start, self._matter[0]), robust)
        w = np.append(1.0, plan.program().minimise(np.ones((1, 1))))
        if np.isnan(w).any():
            return None
        fixed = w[1 : 1 + (problem.n_stages - self.recourse) * problem.n_actions]
        # Three points stand for a uniform start: enough for a quadratic, but for nothing else.
        is_quadratic = not self.recourse and self._kinks is None
        is_sampled = not is_quadratic and (start.low < start.high)[self._matter[0]].any()
        cost = float(mean_at_start(start, self._idle_values) + w @ plan.cost @ w)
        y = np.append(np.abs(start.box).max(axis=0), 1.0)
        terms = (y @ np.abs(self._idle_values[start.modes]) @ y).max()
        terms += np.abs(w) @ np.abs(plan.cost) @ np.abs(w)
        is_exact = plan.is_complete and not is_sampled and abs(cost) >= CANCELLED * terms
        return Schedule(
            self._physical(fixed.reshape(-1, problem.n_actions)),
            self.units.cost * cost if is_exact else None,
        )

    def first_actions(self, stage: int, modes: Ints, x: Floats, *, robust: bool) -> Floats:
        """How the best plan from each state begins; NaN if there is none."""
        y = with_constant(x / self.units.states)
        actions = np.empty((len(x), self.problem.n_actions))
        for mode in np.unique(modes).tolist():
            if (stage, mode, robust) not in self._programs:
                scenarios = PathGroups.at_any_state(mode, self.problem.n_states)
                self._programs[stage, mode, robust] = self._plan(stage, scenarios, robust).program()
            plans = self._programs[stage, mode, robust].minimise(y[modes == mode])
            actions[modes == mode] = plans[:, : self.problem.n_actions]
        return self._physical(actions)

    def _physical(self, actions: Floats) -> Floats:
        """In the problem's own units, and without the helpers."""
        return actions[:, : len(self.units.actions)] * self.units.actions

    def _plan(self, first: int, scenarios: PathGroups, robust: bool) -> Plan:
        problem, parameters = self.problem, scenarios.maps.shape[-1]
        inequalities: list[Floats] = []
        costs, equalities = [], []  # Rows in w, which grows stage by stage.
        maxima, tells_paths_apart = [], robust or self._kinks is not None
        for stage in range(first, problem.n_stages):
            last = stage == problem.n_stages - 1
            shared = not (last and robust and self.recourse)
            to_z = scenarios.with_action(problem.n_actions, shared=shared)
            gains = self._action_rows[stage, scenarios.modes] @ to_z
            gains *= scenarios.chances[:, None, None]
            costs.append(gains.sum(axis=0) if shared else np.vstack(list(gains)))
            place, chances = (stage, scenarios.modes), None if robust else scenarios.chances
            rows = [problem.inequalities[place], problem.equalities[place]]
            if shared and (random := self._random_maxima(stage, scenarios, to_z)):
                maxima.append(random)
                helpers = slice(-1 - len(random.squared), -1)
                rows = [it * ~it[..., helpers].any(axis=-1, keepdims=True) for it in rows]
                by_piece = np.moveaxis(random.pieces, 2, 0) * scenarios.chances[:, None, None]
                inequalities.extend(random.floors(by_piece))
            inequalities.append(_constraints(rows[0], to_z, chances))
            equalities.append(_constraints(rows[1], to_z, chances))
            if not last:
                following = scenarios.following(problem, stage, to_z)
                scenarios = following.merged(self._matter[stage + 1] & tells_paths_apart)
        width = costs[-1].shape[1]
        half = _stacked([np.zeros((parameters, 0)), *costs], width)
        if not np.isfinite(half).all():
            raise NotApplicableError(
                "without feedback the state grows until a plan's cost overflows"
            )
        at_most, equal = (distinct_rows(_stacked(it, width)) for it in (inequalities, equalities))
        is_complete = robust and scenarios.is_complete
        return Plan(half + half.T, at_most, equal, parameters, is_complete, maxima)

    def _random_maxima(self, stage: int, groups: PathGroups, to_z: Floats) -> RandomMaxima | None:
        """None if the scenarios do not differ in them."""
        if (kinks := self._kinks) is None:
            return None
        units, own = self.units, np.r_[: kinks.pieces.shape[-1] - 1, -1]
        sizes = helper_weights(kinks.pieces)[stage, 0] * units.helpers
        pieces = kinks.pieces[stage, groups.modes] * np.r_[units.states, units.actions, 1.0]
        random = RandomMaxima(
            groups.chances, pieces / sizes[:, None, None], to_z[:, own], kinks.squared
        )
        return random if np.ptp(pieces @ random.to_z[:, None], axis=0).any() else None


def _constraints(rows: Floats, to_z: Floats, chances: Floats | None) -> Floats:
    """The rows [scenario, row, z] as rows in w: all of them, or their means under `chances`."""
    in_w, terms = rows @ to_z, np.abs(rows) @ np.abs(to_z)
    if chances is not None:
        in_w, terms = np.tensordot(chances, in_w, 1), np.tensordot(chances, terms, 1)
    in_w[np.abs(in_w) <= ROUNDING * terms] = 0.0
    return distinct_rows(in_w.reshape(-1, to_z.shape[-1]))


def _stacked(blocks: list[Floats], width: int) -> Floats:
    """The blocks one below the other, each filled up with zeros on the right."""
    stacked, top = np.zeros((sum(map(len, blocks)), width)), 0
    for block in blocks:
        stacked[top : top + len(block), : block.shape[1]] = block
        top += len(block)
    return stacked


def _check_growth(problem: Problem) -> None:
    """Refuse dynamics so unstable that the program's curvatures would be lost to rounding."""
    u, reachable = action_columns(problem), reachable_modes(problem, start_of(problem))
    squares = np.diag(np.arange(problem.costs.shape[-1]) < problem.n_states).astype(np.float64)
    rows, _ = _idle_costs(replace(problem, costs=np.broadcast_to(squares, problem.costs.shape)))
    later = 2 * np.einsum("sluu->slu", rows[..., u])[reachable].max(axis=0)
    at_once = (problem.dynamics[..., u] ** 2).sum(axis=-2)[reachable].max(axis=(0, 1))
    if not (later <= GROWTH * at_once).all():
        raise NotApplicableError(
            "without feedback the state grows so much that a plan would be lost to rounding; "
            "use fewer periods"
        )


def _idle_costs(problem: Problem) -> tuple[Floats, Floats]:
    """R[stage, mode] such that z'Qz − y'Py = 2 u'R z, and the P of the first stage."""
    y, u = state_columns(problem), action_columns(problem)
    rows = np.empty_like(problem.costs[:, :, u])
    values = np.zeros((problem.n_modes, len(y), len(y)))
    with np.errstate(over="ignore", invalid="ignore"):
        for stage in reversed(range(problem.n_stages)):
            both = action_values(problem, stage, values)
            rows[stage], values = both[:, u], both[:, y][:, :, y]
    rows[..., u] /= 2
    return rows, values
