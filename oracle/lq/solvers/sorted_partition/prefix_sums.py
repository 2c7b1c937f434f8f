"""Setting aside the breakpoints of a long horizon that no earlier decision can touch.

Carried back, a breakpoint rises. Once it is above every ratio at which an earlier stage jumps, its
weights are only ever averaged. So at every `_SPACING`-th stage such breakpoints leave the layer for
a block, which keeps their running sums in each mode of that stage. At an earlier stage, their part
of W is the expectation of one such sum: a product with the chances of reaching each mode.

Most breakpoints end in a block, and the layers that are left are small.
"""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.solvers.sorted_partition.layers import (
    Layer,
    RayPolicy,
    averaged,
    positions_among,
)

_SPACING = 24
_FEWEST_WEIGHTS = 10_000_000
"""In all the layers together. Fewer are quickly worked out, and can all be kept."""
_MOST_MODES = 128
"""Products of dense matrices of chances cost the cube of this."""
_WIDEST_SHRINK = 1e40
"""Over the whole horizon, so that the first stage's terms are far from overflow."""
_MARGIN = 1 + 1e-9
"""Keeps a ratio that is set aside above the jumps, however it is rounded on its way back."""


@dataclass(frozen=True, eq=False)
class PrefixSums:
    """The breakpoints set aside, from the highest down. Block k is filled at stage k·`_SPACING`.

    Attributes:
        first: What is left of stage 0's layer.
        rises: [stage], the factor on a ratio that is carried back to stage 0.
        factors: [stage, 3], that on (c0, c1, c2).
        chances: [stage, mode, mode], of each mode at the next later stage that has a block.
        counts: [stage], how many breakpoints are in the blocks of later stages.
        ratios: [breakpoint], carried back to stage 0.
        blocks: [breakpoint], where each is.
        sums: [breakpoint, mode, 3], of its changes and all before, for each mode at the stage of
            its block, and times that stage's `factors`.
    """

    first: Layer
    rises: Floats
    factors: Floats
    chances: Floats
    counts: Ints
    ratios: Floats
    blocks: Ints
    sums: Floats

    def edges(self, stage: int) -> Floats:
        """The ratios at this stage of the breakpoints that its layer lacks."""
        return self.ratios[: self.counts[stage]] * (1 / self.rises[stage])

    def at(self, stage: int, layer: Layer, modes: Ints, ratios: Floats) -> Floats:
        """[3, N]: W's (c0, c1, c2) at each ratio, given the rest of the stage's layer."""
        count, tops, back = self.counts[stage], layer.tops, 1 / self.factors[stage]
        positions = positions_among(np.append(self.edges(stage), layer.ratios), ratios)
        if count == 0:
            return layer.at(modes, positions)
        # A ratio above every breakpoint needs no block.
        highest = np.where(positions > 0, positions, count).min(initial=count)
        first = stage // _SPACING + 1
        chances = np.empty((self.blocks[highest - 1] + 1 - first, *self.chances.shape[1:]))
        chances[0] = self.chances[stage]
        for step in range(1, len(chances)):
            chances[step] = chances[step - 1] @ self.chances[(first + step - 1) * _SPACING]
        set_aside = chances[self.blocks[count - 1] - first] @ self.sums[count - 1]
        found = layer._replace(tops=tops + back * set_aside).at(modes, positions - count)
        rows = np.flatnonzero(positions < count)
        # In order of position, `sums` is read from the nearest cache. Short keys sort in O(n).
        rows = rows[positions[rows].astype(np.uint16).argsort(kind="stable")]
        tables = self.sums, self.blocks, first, chances, tops, back
        _expect(*tables, modes, positions, rows, found)
        return found


def prefix_sums_of(policy: RayPolicy) -> PrefixSums | None:
    """None where they would save little, or could not be trusted with the range of numbers."""
    table, breakpoints = policy.table, policy.breakpoints
    stages, modes = table.highs.shape
    if breakpoints.sum() * modes < _FEWEST_WEIGHTS or stages <= _SPACING:
        return None
    if modes > min(_MOST_MODES, 2 * breakpoints[0] / stages):  # `chances` would outgrow `sums`.
        return None
    if np.abs(np.log(policy.shrinks).cumsum(axis=0)).max() > np.log(_WIDEST_SHRINK):
        return None
    a, b = np.vstack([[1.0, 1.0], policy.shrinks.cumprod(axis=0)]).T
    rises, tops = a / b, table.starts[1:] - 1
    jumps = np.where(table.pieces[tops, 5] != 0, np.inf, table.lows[tops]).reshape(stages, modes)
    with np.errstate(over="ignore"):
        ceilings = _MARGIN * np.maximum.accumulate(jumps.max(axis=1) * rises)
        carried = table.lows * rises.repeat(np.diff(table.starts[::modes]))
    set_aside = np.count_nonzero(carried[table.starts[_SPACING * modes] :] > ceilings[_SPACING - 1])
    if 2 * set_aside < breakpoints[0]:
        return None
    return _filled(policy, rises, np.column_stack([a * a, a * b, b * b]), ceilings)


def _filled(policy: RayPolicy, rises: Floats, factors: Floats, ceilings: Floats) -> PrefixSums:
    """Go back through the stages. Up to stage t, none jumps above `ceilings[t]` of stage 0."""
    stages, modes = policy.table.highs.shape
    room, layer = policy.breakpoints[0], policy.last_layer()
    chances, counts = np.tile(np.eye(modes), (stages, 1, 1)), np.zeros(stages, dtype=np.int64)
    ratios, blocks, sums = np.empty(room), np.empty(room, np.int64), np.empty((room, modes, 3))
    total = np.zeros((modes, 3))
    for stage in range(stages - 1, 0, -1):
        onward, count = chances[stage], counts[stage]
        if stage % _SPACING == 0:
            with np.errstate(over="ignore"):
                carried = layer.ratios * rises[stage]
            taken = int((carried > ceilings[stage - 1]).sum())
            rows, total = slice(count, count + taken), onward @ total
            ratios[rows], blocks[rows] = carried[:taken], stage // _SPACING
            changes = layer.changes[:taken] * factors[stage]
            terms = layer.weights.T[:taken, :, None] * changes[:, None]
            sums[rows] = total + terms.cumsum(axis=0)
            total = sums[rows][-1] if taken else total
            layer, onward, count = layer.below(taken), np.eye(modes), count + taken
        chain = policy.probabilities[stage - 1], policy.next_modes[stage - 1]
        chances[stage - 1], counts[stage - 1] = averaged(onward, modes, *chain), count
        layer = policy.layer(stage - 1, layer)
    used = slice(counts[0])
    return PrefixSums(
        layer, rises, factors, chances, counts, ratios[used], blocks[used], sums[used]
    )


@innermost
def _expect(
    sums: Floats,
    blocks: Ints,
    first: int,
    chances: Floats,
    tops: Floats,
    back: Floats,
    modes: Ints,
    positions: Ints,
    rows: Ints,
    found: Floats,
) -> None:
    """Set these rows of `found`. `chances` [block, mode, mode] lead to blocks from `first` on."""
    for query in rows:
        mode, last = modes[query], positions[query] - 1
        c0 = c1 = c2 = 0.0
        if last >= 0:
            reach, there = chances[blocks[last] - first, mode], sums[last]
            for to in range(len(reach)):
                c0 += reach[to] * there[to, 0]
                c1 += reach[to] * there[to, 1]
                c2 += reach[to] * there[to, 2]
        found[0, query] = tops[mode, 0] + back[0] * c0
        found[1, query] = tops[mode, 1] + back[1] * c1
        found[2, query] = tops[mode, 2] + back[2] * c2
