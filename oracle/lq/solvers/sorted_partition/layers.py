"""One stage's W in all modes, with a single number for each mode and breakpoint.

Where one waits, W is an average of the next stage's. So each breakpoint is a ray from this or a
later stage, carried back, and the change of W across it is the change that it had at first, times
the chance of waiting until then. The modes share the breakpoints and their changes, and differ only
in those chances.
"""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.sorted_partition.packed_lists import PackedLists


class Layer(NamedTuple):
    """At the ratio r in mode s, W's (c0, c1, c2) is

        tops[s] + Σ weights[s, j]·changes[j],  over the j with ratios[j] > r.

    `ratios` descend. `weights` may have spare columns, which hold nothing.
    """

    tops: Floats
    ratios: Floats
    changes: Floats
    weights: Floats

    @classmethod
    def of(cls, tops: Floats) -> "Layer":
        """One quadratic in each mode."""
        return cls(tops, np.empty(0), np.empty((0, 3)), np.empty((len(tops), 0)))

    def waiting(
        self,
        costs: Floats | float,
        shrinks: Floats,
        probabilities: Floats,
        next_modes: Ints,
        spare: int,
    ) -> "Layer":
        """The value of waiting at the stage before, with room for `spare` new breakpoints."""
        a, b = shrinks
        factors = np.array([a * a, a * b, b * b])
        tops = costs + factors * (probabilities[:, None] @ self.tops[next_modes])[:, 0]
        with np.errstate(over="ignore"):  # A ray carried far enough back is the axis a = 0.
            ratios, changes = self.ratios * (a / b), self.changes @ np.diag(factors)
        weights = averaged(self.weights, len(ratios), probabilities, next_modes, spare)
        return Layer(tops, ratios, changes, weights)

    def following(self, starts: Ints, lows: Floats, pieces: Floats) -> "Layer":
        """This value of waiting under a policy. It uses up `self`.

        The policy's lists are as in `PackedLists`. A piece holds what W's (c0, c1, c2) gains on
        coming down into it, then the action's (k0, k1), then 1 if it jumps and 0 if it waits.
        """
        known = len(self.ratios)
        count = known + starts[-1] - starts[0] - len(self.tops)
        weights = self.weights
        if weights.shape[1] < count:
            weights = np.hstack([weights, np.empty((len(weights), count - weights.shape[1]))])
        ratios, changes = np.empty(count), np.empty((count, 3))
        ratios[:known], changes[:known] = self.ratios, self.changes
        _follow(starts, lows, pieces, known, ratios, changes, weights)
        order = (-ratios).argsort(kind="stable")
        # New rays are mostly low, so only the end of each row of weights has to move.
        moved = slice((order != np.arange(count)).argmax() if count else 0, count)
        ratios[moved], changes[moved] = ratios[order[moved]], changes.take(order[moved], axis=0)
        weights[:, moved] = weights.take(order[moved], axis=1)
        return Layer(pieces[starts[1:] - 1, :3], ratios, changes, weights)

    def below(self, count: int) -> "Layer":
        """Without its `count` highest breakpoints."""
        weights = self.weights[:, count : len(self.ratios)].copy()
        return Layer(self.tops, self.ratios[count:], self.changes[count:], weights)

    def at(self, modes: Ints, positions: Ints) -> Floats:
        """[3, N]: W's (c0, c1, c2) below so many breakpoints. A negative place is left unset."""
        found, sums = np.empty((3, len(modes))), np.empty((len(self.ratios) + 1, 3))
        lasts, deepest = np.full((2, len(self.tops)), -1)
        _add_down(self, modes, positions, lasts, deepest, np.empty_like(modes), sums, found)
        return found


def averaged(
    weights: Floats, count: int, probabilities: Floats, next_modes: Ints, spare: int = 0
) -> Floats:
    """Each mode's expectation of the next mode's first `count` weights, then spare columns."""
    out = np.empty((len(weights), count + spare))
    # Copies are always writable; read-only arrays would have the kernel compiled again.
    _average(weights, count, probabilities.copy(), next_modes.copy(), out)
    return out


def positions_among(edges: Floats, ratios: Floats) -> Ints:
    """How many of the descending edges exceed each ratio."""
    ends = ratios.max(initial=-np.inf), ratios.min(initial=np.inf)
    first, last = len(edges) - edges[::-1].searchsorted(ends, "right")
    positions = np.zeros(len(ratios), dtype=np.int64)
    _bisect(edges[first:last], ratios, positions)
    return positions + first


@innermost
def _average(
    weights: Floats, count: int, probabilities: Floats, next_modes: Ints, out: Floats
) -> None:
    for mode in range(len(out)):
        row = out[mode]
        probability, source = probabilities[mode, 0], weights[next_modes[mode, 0]]
        for place in range(count):
            row[place] = probability * source[place]
        for branch in range(1, probabilities.shape[1]):
            probability, source = probabilities[mode, branch], weights[next_modes[mode, branch]]
            if probability > 0:
                for place in range(count):
                    row[place] += probability * source[place]


@innermost
def _follow(
    starts: Ints,
    lows: Floats,
    pieces: Floats,
    known: int,
    ratios: Floats,
    changes: Floats,
    weights: Floats,
) -> None:
    """Clear the weights of the breakpoints that are jumped over, and append the policy's own."""
    for mode in range(len(weights)):
        for place in range(known, len(ratios)):
            weights[mode, place] = 0.0
    added = known
    for mode in range(len(weights)):
        top = starts[mode + 1] - 1
        for piece in range(starts[mode], top + 1):
            high = lows[piece + 1] if piece < top else np.inf
            if pieces[piece, 5] != 0:
                for place in range(_above(ratios, known, high), _above(ratios, known, lows[piece])):
                    weights[mode, place] = 0.0
            if piece < top:
                ratios[added], weights[mode, added] = high, 1.0
                for power in range(3):
                    changes[added, power] = pieces[piece, power]
                added += 1


@innermost
def _above(ratios: Floats, count: int, ratio: float) -> int:
    """How many of the first `count` descending ratios exceed `ratio`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if ratios[middle] > ratio:
            low = middle + 1
        else:
            high = middle
    return low


@innermost
def _bisect(edges: Floats, ratios: Floats, positions: Ints) -> None:
    """As `_above`, for many ratios. Level by level, so that their loads overlap."""
    count = len(edges)
    while count:
        step = count - count // 2
        for query in range(len(ratios)):
            positions[query] += step * (
                edges[np.uint64(positions[query] + step - 1)] > ratios[query]
            )
        count //= 2


@innermost
def _add_down(
    layer: Layer,
    modes: Ints,
    positions: Ints,
    lasts: Ints,
    deepest: Ints,
    earlier: Ints,
    sums: Floats,
    found: Floats,
) -> None:
    """Chain each mode's queries, from `lasts` through `earlier`, and add its terms up just once."""
    tops, _, changes, weights = layer
    for query in range(len(modes)):
        if positions[query] >= 0:
            own = np.uint64(modes[query])
            earlier[query], lasts[own] = lasts[own], query
            deepest[own] = max(deepest[own], positions[query])
    for mode in range(len(tops)):
        c0, c1, c2 = tops[mode, 0], tops[mode, 1], tops[mode, 2]
        sums[0, 0], sums[0, 1], sums[0, 2] = c0, c1, c2
        for place in range(deepest[mode]):
            weight = weights[mode, place]
            c0 += weight * changes[place, 0]
            c1 += weight * changes[place, 1]
            c2 += weight * changes[place, 2]
            sums[place + 1, 0], sums[place + 1, 1], sums[place + 1, 2] = c0, c1, c2
        query = lasts[mode]
        while query >= 0:
            for power in range(3):
                found[power, query] = sums[np.uint64(positions[query]), power]
            query = earlier[query]


class RayPolicy(NamedTuple):
    """The fields of a `RayBackend` that its values depend on."""

    table: PackedLists
    shrinks: Floats
    probabilities: Floats
    next_modes: Ints

    @property
    def breakpoints(self) -> Ints:
        """[stage]: how many its whole layer has."""
        stages, modes = self.table.highs.shape
        pieces_from = self.table.starts[-1] - self.table.starts[:-1:modes]
        return pieces_from - modes * np.arange(stages, 0, -1)

    def tops(self, stage: int) -> Floats:
        """[mode, 3]: W's (c0, c1, c2) above every breakpoint."""
        return self.table.pieces[self.table.starts_of(stage)[1:] - 1, :3]

    def last_layer(self) -> Layer:
        return Layer.of(self.tops(len(self.shrinks)))

    def layer(self, stage: int, later: Layer) -> Layer:
        """This stage's layer, from the next one's."""
        starts = self.table.starts_of(stage)
        chain = self.probabilities[stage], self.next_modes[stage]
        # The policy holds the top pieces, so the cost of waiting is not needed again.
        waiting = later.waiting(0.0, self.shrinks[stage], *chain, starts[-1] - starts[0])
        return waiting.following(starts, self.table.lows, self.table.pieces)
