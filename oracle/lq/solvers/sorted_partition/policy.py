"""The stored policy of an impulse problem, and the layers that follow from it."""

from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.solvers.sorted_partition.layers import Layer
from exactgym.oracle.lq.solvers.sorted_partition.table import PackedLists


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
