"""Working any stage's values out again from the policy, in bounded memory."""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.solvers.sorted_partition.layers import Layer, RayPolicy, positions_among
from exactgym.oracle.lq.solvers.sorted_partition.prefix_sums import prefix_sums_of

_CHECKPOINT_BYTES = 100_000_000
"""For layers that stay once they have been worked out."""


class Checkpoints:
    """W at any stage. Its layers hold only the breakpoints that are not in `PrefixSums`.

    No answer depends on the other ratios of its batch, or on what was asked before.
    """

    def __init__(self, policy: RayPolicy, first: Layer | None) -> None:
        """`first` is the whole layer of stage 0, if it is at hand."""
        self._policy, self._sums = policy, prefix_sums_of(policy)
        first = self._sums.first if self._sums else first
        self._layers = {} if first is None else {0: first}
        self._set_aside = self._sums.counts if self._sums else 0 * policy.breakpoints
        breakpoints = int((policy.breakpoints - self._set_aside).sum())
        whole = _layer_bytes(breakpoints, policy.table.highs.shape[1])
        # The least power of two such that every so many layers fit in memory.
        self._stride = 1 << (whole // _CHECKPOINT_BYTES).bit_length()

    def at(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        """[3, N]: W's (c0, c1, c2) at each ratio."""
        layer = self._layer(stage)
        if self._sums is None:
            return layer.at(modes, positions_among(layer.ratios, ratios))
        return self._sums.at(stage, layer, modes, ratios)

    def edges(self, stage: int, mode: int) -> Floats:
        """Ratios among which are all of this mode's breakpoints."""
        layer = self._layer(stage)
        own = layer.ratios[layer.weights[mode, : len(layer.ratios)] > 0]
        return np.append(self._sums.edges(stage), own) if self._sums else own

    def _layer(self, stage: int) -> Layer:
        """The stage's layer, from the nearest later stage that is at hand."""
        layers = self._layers.copy()
        if stage in layers:
            return layers[stage]
        for known in layers:
            if not self._worth_keeping(known, stage):
                self._layers.pop(known, None)
        nearest = min(
            (known for known in layers if known > stage), default=len(self._set_aside) - 1
        )
        layer = layers.get(nearest) or self._policy.last_layer()
        del layers
        for time in range(nearest - 1, stage - 1, -1):
            if count := self._set_aside[time] - self._set_aside[time + 1]:
                layer = layer.below(count)
            layer = self._policy.layer(time, layer)
            if self._worth_keeping(time, stage):
                self._layers[time] = layer
        return layer

    def _worth_keeping(self, stage: int, wanted: int) -> bool:
        """Checkpoints, the stage before, and the wanted stage rounded up to each power of two.

        A sweep forwards then works each stage out only about log₂(stride) / 2 times.
        """
        return stage % self._stride == 0 or -1 <= stage - wanted < (stage & -stage)


def held_bytes(last: int, breakpoints: int, modes: int) -> int:
    """What queries will hold: checkpoints, and the layers near one stage."""
    layer = _layer_bytes(breakpoints, modes)
    return min(last * layer // 2, _CHECKPOINT_BYTES) + (last.bit_length() + 2) * layer


def _layer_bytes(breakpoints: int, modes: int) -> int:
    return 8 * breakpoints * (modes + 4)
