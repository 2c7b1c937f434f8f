"""The optimal value, action and action value of a problem at any stage and state."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, as_integer, with_constant
from exactgym._support.files import PathLike
from exactgym._support.formatting import at_most, between
from exactgym.errors import InfeasibleError, InputError, UnsolvableError
from exactgym.oracle.core.archive import Format, read_archive
from exactgym.oracle.core.protocols import BaseSolution, OptimalCost
from exactgym.oracle.core.sampling.moments import Interval
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units, is_scale_free, trusted_range
from exactgym.oracle.lq.process import LQProcess
from exactgym.oracle.lq.solution.bounds_check import verify_bounds
from exactgym.oracle.lq.solution.file import FORMAT, VERSION, read_parts, write_solution
from exactgym.oracle.lq.solution.optimum import mean_over
from exactgym.oracle.lq.solution.verification import Verification, verify
from exactgym.oracle.lq.solvers import method_of
from exactgym.oracle.lq.solvers.backend import AdvantageLookup, Backend, Bracket, Bracketing, Region
from exactgym.oracle.lq.solvers.method import Method
from exactgym.oracle.lq.tolerances import FEASIBILITY

_LARGEST_ENTRY = 1e100
"""Of a state or action, in the solvers' units: its square must stay far from overflow."""
_ESTIMATE = "an estimate, which can miss a rare loss"
_MAX_SAMPLES = 100_000
_STARTS_LOOKED_UP, _STARTS_SOLVED = 2**17, 2**11
"""Starts that are valued to estimate the optimal cost, by how a query is answered."""
_CHUNK_ENTRIES = 4_000_000
"""Numbers in the temporary arrays of one chunk of action values."""
_ADVANTAGE_LOOKUPS: WeakKeyDictionary[Solution, AdvantageLookup | None] = WeakKeyDictionary()
"""Kept beside the solutions, so that their pickles do not hold them."""
FORMATS = [Format(FORMAT, VERSION, lambda header, arrays: Solution(*read_parts(header, arrays)))]
"""What `Solution.load` reads. `oracle/solve.py` adds the other kind's."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(BaseSolution):
    """A solved `Problem`, as `solve` returns it. Everything is in the problem's own units.

    The queries take one state `x` [states] or a batch [N, states]. With a batch, `mode` is one
    index for all the states, or one for each.

    Attributes:
        problem: The problem that was solved.

    Example:
        >>> solution = exactgym.solve("LOB-v0")
        >>> solution.method, solution.exact, solution.error_bound, solution.upper_is_proven
        ('partition', True, 0.0, True)
        >>> [round(bound) for bound in solution.bounds]
        [19882, 19882]
        >>> start = 0, 2, [10_000, 0.1]  # The stage, the mode, and the shares and the spread.
        >>> round(solution.value(*start))
        19882
        >>> solution.action(*start).round()
        array([983.])
        >>> round(solution.q_value(*start, [10_000]))  # Buy everything at once.
        101000
        >>> len(solution.regions(stage=10, mode=2))
        1
        >>> solution.verify(samples=20).passed
        True
        >>> solution.save("lob.solution")
        >>> exactgym.Solution.load("lob.solution").problem == solution.problem
        True
    """

    problem: Problem
    _units: Units
    _backend: Backend

    _is_immutable: ClassVar[bool] = True

    @property
    def method(self) -> str:
        """How the problem was solved: "partition", "tree" or "cuts"."""
        return self._method.name

    @property
    def exact(self) -> bool:
        """Whether the values and actions are the optimal ones, up to rounding."""
        return self.error_bound == 0

    @property
    def bounds(self) -> Interval:
        """A lower and an upper bound on the optimal cost from the start.

        With cuts, the lower one is proven. The upper one is proven too with few states or few
        scenarios, and is otherwise an estimate: see `upper_is_proven`. With another method both
        are proven, unless the start is drawn from a continuum: they are then a 95% interval.

        Raises:
            InputError: The problem has no start.
        """
        return bracket[:2] if (bracket := bracket_of(self)) else self._optimum[1]

    @property
    def upper_is_proven(self) -> bool:
        """Whether the upper end of `bounds` is proven.

        If not, it is an estimate from a sample, and cannot see a loss that the sample never met.
        """
        if (bracket := bracket_of(self)) is not None:
            return bracket.is_proven
        return self.problem.start is None or math.isfinite(self.problem.start.count)

    @property
    def error_bound(self) -> float:
        """An absolute bound on the error of every value. 0.0 means exact, up to rounding.

        Cuts prove none, so theirs is `inf`; `bounds` is what holds.
        """
        return float(self._backend.error_bound * self._units.cost)

    def value(self, stage: int, mode: ArrayLike, x: ArrayLike) -> Any:
        """The least expected cost from here to the end; `inf` where the state is infeasible.

        With cuts this is a lower bound, which is tight only near the policy's own paths.
        """
        stage, modes, states, unbatch = self._query(stage, mode, x)
        if not self._scale_free:
            return unbatch(self._values(stage, modes, states))
        sizes = self._sizes(states)
        return unbatch(self._values(stage, modes, states / sizes) * np.ravel(sizes) ** 2)

    def action(self, stage: int, mode: ArrayLike, x: ArrayLike) -> Floats:
        """The optimal action: [actions] for one state, [N, actions] for a batch.

        With cuts it is the best action under their lower bound on the later cost.

        Raises:
            InfeasibleError: From one of the states no policy meets the constraints.
        """
        stage, modes, states, unbatch = self._query(stage, mode, x)
        sizes = self._sizes(states)
        scaled = states / (sizes * self._units.states)
        actions = self._backend.actions(stage, modes, scaled)[:, : self.problem.n_actions]
        self._check_range(scaled, actions)
        if np.isnan(actions).any():
            row = np.argmax(np.isnan(actions).any(axis=1))
            raise InfeasibleError(
                f"the state {states[row].tolist()} is infeasible at stage {stage} in mode "
                f"{modes[row]}: no policy meets the constraints from there, so its value is inf"
            )
        return unbatch(actions * (sizes * self._units.actions))

    def q_value(self, stage: int, mode: ArrayLike, x: ArrayLike, u: ArrayLike) -> Any:
        """The expected cost of taking `u` now and acting optimally afterwards.

        It is `inf` if `u` breaks a constraint, now or with some chance later. With cuts it is a
        lower bound, and may be finite although a later constraint will break.
        """
        stage, modes, states, unbatch = self._query(stage, mode, x)
        actions = self._actions_given(u, len(states))
        sizes = self._sizes(states, actions)
        problem, states, actions = self.problem, states / sizes, actions / sizes
        per_row = problem.dynamics[0, 0].size + problem.inequalities[0, 0].size
        chunk = max(_CHUNK_ENTRIES // per_row, 1)
        values = np.empty(len(states))
        for first in range(0, len(states), chunk):
            rows = slice(first, first + chunk)
            values[rows] = self._q_values(stage, modes[rows], states[rows], actions[rows])
        return unbatch(values * np.ravel(sizes) ** 2)

    def regions(self, stage: int, mode: int) -> list[Region]:
        """The partition of the feasible states, with the policy and value on each region."""
        stage = as_integer(stage, "stage", 0, self.problem.n_stages - 1)
        mode = as_integer(mode, "mode", 0, self.problem.n_modes - 1)
        y = np.append(self._units.states, 1.0)
        for_policy = self._units.actions[:, None] / y
        for_value = self._units.cost / np.outer(y, y)
        own = slice(self.problem.n_actions)  # The rest are helpers.
        return [
            Region(each.inequalities / y, each.policy[own] * for_policy, each.value * for_value)
            for each in self._backend.regions(stage, mode)
        ]

    def verify(self, samples: int = 200, seed: int = 0) -> Verification:
        """Check the Bellman equation at about `samples` states, by direct minimisation.

        Cuts do not meet that equation, so on as many fresh episodes it is checked that their
        policy's cost lies within `bounds`, and that no value exceeds a cost that can be attained.
        """
        samples = as_integer(samples, "samples", 1, _MAX_SAMPLES)
        check = verify if self._method.is_exact else verify_bounds
        return check(self, self._units, samples, as_integer(seed, "seed", 0))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the solution and its problem to one file."""
        write_solution(path, self.problem, self._units, self._backend, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Solution:
        """Read what `save` wrote, for a problem of either kind. Nothing in the file is executed."""
        return read_archive(path, *FORMATS)

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"within {at_most(self.error_bound)}"
        if not self._method.is_exact:
            accuracy = f"optimal cost from {between(self.bounds)}"
        if not self.upper_is_proven:
            what = "the mean over the start" if self._method.is_exact else "the upper end"
            accuracy += f", {what} being {_ESTIMATE}"
        return f"Solution({self.method}, {accuracy}, of {self.problem!r})"

    def _solved(self) -> SolvedLQ:
        return SolvedLQ(self)

    @property
    def _method(self) -> Method:
        return method_of(self._backend)

    @cached_property
    def _optimum(self) -> tuple[float, Interval]:
        if (start := self.problem.start) is None:
            raise InputError("the problem has no start; give it one with `start=`")
        draws = _STARTS_LOOKED_UP if self._method.is_lookup else _STARTS_SOLVED
        mean, (low, high) = mean_over(start, partial(self.value, 0), draws)
        if self._method.is_exact:
            return mean, (low - self.error_bound, high + self.error_bound)
        return float(np.clip(mean, *self.bounds)), self.bounds

    @cached_property
    def _scale_free(self) -> bool:
        return is_scale_free(self.problem)

    def _sizes(self, states: Floats, actions: Floats | None = None) -> Floats | float:
        """Powers of two [N, 1] that bring each query to order one, if nothing else sets a scale."""
        if not self._scale_free:
            return 1.0
        largest = np.abs(states / self._units.states).max(axis=1, keepdims=True)
        if actions is not None:
            largest = np.maximum(largest, np.abs(actions / self._units.actions).max(1)[:, None])
        return np.ldexp(1.0, np.maximum(np.frexp(largest)[1], -500))

    def _values(self, stage: int, modes: Ints, states: Floats) -> Floats:
        scaled = np.empty(states.shape)  # By columns, since NumPy is slow along short rows.
        np.divide(states.T, self._units.states[:, None], out=scaled.T, order="C")
        values = self._backend.values(stage, modes, scaled)
        if np.isfinite(self._range):
            self._check_range(scaled, values / np.abs(with_constant(scaled)).max(axis=1) ** 2)
        return values * self._units.cost

    @cached_property
    def _range(self) -> float:
        return trusted_range(self.problem, self._units)

    def _check_range(self, *scaled: Floats) -> None:
        if np.isfinite(self._range) and any(
            (np.abs(part[np.isfinite(part)]) > self._range).any() for part in scaled
        ):
            raise UnsolvableError(
                "this query nears a bound that is huge beside the problem's other numbers, where "
                "no answer can be guaranteed. Give the problem a start of the size that you ask "
                "about, count in larger units, or leave out a bound that is meant to be infinite."
            )

    def _q_values(self, stage: int, modes: Ints, states: Floats, actions: Floats) -> Floats:
        values = self.problem.cost(stage, modes, states, actions)
        if stage + 1 < self.problem.n_stages:
            rows, chances, to, following = self.problem.successors(stage, modes, states, actions)
            later = chances * self._values(stage + 1, to, following)
            values += np.bincount(rows, later, minlength=len(states))
        return np.where(self._allowed(stage, modes, states, actions), values, np.inf)

    def _allowed(self, stage: int, modes: Ints, states: Floats, actions: Floats) -> Bools:
        """Whether each action meets its own stage's constraints."""
        units = np.concatenate([self._units.states, self._units.actions, [1.0]])
        equalities = self.problem.equalities[stage]
        rows = np.concatenate([self.problem.inequalities[stage], equalities, -equalities], axis=1)
        rows = rows * units
        z = with_constant(states, actions) / units
        slack = FEASIBILITY * np.linalg.norm(rows, axis=-1)[modes] * np.abs(z).max(axis=1)[:, None]
        return (np.einsum("nri,ni->nr", rows[modes], z) <= slack).all(axis=1)

    def _query(
        self, stage: int, mode: ArrayLike, x: ArrayLike
    ) -> tuple[int, Ints, Floats, Callable[[Floats], Any]]:
        """The checked arguments as a batch, and the function that gives results their shape."""
        problem = self.problem
        stage = as_integer(stage, "stage", 0, problem.n_stages - 1)
        given = as_floats(x, "x")
        if given.ndim not in (1, 2) or given.shape[-1] != problem.n_states:
            raise InputError(
                f"x has shape {given.shape}; it must be one state "
                f"({', '.join(problem.state_names)}) or a batch of shape (N, {problem.n_states})"
            )
        states = np.ascontiguousarray(np.atleast_2d(given))
        _check_magnitude(states, self._units.states, "x")
        modes = self._modes_given(mode, len(states))
        if given.ndim == 2:
            return stage, modes, states, lambda results: results
        return stage, modes, states, lambda one: one[0] if one.ndim > 1 else float(one[0])

    def _modes_given(self, mode: Any, count: int) -> Ints:
        last = self.problem.n_modes - 1
        if as_floats(mode, "mode").ndim == 0:
            return np.full(count, as_integer(np.asarray(mode).item(), "mode", 0, last))
        modes = np.asarray(mode)
        whole = modes.dtype.kind in "iu" or count == 0
        if (
            not whole
            or modes.shape != (count,)
            or modes.min(initial=0) < 0
            or modes.max(initial=0) > last
        ):
            raise InputError(
                f"mode must be an integer from 0 to {last}, or one for each of the {count} states"
            )
        return modes.astype(np.int64)

    def _actions_given(self, u: ArrayLike, count: int) -> Floats:
        actions, width = as_floats(u, "u"), self.problem.n_actions
        if width == 1 and actions.shape in ((), (count,)):
            actions = actions[..., None]
        if actions.shape not in ((width,), (count, width)):
            raise InputError(
                f"u has shape {actions.shape}; it must be one action "
                f"({', '.join(self.problem.action_names)}) or one for each of the {count} states"
            )
        _check_magnitude(actions, self._units.actions, "u")
        return np.broadcast_to(actions, (count, width))


@dataclass(frozen=True)
class SolvedLQ:
    """A `Solution` as a `SolvedProcess`, whose members `oracle/core/protocols.py` describes."""

    solution: Solution
    gain = 0.0

    @property
    def process(self) -> LQProcess:
        return LQProcess(self.solution.problem)

    @property
    def error_bound(self) -> float:
        return self.solution.error_bound

    @property
    def optimal_cost(self) -> OptimalCost:
        less = more = self.error_bound
        notes = []
        if (bracket := bracket_of(self.solution)) is not None:
            less, more = bracket.upper - bracket.lower, 0.0
            how = "proven" if bracket.is_proven else _ESTIMATE
            notes.append(
                "The optimal cost is only bounded. The regret is measured from its lower bound, "
                f"and the interval reaches further down by the oracle's gap of {at_most(less)} "
                f"({how})."
            )
        elif more:
            notes.append(
                f"The solution is not exact, so the interval is widened by {at_most(more)}."
            )
        if math.isinf(self.process.start.count):
            notes.append("The optimal cost is an estimate over the random start.")
        if bracket is None and not self.solution.upper_is_proven:
            notes.append("Its sample can miss a rare loss.")
        note, is_proven = " ".join(notes), self.solution.upper_is_proven
        return OptimalCost(*self.solution._optimum, less, more, note, is_proven)

    def value(self, stage: int, modes: Ints, x: Floats) -> Floats:
        solution = self.solution
        if not solution.exact or is_lookup(solution):
            return np.asarray(solution.value(stage, modes, x))
        # Each state costs a solve of its tree, so none is asked for twice.
        distinct, rows = np.unique(np.column_stack([modes, x]), axis=0, return_inverse=True)
        values = solution.value(stage, distinct[:, 0].astype(np.int64), distinct[:, 1:])
        return np.asarray(values[rows.ravel()])

    def action(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.solution.action(stage, modes, x)

    def judge(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        kernel = advantage_lookup_of(self.solution)
        return None if kernel is None else kernel(stage, modes, x, u)

    @property
    def can_tighten(self) -> bool:
        return bracket_of(self.solution) is not None

    def tightened(self, decisions: Sequence[tuple[Ints, Floats, Floats]]) -> SolvedLQ:
        return SolvedLQ(refined(self.solution, decisions))


def _check_magnitude(array: Floats, units: Floats, name: str) -> None:
    largest = max(array.max(initial=0), -array.min(initial=0))
    if largest > _LARGEST_ENTRY * units.min():
        raise InputError(f"{name} has an entry of size {largest:g}, whose cost would overflow")


def is_lookup(solution: Solution) -> bool:
    """Whether a query looks its answer up. If not, each state costs a solve."""
    return solution._method.is_lookup


def advantage_lookup_of(solution: Solution) -> AdvantageLookup | None:
    """The method's quick way to judge decisions, if it has one and no query needs a check."""
    if solution not in _ADVANTAGE_LOOKUPS:
        solved = solution._backend, solution.problem, solution._units
        is_trusted = np.isinf(solution._range)
        _ADVANTAGE_LOOKUPS[solution] = (
            solution._method.advantage_lookup(*solved) if is_trusted else None
        )
    return _ADVANTAGE_LOOKUPS[solution]


def optimum_of(solution: Solution) -> tuple[float, Interval]:
    """The first stage's mean value, which regrets are measured from, and `bounds`."""
    return solution._optimum


def bracket_of(solution: Solution) -> Bracket | None:
    """What is known of the optimal cost, if the values are only lower bounds."""
    if solution._method.is_exact:
        return None
    lower, upper, is_proven = cast(Bracketing, solution._backend).bracket
    return Bracket(lower * solution._units.cost, upper * solution._units.cost, is_proven)


def history_of(solution: Solution) -> Floats | None:
    """Rows (paths so far, lower bound, estimated upper bound), if the method closes bounds."""
    if solution._method.is_exact:
        return None
    cost = solution._units.cost
    return cast(Bracketing, solution._backend).history * [1.0, cost, cost]


def refined(solution: Solution, decisions: Sequence[tuple[Ints, Floats, Floats]]) -> Solution:
    """Lower bounds that are tight around each stage's modes, states and actions, for scoring."""
    units, scaled = solution._units, []
    n_helpers = 0 if solution.problem.kinks is None else len(units.helpers)
    for modes, x, u in decisions:
        helpers = np.zeros((len(x), n_helpers))  # They move nothing.
        scaled.append((modes, x / units.states, np.hstack([u / units.actions, helpers])))
    return replace(solution, _backend=cast(Bracketing, solution._backend).refined(scaled))
