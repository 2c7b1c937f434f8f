"""One sweep of Bellman's operator T over a `Matrix`, on every core.

Where coordinates are passed along, a sweep copies the values that 16 or 32 of them lead to into a
block that fits the cache. Each entry of the matrix then serves all of them, in vector registers.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym._support.threads import in_threads, thread_count
from exactgym.oracle.finite.matrix import Matrix

_TILE = 32
"""The cores whose best values stay in the nearest cache while every action is tried."""
_LEAST_WORK, _MOST_WORK = 500_000, 50_000_000
"""A part is worth a thread from the first, and short enough to hear Ctrl-C up to the second. One
unit is an entry of the matrix used once: about a nanosecond."""
_NO_POLICY = np.zeros(0, dtype=np.int32)


class Change(NamedTuple):
    """Proven bounds on TV − V over all states. They include `rounding` on each side."""

    low: float
    high: float
    rounding: float

    @property
    def span(self) -> float:
        return self.high - self.low


class _Update(NamedTuple):
    """new = step × TV + (1 − step) × V − level"""

    values: Floats
    new: Floats
    discount: float
    step: float
    level: float


class _Blocks(NamedTuple):
    """The layout of a block: [shift, column, p], for the distinct shifts and columns."""

    shifts: Ints
    columns: Ints
    of_choice: Ints
    of_entry: NDArray[np.uint32]


class Sweeper:
    """Sweeps one matrix, again and again."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        rows = np.diff(matrix.ends).reshape(len(matrix.cores), -1).sum(axis=0)
        self.entries = (int(rows[matrix.rows].sum()) + matrix.costs.size) * len(matrix.sources)
        self.work = self.entries if matrix.width == 1 else self.entries // 8
        if matrix.width > 1:
            shifts, of_choice = np.unique(matrix.shifts, return_inverse=True)
            columns, of_entry = np.unique(matrix.columns, return_inverse=True)
            of_choice, of_entry = of_choice * len(columns) * matrix.width, of_entry * matrix.width
            self._blocks = _Blocks(
                shifts, columns.astype(np.int64), of_choice, of_entry.astype(np.uint32)
            )

    def sweep(
        self,
        values: Floats,
        new: Floats,
        discount: float,
        step: float = 1.0,
        level: float = 0.0,
        policy: NDArray[np.int32] = _NO_POLICY,
    ) -> Change:
        """new = step × TV + (1 − step) × V − level. A `policy` is filled with the best choices."""
        matrix, update = self.matrix, _Update(values, new, discount, step, level)
        width = 1 if len(policy) else matrix.width

        def run(part: tuple[int, int, int, int]) -> Floats:
            extremes = np.repeat([[np.inf], [-np.inf], [0.0]], width, axis=1)
            if width == 1:
                _sweep_singly(matrix, update, part, extremes, policy)
            else:
                block = _aligned(len(self._blocks.shifts) * len(self._blocks.columns) * width)
                best = _aligned(_TILE * width)
                _sweep_blocks(matrix, self._blocks, update, part, extremes, block, best)
            return extremes

        lows, highs, sizes = np.hstack(in_threads(run, self._parts(width)))
        low, high = float(lows.min()), float(highs.max())
        # Each of the sums in a Q that can be the least is off by at most terms × 2⁻⁵³ of its size.
        size = 3 * float(sizes.max()) + max(-low, high) + matrix.cancelled
        rounding = (matrix.terms + 8) * 2.0**-53 * size
        return Change(low - rounding, high + rounding, rounding)

    def _parts(self, width: int) -> list[tuple[int, int, int, int]]:
        """Ranges of cores and of p. Parts with the same p copy the same block, so p is cut first."""
        cores, passed = len(self.matrix.cores), len(self.matrix.sources)
        work = self.entries if width == 1 else self.work
        count = max(min(work // _LEAST_WORK, 2 * thread_count() - 1) + 1, work // _MOST_WORK)
        each = -(-passed // (count * width)) * width
        share = -(-cores // max(count // -(-passed // each), 1))
        return [
            (core, min(core + share, cores), p, min(p + each, passed))
            for p in range(0, passed, each)
            for core in range(0, cores, share)
        ]


def _aligned(count: int) -> Floats:
    """Zeros that begin at a cache line."""
    array = np.zeros(count + 8)
    return array[-array.ctypes.data % 64 // 8 :][:count]


@innermost
def _sweep_singly(
    matrix: Matrix,
    update: _Update,
    part: tuple[int, int, int, int],
    extremes: Floats,
    policy: NDArray[np.int32],
) -> None:
    at = np.uint64  # An unsigned index needs no test for a negative one.
    values, per_core = update.values, (len(matrix.ends) - 1) // len(matrix.cores)
    low, high, size = np.inf, -np.inf, 0.0
    for core in range(part[0], part[1]):
        for p in range(part[2], part[3]):
            best, chosen = np.inf, 0
            for choice in range(len(matrix.rows)):
                cost = matrix.costs[at(core), choice]
                if cost == np.inf:
                    continue
                row = core * per_core + matrix.rows[choice]
                base, mean = at(matrix.targets[at(p)] + matrix.shifts[choice]), 0.0
                for entry in range(at(matrix.ends[at(row)]), at(matrix.ends[at(row + 1)])):
                    mean += matrix.chances[entry] * values[base + matrix.columns[entry]]
                if cost + update.discount * mean < best:
                    best, chosen = cost + update.discount * mean, choice
            state = at(matrix.cores[core] + matrix.sources[p])
            old = values[state]
            low, high, size = min(low, best - old), max(high, best - old), max(size, abs(old))
            update.new[state] = update.step * best + (1 - update.step) * old - update.level
            if len(policy):
                policy[state] = chosen
    extremes[0, 0], extremes[1, 0], extremes[2, 0] = low, high, size


@innermost
def _sweep_blocks(
    matrix: Matrix,
    blocks: _Blocks,
    update: _Update,
    part: tuple[int, int, int, int],
    extremes: Floats,
    block: Floats,
    best: Floats,
) -> None:
    at = np.uint64
    values, width = update.values, extremes.shape[1]
    per_core = (len(matrix.ends) - 1) // len(matrix.cores)
    for p in range(part[2], part[3], width):
        lanes = min(width, part[3] - p)
        for column in range(len(blocks.columns)):
            for shift in range(len(blocks.shifts)):
                source = blocks.columns[column] + blocks.shifts[shift]
                to = (shift * len(blocks.columns) + column) * width
                for lane in range(lanes):
                    value = values[at(source + matrix.targets[at(p + lane)])]
                    block[at(to + lane)] = update.discount * value
        for tile in range(part[0], part[1], _TILE):
            stop = min(tile + _TILE, part[1])
            for k in range(len(best)):
                best[k] = np.inf
            for choice in range(len(matrix.rows)):
                for core in range(tile, stop):
                    cost = matrix.costs[at(core), choice]
                    if cost == np.inf:
                        continue
                    row = core * per_core + matrix.rows[choice]
                    entries = matrix.ends[at(row)], matrix.ends[at(row + 1)]
                    places = (core - tile) * width, blocks.of_choice[choice]
                    arrays = best, block, blocks.of_entry, matrix.chances
                    if width == 32:
                        _lower(32, cost, arrays, places, entries)
                    else:
                        _lower(16, cost, arrays, places, entries)
            for core in range(tile, stop):
                for lane in range(lanes):
                    state = at(matrix.cores[at(core)] + matrix.sources[at(p + lane)])
                    old, least = values[state], best[at((core - tile) * width + lane)]
                    extremes[0, lane] = min(extremes[0, lane], least - old)
                    extremes[1, lane] = max(extremes[1, lane], least - old)
                    extremes[2, lane] = max(extremes[2, lane], abs(old))
                    update.new[state] = update.step * least + (1 - update.step) * old - update.level


@intrinsic(prefer_literal=True)
def _lower(typing: Any, width: Any, cost: Any, arrays: Any, places: Any, entries: Any) -> Any:
    """With `arrays` as best, block, slots and chances, and `places` as i and j, on `width` lanes:

        best[i:] = min(best[i:], cost + sum(chances[e] * block[j + slots[e] :] for e in entries))

    It is written in LLVM's vectors, because numba would keep the sum in memory.
    """
    vector = ir.VectorType(ir.DoubleType(), width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts, (i, j), (first, stop) = (cgutils.unpack_tuple(builder, a) for a in arguments[2:])
        best, block, slots, chances = (
            context.make_array(kind)(context, builder, part).data
            for kind, part in zip(arrays, parts, strict=True)
        )

        def lanes(data: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        def repeated(number: Any) -> Any:
            one = builder.insert_element(vector(None), number, ir.IntType(32)(0))
            return builder.shuffle_vector(
                one, one, ir.VectorType(ir.IntType(32), vector.count)(None)
            )

        total, block = cgutils.alloca_once(builder, vector), builder.gep(block, [j])
        builder.store(repeated(arguments[1]), total)
        with cgutils.for_range(builder, stop, start=first) as loop:
            slot = builder.zext(builder.load(builder.gep(slots, [loop.index])), first.type)
            chance = repeated(builder.load(builder.gep(chances, [loop.index])))
            term = builder.fmul(
                chance, builder.load(lanes(block, slot), align=8), flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        old, new = builder.load(lanes(best, i), align=8), builder.load(total)
        least = builder.select(builder.fcmp_ordered("<", new, old), new, old)
        builder.store(least, lanes(best, i), align=8)

    return types.void(width, cost, arrays, places, entries), generate
