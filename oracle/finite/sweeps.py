"""One sweep of Bellman's operator T over a `Matrix`, on every core.

Where coordinates are passed along, a sweep copies the values that 16 or 32 of them lead to into a
block that fits the cache. Each entry of the matrix then serves all of them, in vector registers.

A *full* sweep tries every choice, and notes for each core and block the *window* of choices that
holds the best ones. A *quick* sweep tries only those, as in modified policy iteration.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym._support.threads import in_threads, thread_count
from exactgym.oracle.finite.matrix import Matrix
from exactgym.oracle.finite.vectors import finish, least, prefetch

ROUNDING = 2.0**-53
"""The relative error of one operation."""
_AHEAD = 8
"""By how many cores the loading of rows runs ahead."""
_LEAST_WORK, _MOST_WORK = 500_000, 50_000_000
"""A part is worth a thread from the first, and short enough to hear Ctrl-C up to the second. One
unit is an entry of the matrix used once: about a nanosecond."""


class Change(NamedTuple):
    """Bounds on TV − V over all states, with `rounding` on each side. A full sweep proves them."""

    low: float
    high: float
    rounding: float
    size: float
    """The greatest absolute value in V."""

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def floor(self) -> float:
        """The span that the rounding of the sums, and of V itself, lets one hope for."""
        return 3 * self.rounding + 12 * ROUNDING * self.size


class _Update(NamedTuple):
    """new = step × TV + (1 − step) × V − level"""

    values: Floats
    new: Floats
    discount: float
    step: float
    level: float
    is_full: bool
    windows: NDArray[np.int32]
    """[block, core, 2]: the first and the last choice."""


class _Blocks(NamedTuple):
    """The layout of a block: [column, shift, p], for the distinct shifts and columns."""

    shifts: Ints
    columns: Ints
    column_size: int
    of_choice: Ints
    of_entry: NDArray[np.uint32]


class Sweeper:
    """Sweeps one matrix. A full sweep is about so much `work`, and a quick one a share of it."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        rows = np.diff(matrix.ends).reshape(len(matrix.cores), -1).sum(axis=0)
        self.entries = (int(rows[matrix.rows].sum()) + matrix.costs.size) * len(matrix.sources)
        self.work = self.entries if matrix.width == 1 else self.entries // 8
        self.quick_share = max(min(2 / len(matrix.rows), 1), 0.3 * (matrix.width > 1))
        if matrix.width > 1:
            shifts, of_choice = np.unique(matrix.shifts, return_inverse=True)
            columns, of_entry = np.unique(matrix.columns, return_inverse=True)
            size = (len(shifts) | 1) * matrix.width  # An odd size spreads over the cache's sets.
            places = of_choice * matrix.width, (of_entry * size).astype(np.uint32)
            self._blocks = _Blocks(shifts, columns.astype(np.int64), size, *places)
        self._windows = np.zeros(
            (-(-len(matrix.sources) // matrix.width), len(matrix.cores), 2), np.int32
        )

    def sweep(
        self,
        values: Floats,
        new: Floats,
        discount: float,
        step: float = 1.0,
        level: float = 0.0,
        is_full: bool = True,
    ) -> Change:
        """new = step × TV + (1 − step) × V − level. The first sweep must be full."""
        update = _Update(values, new, discount, step, level, is_full, self._windows)
        lows, highs, sizes, reaches = self._run(update, self.matrix.width)
        low, high, size = float(lows.min()), float(highs.max()), float(sizes.max())
        # Each of the sums in a Q that can be the least is off by at most terms × 2⁻⁵³ of its size.
        is_centred = self.matrix.width == 1 and step < 1
        reach = float(reaches.max()) + (1 - discount) * size if is_centred else size
        amount = 3 * reach + max(-low, high) + self.matrix.cancelled
        rounding = (self.matrix.terms + 8) * ROUNDING * amount
        return Change(low - rounding, high + rounding, rounding, size)

    def policy(self, values: Floats, discount: float) -> NDArray[np.int32]:
        """[state]: the best choice before these values."""
        matrix, policy = self.matrix, np.zeros(len(values), dtype=np.int32)
        windows = np.zeros((len(matrix.sources), len(matrix.cores), 2), dtype=np.int32)
        self._run(_Update(values, np.empty_like(values), discount, 1.0, 0.0, True, windows), 1)
        policy[np.add.outer(matrix.sources, matrix.cores)] = windows[..., 0]
        return policy

    def _run(self, update: _Update, width: int) -> Floats:
        """[4, any]: least and greatest changes, and greatest absolute values and differences."""

        def run(part: tuple[int, int, int, int]) -> Floats:
            extremes = np.zeros((4, width))
            extremes[0], extremes[1] = np.inf, -np.inf
            if width == 1:
                _sweep_singly(self.matrix, update, part, extremes)
            else:
                block = _aligned(len(self._blocks.columns) * self._blocks.column_size)
                scratch = block, _aligned(width), np.empty(width, dtype=np.uint64)
                _sweep_blocks(self.matrix, self._blocks, update, part, extremes, *scratch)
            return extremes

        return np.hstack(in_threads(run, self._parts(width, update.is_full)))

    def _parts(self, width: int, is_full: bool) -> list[tuple[int, int, int, int]]:
        """Ranges of cores and of p. Parts with one p would copy one block, so p is cut first."""
        cores, passed = len(self.matrix.cores), len(self.matrix.sources)
        work = self.entries if width == 1 else self.work
        work = work if is_full else int(work * self.quick_share)
        count = max(min(work // _LEAST_WORK + 1, thread_count()), work // _MOST_WORK)
        each = -(-passed // (count * width)) * width
        share = -(-cores // max(count // -(-passed // each), 1))
        return [
            (core, min(core + share, cores), p, min(p + each, passed))
            for p in range(0, passed, each)
            for core in range(0, cores, share)
        ]


def _aligned(count: int) -> Floats:
    """An array that begins at a cache line."""
    array = np.empty(count + 8)
    return array[-array.ctypes.data % 64 // 8 :][:count]


@innermost
def _sweep_singly(
    matrix: Matrix, update: _Update, part: tuple[int, int, int, int], extremes: Floats
) -> None:
    """A damped sweep adds up differences from the state's own value, which round less."""
    at = np.uint64  # An unsigned index needs no test for a negative one.
    values, per_core = update.values, (len(matrix.ends) - 1) // len(matrix.cores)
    low, high, size, reach = np.inf, -np.inf, 0.0, 0.0
    for p in range(part[2], part[3]):
        for core in range(part[0], part[1]):
            if not update.is_full and core + 2 * _AHEAD < part[1]:
                _prefetch_row(matrix, update.windows, p, core, per_core)
            state = at(matrix.cores[at(core)] + matrix.sources[at(p)])
            old = values[state]
            centre = old if update.step < 1 else 0.0
            best, chosen = np.inf, np.int64(update.windows[at(p), at(core), 0])
            first, stop = (0, len(matrix.rows)) if update.is_full else (chosen, chosen + 1)
            for choice in range(first, stop):
                cost = matrix.costs[at(core), at(choice)]
                if cost == np.inf:
                    continue
                row = core * per_core + matrix.rows[at(choice)]
                base, mean = at(matrix.targets[at(p)] + matrix.shifts[at(choice)]), 0.0
                for entry in range(at(matrix.ends[at(row)]), at(matrix.ends[at(row + 1)])):
                    value = values[base + matrix.columns[entry]] - centre
                    mean, reach = mean + matrix.chances[entry] * value, max(reach, abs(value))
                if cost + update.discount * mean < best:
                    best, chosen = cost + update.discount * mean, np.int64(choice)
            change = best - ((1 - update.discount) * centre + (old - centre))
            low, high, size = min(low, change), max(high, change), max(size, abs(old))
            new = old + (update.step * change - update.level)
            update.new[state] = new if update.step < 1 else best - update.level
            update.windows[at(p), at(core), 0] = chosen
    extremes[0, 0], extremes[1, 0], extremes[2, 0], extremes[3, 0] = low, high, size, reach


@inlined
def _prefetch_row(matrix: Matrix, windows: NDArray[Any], p: int, core: int, per_core: int) -> None:
    """A quick sweep skips most rows, so the processor cannot guess which comes next."""
    far, near = core + 2 * _AHEAD, core + _AHEAD
    prefetch(matrix.costs, far * len(matrix.rows) + windows[p, far, 0])
    prefetch(matrix.ends, far * per_core + matrix.rows[windows[p, far, 0]])
    entry = matrix.ends[near * per_core + matrix.rows[windows[p, near, 0]]]
    for offset in range(0, 16, 8):
        prefetch(matrix.chances, entry + offset)
        prefetch(matrix.columns, entry + offset)


@innermost
def _sweep_blocks(
    matrix: Matrix,
    blocks: _Blocks,
    update: _Update,
    part: tuple[int, int, int, int],
    extremes: Floats,
    block: Floats,
    best: Floats,
    targets: NDArray[np.uint64],
) -> None:
    at = np.uint64
    values, width, windows = update.values, len(targets), update.windows
    per_core = (len(matrix.ends) - 1) // len(matrix.cores)
    low, high, size = np.inf, -np.inf, 0.0
    for p in range(part[2], part[3], width):
        lanes, b = min(width, part[3] - p), at(p // width)
        for lane in range(width):
            targets[lane] = matrix.targets[p + min(lane, lanes - 1)]
        first, last = 0, len(matrix.rows) - 1
        if not update.is_full:
            first, last = last, first
            for core in range(at(part[0]), at(part[1])):
                first, last = min(first, windows[b, core, 0]), max(last, windows[b, core, 1])
        _copy_block(blocks, update, first, last, targets, block)
        source = matrix.sources[p]
        is_run = width == lanes == 32 and matrix.sources[p + 31] == source + 31
        for core in range(part[0], part[1]):
            if is_run:
                ahead = matrix.cores[at(min(core + 2, part[1] - 1))] + source
                for line in range(7, 39, 8):
                    prefetch(values, ahead + line)
                    prefetch(update.new, ahead + line)
            if not update.is_full:
                first, last = windows[b, at(core), 0], windows[b, at(core), 1]
            arrays = best, block, blocks.of_entry, matrix.chances
            rows = (
                matrix.costs[at(core)],
                matrix.ends[core * per_core :],
                matrix.rows,
                blocks.of_choice,
            )
            if width == 32:
                window = least(32, arrays, rows, (first, last + 1))
            else:
                window = least(16, arrays, rows, (first, last + 1))
            if update.is_full:
                windows[b, at(core), 0], windows[b, at(core), 1] = window
            base = matrix.cores[at(core)]
            if is_run:
                finish(
                    (best, values, update.new, extremes), base + source, (update.step, update.level)
                )
                continue
            for lane in range(lanes):
                state = at(base + matrix.sources[at(p + lane)])
                old, new = values[state], best[at(lane)]
                low, high, size = min(low, new - old), max(high, new - old), max(size, abs(old))
                update.new[state] = update.step * new + (1 - update.step) * old - update.level
    extremes[0, 0], extremes[1, 0] = min(extremes[0, 0], low), max(extremes[1, 0], high)
    extremes[2, 0] = max(extremes[2, 0], size)


@inlined
def _copy_block(
    blocks: _Blocks, update: _Update, first: int, last: int, targets: NDArray[Any], block: Floats
) -> None:
    """The discounted values to which the choices from `first` to `last` can lead."""
    at, width = np.uint64, len(targets)
    low, high = len(block), 0
    for choice in range(first, last + 1):
        low, high = min(low, blocks.of_choice[choice]), max(high, blocks.of_choice[choice])
    shifts = range(low // width, high // width + 1)
    for column in range(len(blocks.columns)):
        for shift in shifts:
            source = at(blocks.columns[at(column)] + blocks.shifts[at(shift)])
            to = at(column * blocks.column_size + shift * width)
            for lane in range(at(width)):
                block[to + lane] = update.discount * update.values[source + targets[lane]]
