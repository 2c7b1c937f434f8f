"""One stage as a small sparse matrix and the coordinates that are only passed along.

A coordinate or component is *passed along* if it becomes one coordinate of the next state, as an
order moves up a pipeline, and makes no other difference. The rest are the *core*. With a state as
core r and passed digits p, and with column j for the core of the next state,

    Q(r, p, a) = costs[r, a] + discount × Σⱼ chance[row(r, a), j] × V[j + targets[p] + shifts[a]].

So the matrix has a row for each core and core action, however long the pipeline is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.clock import clock
from exactgym._support.threads import in_threads, thread_count
from exactgym.errors import TooLargeError
from exactgym.oracle.finite.beliefs import BeliefGrid
from exactgym.oracle.finite.expansion import Expansion, Outcomes
from exactgym.oracle.finite.tables import LISTED, Tables, offsets_of

_CHUNK_ENTRIES = 200_000
_SAMPLE = 1_000
_GRACE = 0.5
"""Seconds past the time limit."""
_ENTRY_BYTES = 32
"""For each entry of the matrix, while it is put together."""


class Matrix(NamedTuple):
    """The module's docstring gives the formula."""

    costs: Floats
    """[core, choice], expected; `inf` where the choice is not allowed."""
    ends: Ints
    """Row i has the entries `ends[i]:ends[i + 1]`."""
    columns: NDArray[np.uint32]
    """[entry]: the next state's index, if its passed digits are zero."""
    chances: Floats
    rows: Ints
    """[choice]: its row among those of one core."""
    shifts: Ints
    """[choice]: what its passed digits add to the next state's index."""
    cores: Ints
    """[core]: the state's index, if its passed digits are zero."""
    sources: Ints
    """[p]: what a state's passed digits add to its own index."""
    targets: Ints
    """[p]: and to the next state's."""
    terms: int
    """The most numbers that are added up in one Q, before any are merged."""
    cancelled: float
    """The most by which an expected cost is smaller than the sizes of its parts."""

    @classmethod
    def of_rows(
        cls, costs: Floats, ends: Any, columns: Any, chances: Floats, terms: int, cancelled: float
    ) -> "Matrix":
        """With nothing passed along, from a row for each state and choice."""
        states, rows = map(np.arange, costs.shape)
        columns = columns.view(np.uint32) if columns.itemsize == 4 else columns.astype(np.uint32)
        zero, entries = np.zeros(1, dtype=np.int64), (ends.astype(np.int64), columns, chances)
        return cls(costs, *entries, rows, 0 * rows, states, zero, zero, terms, cancelled)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self if isinstance(part, np.ndarray))

    @property
    def width(self) -> int:
        """How many values of p a sweep takes at once, in vector registers."""
        if len(self.sources) < 4 or numba.config.DISABLE_JIT:
            return 1
        return 16 if len(self.sources) <= 16 else 32


class Budget(NamedTuple):
    """The bytes that are left, and the `clock`'s time at which to stop."""

    memory: float
    deadline: float

    def less(self, needed: float, what: str) -> "Budget":
        if needed > self.memory:
            raise TooLargeError(
                f"{what} would take {needed / 1e9:.3g} GB, and max_memory leaves "
                f"{self.memory / 1e9:.3g} GB. Narrow the ranges, or raise max_memory."
            )
        return self._replace(memory=self.memory - needed)

    def check_time(self, what: str) -> None:
        """For work that gives no bounds until it is done."""
        if clock() > self.deadline + _GRACE:
            raise TooLargeError(f"time_limit ran out during {what}, before there were any bounds")


def matrix_of(
    tables: Tables,
    stage: int,
    budget: Budget,
    only: Ints | None = None,
    grid: BeliefGrid | None = None,
) -> Matrix:
    """Of all states, or `only` of some that lead to no others, or of the nodes of a `grid`."""
    if only is None and (matrix := _as_given(tables)) is not None:
        return matrix
    sizes, states, actions = np.array(tables.sizes), tables.state_axes, tables.action_axes
    strides = (grid or tables.states).strides
    targets, next_strides = np.zeros_like(sizes), tables.states.strides.copy()
    for axis, coordinate in _passed(tables).items() if only is None else ():
        if strides[coordinate]:
            targets[axis], next_strides[coordinate] = strides[coordinate], 0
    is_passed, beliefs = targets[states] > 0, grid.belief_count if grid else 1
    is_core = ~is_passed & (strides > 0)
    count = math.prod(sizes[states][is_core].tolist()) * beliefs if only is None else len(only)
    dense = count * (len(tables.choices) * (64 + 16 * len(tables.cost_names)) + 24 * len(sizes))
    if is_passed.any():  # Each thread's block, and the lists of the passed digits.
        dense += 384 * count * thread_count() + 24 * math.prod(sizes[states][is_passed].tolist())
    budget = budget.less(dense, f"the costs of {count:,} states and each action")
    cores = offsets_of(sizes[states], strides, is_core) if only is None else only
    cores = np.add.outer(cores, np.arange(beliefs)).ravel()
    modes, x = grid.at(cores) if grid else (cores, np.ones((count, 1)))

    digits = tables.actions.digits_of(tables.choices)
    kinds, rows = np.unique(digits * (targets[actions] == 0), axis=0, return_inverse=True)
    rows, allowed = rows.ravel(), tables.masks(stage, modes)
    is_used = np.zeros((len(kinds), count), dtype=bool)
    for choice, row in enumerate(rows):
        is_used[row] |= allowed[:, choice]
    used = np.flatnonzero(is_used.T)

    is_direct = np.count_nonzero(tables.costs.strides[:, targets > 0], axis=1) > 0
    expansion = Expansion.of(tables, next_strides, tables.costs.only(~is_direct))

    def outcomes(some: Ints) -> Outcomes:
        core, kind = np.divmod(used[some], len(kinds))
        found = expansion.outcomes(stage, modes[core], x[core], kinds[kind])
        return grid.split(found) if grid else found

    found = _gathered(outcomes, len(used), expansion.width * x.shape[1], budget)
    lengths, costs, amounts = (np.zeros(is_used.size, kind) for kind in (np.int64, float, float))
    lengths[used], costs[used], amounts[used] = found.ends, found.costs, found.sizes
    costs, amounts = (each.reshape(count, -1).take(rows, axis=1) for each in (costs, amounts))
    if is_direct.any():
        direct = tables.at_choices(tables.costs.only(is_direct), stage, modes)
        costs, amounts = costs + direct.sum(axis=-1), amounts + abs(direct).sum(axis=-1)
    terms = expansion.width * (len(tables.cost_names) + 2) + len(sizes)
    return Matrix(
        costs=np.where(allowed, costs, np.inf),
        ends=np.append(0, np.cumsum(lengths)),
        columns=found.modes.view(np.uint32),
        chances=found.chances.ravel(),
        rows=rows,
        shifts=digits @ targets[actions],
        cores=cores,
        sources=offsets_of(sizes[states], strides, is_passed),
        targets=offsets_of(sizes[states], targets[states], is_passed),
        # A corner's weight is a difference of numbers as large as the resolution.
        terms=terms * x.shape[1] + (32 * grid.resolution if grid else 0),
        cancelled=float(np.max(amounts - abs(costs), where=allowed, initial=0)),
    )


def _as_given(tables: Tables) -> Matrix | None:
    """Without a copy, if the tables are a matrix already, as those of `from_arrays` are."""
    if tables.noise_names != (LISTED,) or tables.can_end or tables.costs.reads[-1]:
        return None
    columns, chances = tables.next_state.values, tables.chances.values
    is_whole = len(columns) == len(chances) == math.prod(tables.sizes[1:])
    is_mostly_padding = len(chances) >= 2 * np.count_nonzero(chances)
    if not is_whole or is_mostly_padding or len(tables.choices) < tables.actions.count:
        return None
    states = np.arange(tables.states.count)
    costs = tables.at_choices(tables.costs, 0, states)[..., 0]
    costs = np.where(tables.masks(0, states), costs, np.inf)
    ends = np.arange(0, len(columns) + 1, tables.sizes[-1])
    return Matrix.of_rows(costs, ends, columns, chances, 2 * tables.sizes[-1], 0.0)


def _gathered(
    outcomes: Callable[[Ints], Outcomes], count: int, width: int, budget: Budget
) -> Outcomes:
    """Of `count` decisions with up to `width` outcomes each. Its `ends` are the rows' lengths."""
    chunk = max(_CHUNK_ENTRIES // width, 1)
    if count * width * _ENTRY_BYTES > budget.memory:
        sample = np.random.default_rng(0).integers(count, size=min(chunk, _SAMPLE))
        needed = count * len(outcomes(sample).modes) / len(sample) * _ENTRY_BYTES
        budget.less(needed, f"the transitions of {count:,} pairs of a state and an action")

    def part(first: int) -> Outcomes:
        budget.check_time("the listing of the transitions")
        found = outcomes(np.arange(first, min(first + chunk, count)))
        columns: Any = found.modes.astype(np.uint32)
        chances = found.chances.copy()
        return found._replace(ends=np.diff(found.ends), modes=columns, chances=chances)

    parts = in_threads(part, range(0, count, chunk))
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def _passed(tables: Tables) -> dict[int, int]:
    """The axes that are passed along, each with the coordinate that it becomes."""
    if tables.can_end:
        return {}  # A state that has ended passes nothing along.
    reads = tables.next_state.strides > 0
    is_free: Bools = (reads.sum(axis=0) == 1) & ~tables.chances.reads
    is_free[0] = is_free[tables.noise_axes] = False
    is_free[tables.state_axes] &= ~(tables.costs.reads | tables.allowed.reads)[tables.state_axes]
    is_free[tables.state_axes] &= ~tables.is_hidden
    is_unknown = np.arange(len(is_free)) >= tables.noise_axes.start
    is_unknown[tables.state_axes] = tables.is_hidden
    is_noisy = np.count_nonzero(tables.costs.strides[:, is_unknown], axis=1) > 0
    is_free &= ~tables.costs.only(is_noisy).reads
    passed = {}
    for coordinate, read in enumerate(reads):
        if read.sum() == 1 and is_free[axis := int(np.argmax(read))]:
            copied = tables.next_state.array(coordinate, tables.sizes).ravel()
            if np.array_equal(copied, np.arange(len(copied))):
                passed[axis] = coordinate
    return passed
