"""One stage as a small sparse matrix and the coordinates that are only passed along.

A coordinate or component is *passed along* if it becomes one coordinate of the next state, as an
order moves up a pipeline, and makes no other difference. The rest are the *core*. With a state as
core r and passed digits p, and with column j for the core of the next state,

    Q(r, p, a) = costs[r, a] + discount × Σⱼ chance[row(r, a), j] × V[j + targets[p] + shifts[a]].

So the matrix has a row for each core and core action, however long the pipeline is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.threads import in_threads
from exactgym.errors import TooLargeError
from exactgym.oracle.finite.expansion import Expansion, Outcomes
from exactgym.oracle.finite.tables import Tables, offsets_of

_CHUNK_ENTRIES = 500_000
_SAMPLE = 1_000
ENTRY_BYTES = 32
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

    @property
    def count(self) -> int:
        """Of the states that it covers."""
        return len(self.cores) * len(self.sources)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self if isinstance(part, np.ndarray))

    @property
    def width(self) -> int:
        """How many values of p a sweep takes at once, in vector registers."""
        if len(self.sources) < 4 or numba.config.DISABLE_JIT:
            return 1
        return 16 if len(self.sources) <= 16 else 32


def refuse_memory(needed: float, max_memory: float, what: str) -> None:
    if needed > max_memory:
        raise TooLargeError(
            f"{what} would take {needed / 1e9:.3g} GB, and max_memory leaves "
            f"{max(max_memory, 0) / 1e9:.3g} GB. Narrow the ranges, or raise max_memory."
        )


def matrix_of(tables: Tables, stage: int, room: float, only: Ints | None = None) -> Matrix:
    """Of all states, or `only` of some that lead to no others. It takes at most `room` bytes."""
    sizes, states, actions = np.array(tables.sizes), tables.state_axes, tables.action_axes
    passed = _passed(tables) if only is None else {}
    targets, next_strides = np.zeros_like(sizes), tables.states.strides.copy()
    for axis, coordinate in passed.items():
        targets[axis], next_strides[coordinate] = next_strides[coordinate], 0
    is_passed = targets[states] > 0
    count = int(sizes[states][~is_passed].prod()) if only is None else len(only)
    dense = count * len(tables.choices) * (ENTRY_BYTES + 16 * len(tables.cost_names))
    refuse_memory(dense, room, f"the costs of {count:,} states and each action")
    cores = offsets_of(sizes[states], tables.states.strides, ~is_passed) if only is None else only

    digits = tables.actions.digits_of(tables.choices)
    kinds, rows = np.unique(digits * (targets[actions] == 0), axis=0, return_inverse=True)
    rows, allowed = rows.ravel(), tables.masks(stage, cores)
    is_used = np.zeros((len(kinds), len(cores)), dtype=bool)
    for choice, row in enumerate(rows):
        is_used[row] |= allowed[:, choice]
    used = np.flatnonzero(is_used.T)

    is_direct = tables.costs.strides[:, targets > 0].any(axis=1)
    expansion = Expansion.of(tables, next_strides, tables.costs.only(~is_direct))

    def outcomes(some: Ints) -> Outcomes:
        core, kind = np.divmod(used[some], len(kinds))
        return expansion.outcomes(stage, cores[core], np.ones((len(some), 1)), kinds[kind])

    found = gathered(outcomes, len(used), len(expansion.shifts), room - dense)
    lengths, costs, amounts = (np.zeros(is_used.size, kind) for kind in (np.int64, float, float))
    lengths[used], costs[used], amounts[used] = np.diff(found.ends), found.costs, found.sizes
    costs, amounts = (each.reshape(len(cores), -1).take(rows, axis=1) for each in (costs, amounts))
    if is_direct.any():
        direct = tables.at_choices(tables.costs.only(is_direct), stage, cores)
        costs, amounts = costs + direct.sum(axis=-1), amounts + abs(direct).sum(axis=-1)
    return Matrix(
        costs=np.where(allowed, costs, np.inf),
        ends=np.append(0, np.cumsum(lengths)),
        columns=found.modes.astype(np.uint32, copy=False),
        chances=found.chances.ravel(),
        rows=rows,
        shifts=digits @ targets[actions],
        cores=cores,
        sources=offsets_of(sizes[states], tables.states.strides, is_passed),
        targets=offsets_of(sizes[states], targets[states], is_passed),
        terms=len(expansion.shifts) * (len(tables.cost_names) + 2) + len(sizes),
        cancelled=float(np.max(amounts - abs(costs), where=allowed, initial=0)),
    )


def gathered(outcomes: Callable[[Ints], Outcomes], count: int, width: int, room: float) -> Outcomes:
    """The outcomes of `count` decisions with up to `width` each, if a sample shows they fit."""
    chunk = max(_CHUNK_ENTRIES // width, 1)
    if count * width * ENTRY_BYTES > room:
        sample = np.random.default_rng(0).integers(count, size=min(chunk, _SAMPLE))
        needed = count * len(outcomes(sample).modes) / len(sample) * ENTRY_BYTES
        refuse_memory(needed, room, f"the transitions of {count:,} pairs of a state and an action")

    def part(first: int) -> Outcomes:
        found = outcomes(np.arange(first, min(first + chunk, count)))
        columns, chances = found.modes.astype(np.uint32), found.chances.copy()
        return found._replace(ends=np.diff(found.ends), modes=columns, chances=chances)

    parts = in_threads(part, range(0, count, chunk))
    whole = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(ends=np.append(0, np.cumsum(whole.ends)))


def _passed(tables: Tables) -> dict[int, int]:
    """The axes that are passed along, each with the coordinate that it becomes."""
    if tables.can_end:
        return {}  # A state that has ended passes nothing along.
    reads = tables.next_state.strides > 0
    is_free: Bools = (reads.sum(axis=0) == 1) & ~tables.chances.reads
    is_free[0] = is_free[tables.noise_axes] = False
    is_free[tables.state_axes] &= ~(tables.costs.reads | tables.allowed.reads)[tables.state_axes]
    is_noisy = tables.costs.strides[:, tables.noise_axes].any(axis=1)
    is_free &= ~tables.costs.only(is_noisy).reads
    passed = {}
    for coordinate, read in enumerate(reads):
        if read.sum() == 1 and is_free[axis := int(np.argmax(read))]:
            copied = tables.next_state.array(coordinate, tables.sizes).ravel()
            if np.array_equal(copied, np.arange(len(copied))):
                passed[axis] = coordinate
    return passed
