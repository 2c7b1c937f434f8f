"""The weighted states of several independent runs, from one stage to the next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.core.protocols import Process
from exactgym.oracle.core.sampling.thinning import thin

_STARTS_PER_PARTICLE = 8
_STATE_SHARE, _RARITY_SHARE = 3.0, 0.25
"""How much the whole state counts, and each measure of rarity, where a sign counts as one."""


@dataclass(frozen=True, eq=False)
class Particles:
    """States of one stage. In each run, their weighted sum of any function estimates its mean.

    Attributes:
        runs: [N], ascending from zero: the run that each belongs to.
        weights: [N]. Those of a run add up to one on average.
        modes: [N]
        states: [N, states]
        surprises: [N]: minus the logarithm of the chance of the branches that led here.
    """

    runs: Ints
    weights: Floats
    modes: Ints
    states: Floats
    surprises: Floats

    @classmethod
    def first(cls, process: Process, runs: int, size: int, rng: np.random.Generator) -> Self:
        """At most `size` starts for each run."""
        drawn = [process.weighted_starts(_STARTS_PER_PARTICLE * size, rng) for _ in range(runs)]
        weights, chances, modes, states = map(np.concatenate, zip(*drawn, strict=True))
        owners = np.repeat(np.arange(runs), len(weights) // runs)
        return cls(owners, weights, modes, states, -np.log(chances)).thinned(size, rng)[0]

    def filled(self, size: int) -> Self:
        """Each particle split into equal ones, up to `size` in a run, for a random policy."""
        copies = max(size // np.bincount(self.runs).max(), 1)
        rows = np.repeat(np.arange(len(self.runs)), copies)
        rest = self.modes[rows], self.states[rows], self.surprises[rows]
        return type(self)(self.runs[rows], self.weights[rows] / copies, *rest)

    def branched(self, rows: Ints, chances: Floats, modes: Ints, states: Floats) -> Self:
        """All the successors, from what `Process.expand` returns."""
        weights, surprises = self.weights[rows] * chances, self.surprises[rows] - np.log(chances)
        return type(self)(self.runs[rows], weights, modes, states, surprises)

    def thinned(self, size: int, rng: np.random.Generator, *signs: Floats) -> tuple[Self, Ints]:
        """At most `size` particles of each run, and their rows here.

        Rare modes, unlikely paths and both tails of each component of the state are favoured. So
        are both tails of each of the `signs` [N]: whatever may foretell a loss, such as the
        optimal value or the last decision's loss. The most telling should come first.
        """
        cells = self.runs * (self.modes.max() + 1) + self.modes
        if cells.max() > len(cells):  # A finite problem has as many modes as states.
            cells = np.unique(cells, return_inverse=True)[1]
        mode_weights = np.bincount(cells, self.weights)[cells]
        features = np.vstack([*signs, self.states.T, mode_weights, self.surprises]).T
        width = self.states.shape[1]
        shares = np.array(
            [1.0] * len(signs) + [_STATE_SHARE / max(width, 1)] * width + [_RARITY_SHARE] * 2
        )
        rows, weights = thin(self.weights, features, self.runs, size, rng, shares)
        rest = self.modes[rows], self.states[rows], self.surprises[rows]
        return type(self)(self.runs[rows], weights, *rest), rows
