"""The optimal value, action and action value of a finite problem.

Its file has the format `exactgym-finite-solution`. The header holds the `problem`'s names, ranges
and criterion, and the bounds as `proof`. Each table is three arrays, such as `costs.values`,
`costs.offsets` and `costs.strides`. `values` is [stage, state], or with hidden coordinates [stage,
node of the grid of beliefs]. Arrays of 16 MiB or more are mapped from the file.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, as_integer
from exactgym._support.files import PathLike
from exactgym._support.formatting import between
from exactgym._support.threads import in_threads
from exactgym.errors import InputError
from exactgym.oracle.core import archive
from exactgym.oracle.core.protocols import BaseSolution, OptimalCost, is_average
from exactgym.oracle.core.sampling.moments import Interval
from exactgym.oracle.finite.beliefs import BeliefGrid
from exactgym.oracle.finite.problem import FiniteProblem, restored, stored, tables_of
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.tables import as_integers

EXACT = 1e-9
"""The width of the bounds, relative to the optimal cost, at which a solution is called exact."""
_CHUNK_ENTRIES = 500_000


class Proof(NamedTuple):
    """What is known of a table of values."""

    lower: float
    upper: float
    error: float
    """Of every value. Under the average criterion, of each state's side of Bellman's equation."""
    is_exact: bool
    gain: float = 0.0
    is_final: bool = False
    """Whether more work would prove no more."""
    resolution: int = 0
    """With hidden coordinates, the beliefs of the grid are multiples of one over this."""
    rounding: float = 0.0
    """With a horizon, the error of the stages that are done."""

    def meets(self, tolerance: float) -> bool:
        if self.is_exact and (self.is_final or tolerance >= EXACT):
            return True
        width = self.upper - self.lower
        return width < np.inf and width <= tolerance * min(abs(self.lower), abs(self.upper))

    def is_enough(self, tolerance: float) -> bool:
        return self.is_final or self.meets(tolerance)

    def goal(self, tolerance: float, discount: float) -> float:
        """About the span of TV − V that would meet the tolerance."""
        return tolerance * abs(self.lower + self.upper) / 2 * (1 - discount or 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class FiniteSolution(BaseSolution):
    """A solved `FiniteProblem`, as `solve` returns it.

    The queries take one state's integers [coordinates] or a batch [N, coordinates]. If something is
    hidden, they also take a `belief`, the chances of the hidden values. They then ignore the hidden
    coordinates; without a belief, those are taken as known for now.

    Attributes:
        problem: The problem that was solved.

    Example:
        >>> solution = exactgym.solve(exactgym.FiniteProblem.from_gym(gym.make("FrozenLake-v1")))
        >>> solution.method, solution.exact, solution.error_bound, round(solution.bounds[0], 4)
        ('backward induction', True, 0.0, -0.7442)
        >>> solution.action([14]), round(solution.value([14], stage=99), 4)
        (array([1]), -0.3333)
        >>> solution.q_value([14], [0], stage=99)
        0.0
        >>> solution.save("lake.solution")
    """

    problem: FiniteProblem
    _values: Floats
    """[stage, state], or [stage, node] of a `BeliefGrid`. The last row is the horizon's, and a
    solve that was stopped lacks the first ones. Without a horizon there is one row."""
    _proof: Proof

    _is_immutable: ClassVar[bool] = True

    @property
    def method(self) -> str:
        """One of "backward induction", "value iteration" and, with `hidden`, "belief grid"."""
        if self.problem.hidden:
            return "belief grid"
        return "backward induction" if self.problem.horizon else "value iteration"

    @property
    def exact(self) -> bool:
        """Whether `bounds` agree to nine digits, or to rounding if the optimum is about zero."""
        return self._proof.is_exact

    @property
    def bounds(self) -> Interval:
        """A lower and an upper bound on the optimal cost from the start. Both are proven."""
        return self._proof.lower, self._proof.upper

    @property
    def error_bound(self) -> float:
        """An absolute bound on the error of every value, or 0.0 if the solution is `exact`.

        Under the average criterion it bounds by how much the relative values miss Bellman's
        equation. With hidden coordinates it is `inf`, and `bounds` is what holds.
        """
        return 0.0 if self.exact else self._proof.error

    def value(self, state: ArrayLike, stage: int = 0, *, belief: ArrayLike | None = None) -> Any:
        """The least expected cost from here on, in the money of this stage.

        Under the average criterion it is relative: the extra total cost against the start.
        """
        query, is_one = self._query(state, stage, belief)
        values = self._solved().value(*query)
        return float(values[0]) if is_one else values

    def action(self, state: ArrayLike, stage: int = 0, *, belief: ArrayLike | None = None) -> Ints:
        """The optimal action's integers: [components], or [N, components] for a batch."""
        query, is_one = self._query(state, stage, belief)
        actions = self._solved().action(*query).astype(np.int64)
        return actions[0] if is_one else actions

    def q_value(
        self,
        state: ArrayLike,
        action: ArrayLike,
        stage: int = 0,
        *,
        belief: ArrayLike | None = None,
    ) -> Any:
        """Like `value`, but `action` is taken first. It is `inf` if that is not allowed."""
        (stage, modes, x), is_one = self._query(state, stage, belief)
        tables = tables_of(self.problem)
        u = _one_each(as_integers(tables.actions, action, "action"), len(modes), "action")
        rows = np.flatnonzero(tables.allowed.at(tables.points(stage, modes, u)))
        values = np.full(len(modes), np.inf)
        values[rows] = self._solved().q_value(stage, modes[rows], x[rows], u[rows])
        return float(values[0]) if is_one else values

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the solution and its problem to one file, which `Solution.load` reads."""
        archive.write_archive(path, *self._stored(), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> FiniteSolution:
        """Read what `save` wrote. Nothing in the file is executed, and large tables are mapped."""
        return archive.read_archive(path, FORMAT)

    def __reduce__(self) -> tuple[Any, ...]:
        return assembled, self._stored()

    def __deepcopy__(self, memo: Any) -> FiniteSolution:
        return self

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"optimal cost from {between(self.bounds)}"
        return f"Solution({self.method}, {accuracy}, of {self.problem!r})"

    def _solved(self) -> SolvedFinite:
        return self._as_process

    @cached_property
    def _as_process(self) -> SolvedFinite:
        return SolvedFinite(FiniteProcess(self.problem), self._values, self._proof)

    def _stored(self) -> tuple[archive.Header, archive.Arrays]:
        problem, tables = stored(self.problem)
        proof = {name: repr(float(number)) for name, number in self._proof._asdict().items()}
        header = {"format": FORMAT.name, "version": FORMAT.version}
        return header | {"problem": problem, "proof": proof}, {**tables, "values": self._values}

    def _query(self, state: Any, stage: Any, belief: Any) -> tuple[tuple[int, Ints, Floats], bool]:
        tables = tables_of(self.problem)
        stage = as_integer(stage, "stage", 0, tables.horizon and tables.horizon - 1)
        states = as_integers(tables.states, state, "state")
        modes = tables.states.index_of(np.atleast_2d(states))
        x = np.zeros((len(modes), 0))
        if belief is not None:
            x = _one_each(
                _as_beliefs(belief, self._solved().process.n_states), len(modes), "belief"
            )
        elif tables.hidden:
            x = 1.0 * ((modes - tables.visible(modes))[:, None] == tables.hidden_offsets)
        return (stage, modes, x), states.ndim == 1


@dataclass(frozen=True, eq=False)
class SolvedFinite:
    """A `SolvedProcess`, on the states of `FiniteProcess`."""

    process: FiniteProcess
    values: Floats
    proof: Proof
    can_tighten = False

    @property
    def gain(self) -> float:
        return self.proof.gain

    @property
    def error_bound(self) -> float:
        return 0.0 if self.proof.is_exact else self.proof.error

    @cached_property
    def grid(self) -> BeliefGrid:
        return BeliefGrid(self.process.tables, self.proof.resolution)

    @cached_property
    def optimal_cost(self) -> OptimalCost:
        chances, modes, x = self.process.start.outcomes()
        cost = self.gain if is_average(self.process) else float(chances @ self.value(0, modes, x))
        if self.proof.is_exact:
            return OptimalCost(cost, (cost, cost), rounding=self.proof.upper - self.proof.lower)
        lower, upper = bounds = self.proof[:2]
        whose = " of an agent that sees only the observations" if self.process.n_states else ""
        note = f"The optimal cost{whose} is proven to lie from {between(bounds)}."
        return OptimalCost(cost, bounds, max(upper - cost, 0.0), max(cost - lower, 0.0), note)

    def value(self, stage: int, modes: Ints, x: Floats) -> Floats:
        horizon = self.process.horizon
        row = self.values[max(len(self.values) - 1 - (horizon - stage), 0) if horizon else 0]
        values = self.grid.interpolated(row, modes, x) if self.process.n_states else row[modes]
        if (is_unsolved := np.isnan(values)).any():
            state = self.process.tables.states.integers(modes[is_unsolved][0]).tolist()
            raise InputError(
                f"the state {state} cannot be reached from the start, and may have another "
                "optimal average. Solve from there."
            )
        return np.where(self.process.ended(modes), 0.0, values)

    def has_value(self, modes: Ints) -> Bools:
        """All states do, unless the optimal average was found from the start alone."""
        if self.process.n_states or not is_average(self.process):
            return np.ones(len(modes), dtype=bool)
        return ~np.isnan(self.values[0, modes])

    def q_value(self, stage: int, modes: Ints, x: Floats, u: Floats | Ints) -> Floats:
        """[N]: cost + discount × E[next value] − gain, of allowed actions."""

        def of(rows: slice) -> Floats:
            costs, after = self.process.expand(stage, modes[rows], x[rows], u[rows])
            later = after.chances * self.value(stage + 1, after.modes, after.states)
            return costs + self.process.discount * np.bincount(after.rows, later, len(costs))

        return self._in_chunks(of, len(modes), self.process.branches) - self.gain

    def q_values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """[N, choice], with `inf` where it is not allowed."""
        tables = self.process.tables
        rows, choices = np.nonzero(tables.masks(stage, modes))
        values = np.full((len(modes), len(tables.choices)), np.inf)
        values[rows, choices] = self.q_value(stage, modes[rows], x[rows], tables.choices[choices])
        return values

    def choice(self, stage: int, modes: Ints, x: Floats) -> Ints:
        """[N]: the optimal action, as an index into `Tables.choices`."""
        inverse: Any = slice(None)
        if not self.process.n_states:
            modes, inverse = np.unique(modes, return_inverse=True)
            x = x[: len(modes)]

        def of(rows: slice) -> Ints:
            return self.q_values(stage, modes[rows], x[rows]).argmin(axis=1)

        width = self.process.branches * len(self.process.tables.choices)
        return self._in_chunks(of, len(modes), width)[inverse]

    def action(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self.process.tables.choices[self.choice(stage, modes, x)].astype(np.float64)

    def judge(self, stage: int, modes: Ints, x: Floats, u: Floats) -> None:
        return None

    def tightened(self, decisions: Any) -> Self:
        return self

    @staticmethod
    def _in_chunks(of: Any, count: int, width: int) -> Any:
        size = max(_CHUNK_ENTRIES // width, 1)
        chunks = [slice(first, first + size) for first in range(0, max(count, 1), size)]
        return np.concatenate(in_threads(of, chunks))


def assembled(header: archive.Header, arrays: archive.Arrays) -> FiniteSolution:
    """A solution from its file's or its pickle's contents. Pickles name this function."""
    archive.format_of(header, FORMAT)
    proof = {n: kind(float(header["proof"][n])) for n, kind in _PROOF_TYPES.items()}
    problem, values = restored(header["problem"], arrays), arrays["values"]
    tables = tables_of(problem)
    nodes = BeliefGrid(tables, proof["resolution"]) if problem.hidden else tables.states
    if values.shape[1:] != (nodes.count,) or not 0 < len(values) <= (problem.horizon or 0) + 1:
        raise ValueError("its values have the wrong shape")
    return FiniteSolution(problem, values, Proof(**proof))


_PROOF_TYPES: dict[str, Any] = dict.fromkeys(Proof._fields, float)
_PROOF_TYPES |= {"is_exact": bool, "is_final": bool, "resolution": int}
FORMAT = archive.Format("exactgym-finite-solution", 1, assembled, is_mapped=True)


def _as_beliefs(given: ArrayLike, count: int) -> Floats:
    if count == 0:
        raise InputError("the problem hides nothing, so it takes no belief")
    beliefs = as_floats(given, "belief")
    is_shaped = beliefs.ndim in (1, 2) and beliefs.shape[-1] == count
    if not is_shaped or (beliefs < 0).any() or not np.allclose(beliefs.sum(axis=-1), 1):
        raise InputError(f"belief must be {count} chances that sum to 1, or rows of them")
    return beliefs / beliefs.sum(axis=-1, keepdims=True)


def _one_each(rows: Floats, count: int, what: str) -> Floats:
    if rows.ndim == 2 and len(rows) != count:
        raise InputError(
            f"there are {count} states, so give one {what} or {count}, not {len(rows)}"
        )
    return np.broadcast_to(rows, (count, rows.shape[-1]))
