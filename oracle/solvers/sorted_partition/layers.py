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
        weights = np.empty((len(tops), len(ratios) + spare))
        # Copies are always writable; read-only arrays would have the kernel compiled again.
        _average(self.weights, len(ratios), probabilities.copy(), next_modes.copy(), weights)
        return Layer(tops, ratios, changes, weights)

    def following(self, starts: Ints, lows: Floats, pieces: Floats) -> "Layer":
        """This value of waiting under a policy. It uses up `self`.

        The policy's lists are packed as in `table.py`. A piece holds what W's (c0, c1, c2) gains on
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

    def at(self, modes: Ints, ratios: Floats) -> Floats:
        """W's (c0, c1, c2) at each ratio."""
        found = np.empty((len(modes), 3))
        sums, passed = self.tops.copy(), np.zeros(len(self.tops), dtype=np.int64)
        _add_down(self, modes, ratios, (-ratios).argsort(), sums, passed, found)
        return found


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
def _add_down(
    layer: Layer,
    modes: Ints,
    ratios: Floats,
    order: Ints,
    sums: Floats,
    passed: Ints,
    found: Floats,
) -> None:
    """Take the queries from the highest ratio down. Mode s has added `passed[s]` terms so far."""
    _, edges, changes, weights = layer
    above = 0
    for query in order:
        while above < len(edges) and edges[above] > ratios[query]:
            above += 1
        mode = modes[query]
        c0, c1, c2 = sums[mode, 0], sums[mode, 1], sums[mode, 2]
        for place in range(np.uint64(passed[mode]), np.uint64(above)):
            weight = weights[mode, place]
            c0 += weight * changes[place, 0]
            c1 += weight * changes[place, 1]
            c2 += weight * changes[place, 2]
        passed[mode] = above
        sums[mode, 0], sums[mode, 1], sums[mode, 2] = c0, c1, c2
        found[query, 0], found[query, 1], found[query, 2] = c0, c1, c2
