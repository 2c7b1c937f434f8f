"""Checking a solution against the Bellman equation, with no use of how it was found.

At a sampled state the value must be the action value of the solution's own action, and a direct
search over the feasible actions must find nothing lower. If that holds at every stage, induction
from the last one makes the solution optimal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym._support.progress import track
from exactgym.errors import InfeasibleError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.feasibility import action_bounds, feasible_states
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.chance import choose
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.tolerances import BELLMAN, CLEARLY_OUTSIDE

_STATES_A_STAGE = 8
"""Of a long problem, so many stages are chosen that each gets about this many states."""
_SHORT_STEPS = 4.0 ** -np.arange(10)
_LONG_STEPS = 6
"""A line search tries these shares of its line, and that many more spread evenly along it."""
_SMALL_COST = 1e-5
"""A value below this share of a typical cost at its state counts as that large."""
_STEEP_SAMPLES, _FOLLOWED_EPISODES = 400, 200
_REACH = 10.0
"""How far an action with no bound is moved, relative to the largest entry of (x, u, 1)."""


class Queries(Protocol):
    """All that the check may know of a solution."""

    @property
    def problem(self) -> Problem: ...
    @property
    def error_bound(self) -> float: ...
    @property
    def bounds(self) -> tuple[float, float]: ...
    @property
    def upper_is_proven(self) -> bool: ...
    def value(self, stage: int, mode: Ints, x: Floats) -> Any: ...
    def action(self, stage: int, mode: Ints, x: Floats) -> Floats: ...
    def q_value(self, stage: int, mode: Ints, x: Floats, u: Floats) -> Any: ...


@dataclass(frozen=True)
class Verification:
    """The worst residual of the Bellman equation among the sampled states, and where it is.

    The residual is relative to the value, and counts only what exceeds twice the `error_bound`.
    It is infinite where the solution is wrong about whether a state or action is feasible.

    With `of_bounds`, the solution is not exact and its bounds were checked instead. The residual is
    then how far its policy's cost lies outside them, or a value above a cost that was attained,
    beyond sampling error and relative to that cost. The place is that of this value, or a start.

    Attributes:
        worst_residual: The largest residual.
        stage, mode, state: Where it was found.
        of_bounds: Whether the bounds were checked, and not the equation.

    Example:
        >>> check = exactgym.solve("LOB-v0").verify(samples=20)
        >>> check.passed, check.worst_residual < 1e-6
        (True, True)
    """

    worst_residual: float
    stage: int
    mode: int
    state: tuple[float, ...]
    of_bounds: bool = False

    @property
    def passed(self) -> bool:
        """Whether the worst residual is small enough to come from rounding."""
        return self.worst_residual <= BELLMAN


def verify(solution: Queries, units: Units, samples: int, seed: int) -> Verification:
    """Check about `samples` states: some on optimal paths, the rest anywhere, edges included."""
    problem, rng = solution.problem, np.random.default_rng(seed)
    feasible, bounds = feasible_states(problem, patient=True), action_bounds(problem, patient=True)
    wanted = min(max(samples // _STATES_A_STAGE, 2), problem.n_stages)
    stages = {0, problem.n_stages - 1, *rng.permutation(problem.n_stages)[:wanted].tolist()}
    count = -(-samples // len(stages))
    paths = _optimal_paths(solution, count // 3, rng)

    found = []
    for stage in track(range(problem.n_stages), "verifying"):
        modes, x = next(paths)
        if stage in stages:
            rows = cones.joined(*(part[None] for part in feasible[stage]))
            rows = cones.normalised(rows * np.append(units.states, 1.0), 0.0)
            more_modes, more = _anywhere(rows, count - len(x), rng)
            modes, x = np.append(modes, more_modes), np.vstack([x, more * units.states])
            residuals = _StageCheck(solution, units, stage, rows, bounds[stage]).residuals(
                modes, x, rng
            )
            k = residuals.argmax()
            state = tuple(x[k].tolist())
            found.append(Verification(float(residuals[k]), stage, int(modes[k]), state))
    return max(found, key=lambda verification: verification.worst_residual)


def error_beside(solution: Queries, units: Units, size: float) -> float:
    """The worst residual, relative to costs of this `size` and not to a steep penalty."""
    found = verify(solution, replace(units, cost=size / _SMALL_COST), _STEEP_SAMPLES, 0)
    return found.worst_residual


def follow_policy(solution: Queries) -> None:
    """Ask for the values and actions along some episodes, so that a refusal of one is raised."""
    for _ in _optimal_paths(solution, _FOLLOWED_EPISODES, np.random.default_rng(0)):
        pass


def _optimal_paths(
    solution: Queries, count: int, rng: np.random.Generator
) -> Iterator[tuple[Ints, Floats]]:
    """The modes and states of `count` episodes, stage by stage; of none if there is no start."""
    problem = solution.problem
    modes, x = np.zeros(0, np.int64), np.zeros((0, problem.n_states))
    if problem.start is not None:
        modes, x = problem.start.draw(rng, count)
    for stage in range(problem.n_stages):
        yield modes, x
        alive = np.isfinite(solution.value(stage, modes, x))
        modes, x = modes[alive], x[alive]
        modes, x = step(problem, stage, modes, x, solution.action(stage, modes, x), rng)


def step(
    problem: Problem, stage: int, modes: Ints, x: Floats, u: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A draw of the next modes and states."""
    place = (stage, modes, choose(problem.probabilities[stage, modes], rng.random(len(modes))))
    following = np.einsum("nij,nj->ni", problem.dynamics[place], with_constant(x, u))
    return problem.next_modes[place], following


def _anywhere(rows: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Random modes and states of many sizes, in the solvers' units. `rows` are by mode.

    Of those that fall outside the feasible set, a few stay there. The others are moved onto its
    edge, and most of them on into the set.
    """
    modes = rng.integers(len(rows), size=count)
    drawn = rng.standard_normal((count, rows.shape[2] - 1)) * 10 ** rng.uniform(-1, 1, (count, 1))
    y = with_constant(drawn)
    edge = cones.projections(rows, modes, y)
    centre = cones.normalised(cones.own_centres(rows)[0], 0.0)[modes]
    inward = rng.random(count) * (rng.random(count) < 0.8) * cones.lengths(y - edge)
    moved = edge + inward[:, None] * centre
    usable = (moved[:, -1] > 0.01 * cones.lengths(moved)) & (rng.random(count) < 0.9)
    y[usable] = moved[usable]
    return modes, y[:, :-1] / y[:, -1:]


@dataclass(frozen=True)
class _StageCheck:
    """One stage of a solution, with its feasible states and its actions' bounds by mode."""

    solution: Queries
    units: Units
    stage: int
    rows: Floats
    bounds: Floats

    def residuals(self, modes: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        y = cones.normalised(with_constant(x / self.units.states))
        outside = np.einsum("nrk,nk->nr", self.rows[modes], y).max(axis=1, initial=0)
        values = self.solution.value(self.stage, modes, x)
        finite = np.isfinite(values)
        wrong = np.where(finite, outside > CLEARLY_OUTSIDE, outside <= 0)
        residuals = np.where(wrong, np.inf, 0.0)
        check = finite & ~wrong
        try:
            residuals[check] = self._bellman(modes[check], x[check], values[check], rng)
        except InfeasibleError:  # A state of finite value has no action.
            residuals[check] = np.inf
        return np.where(np.isnan(residuals), np.inf, residuals)

    def _bellman(self, modes: Ints, x: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        u = self.solution.action(self.stage, modes, x)
        own = least = self.solution.q_value(self.stage, modes, x, u)
        cost = self.solution.problem.cost(self.stage, modes, x, u)
        for moves in _moves(len(u), u.shape[1], rng):
            u, least = self._search(modes, x, u, least, self._target(modes, x, u, moves), rng)
        error = np.maximum(np.abs(own - values), values - least) - 2 * self.solution.error_bound
        terms = self.units.cost * with_constant(np.abs(x) / self.units.states).max(axis=1) ** 2
        return np.maximum(error, 0) / np.abs([values, cost, _SMALL_COST * terms]).max(axis=0)

    def _target(self, modes: Ints, x: Floats, u: Floats, moves: Floats) -> Floats:
        """Feasible actions: each component of `u` as far up or down as it can go, or left alone."""
        z = with_constant(x, u)
        size = np.abs(z / np.concatenate([self.units.states, self.units.actions, [1.0]])).max(
            axis=1
        )
        for action, unit in enumerate(self.units.actions):
            column = x.shape[1] + action
            rows = self.bounds[modes, action]
            wanted = z[:, column] + moves[:, action] * _REACH * size * unit
            z[:, column] = 0
            sides = rows[..., column]
            limits = -sides * np.einsum("nrk,nk->nr", rows, z)
            low = limits.max(axis=1, where=sides < 0, initial=-np.inf)
            high = limits.min(axis=1, where=sides > 0, initial=np.inf)
            z[:, column] = np.clip(wanted, low, high)
        return z[:, x.shape[1] : -1]

    def _search(
        self,
        modes: Ints,
        x: Floats,
        u: Floats,
        least: Floats,
        target: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """The best actions on the lines from `u` to `target`, and their action values."""
        steps = np.append(_SHORT_STEPS, (np.arange(_LONG_STEPS) + rng.random()) / _LONG_STEPS)
        moving = np.flatnonzero((target != u).any(axis=1))
        tried = u[moving, None] + steps[:, None] * (target - u)[moving, None]
        rows = moving.repeat(len(steps))
        q = self.solution.q_value(self.stage, modes[rows], x[rows], tried.reshape(-1, u.shape[1]))
        q = q.reshape(len(moving), len(steps))
        better = q.min(axis=1) < least[moving]
        u, least = u.copy(), least.copy()
        u[moving[better]] = tried[better, q.argmin(axis=1)[better]]
        least[moving[better]] = q.min(axis=1)[better]
        return u, least


def _moves(count: int, actions: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Directions [count, actions] to search in: both ways along each axis, then mixtures."""
    for axis in np.vstack([np.eye(actions), -np.eye(actions)]):
        yield np.tile(axis, (count, 1))
    for _ in range(actions + 1):
        yield rng.integers(-1, 2, (count, actions)).astype(np.float64)
