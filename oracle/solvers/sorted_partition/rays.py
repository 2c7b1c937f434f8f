"""Impulse problems (see `impulse.py`), solved with breakpoints that all modes share.

A long horizon has far too many pieces to keep, but its policy is small. Only the policy is stored;
a stage's values are worked out again from it when they are asked for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.oracle.problem import Problem
from exactgym.oracle.solvers.method import Limits
from exactgym.oracle.solvers.sorted_partition.envelope import lower_envelope
from exactgym.oracle.solvers.sorted_partition.frames import DeclinedError, Frames, stored_floats
from exactgym.oracle.solvers.sorted_partition.impulse import Impulses, can_shrink_by
from exactgym.oracle.solvers.sorted_partition.layers import Layer
from exactgym.oracle.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.solvers.sorted_partition.queries import SortedBackend
from exactgym.oracle.solvers.sorted_partition.reduction import Reduced
from exactgym.oracle.solvers.sorted_partition.scan import PIECE_WIDTH, best_policy
from exactgym.oracle.solvers.sorted_partition.size import check_size
from exactgym.oracle.solvers.sorted_partition.table import PackedLists

_CHECKPOINT_BYTES = 100_000_000
"""For layers that stay once they have been worked out."""
_STAGES_TO_FORESEE = 32
"""After this many, the breakpoints so far predict those to come."""


@dataclass(frozen=True, eq=False)
class RayBackend(SortedBackend):
    """The policy in `table`, laid out as `Layer.following` says, and a few stages' values."""

    kind: ClassVar[str] = "planar rays"

    shrinks: Floats
    probabilities: Floats
    next_modes: Ints
    _layers: dict[int, Layer] = field(default_factory=dict)

    @property
    def error_bound(self) -> float:
        return 0.0

    @property
    def piece_count(self) -> int:
        stages, modes = self.table.highs.shape
        return (self._breakpoints + stages) * modes

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return self.frames.to_arrays() | self.table.to_arrays() | {"shrinks": self.shrinks}

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        shrinks = stored_floats(arrays, "shrinks", (problem.n_stages - 1, 2))
        if not can_shrink_by(shrinks):
            raise ValueError("shrinks must be positive")
        table = PackedLists.from_arrays(problem, arrays, PIECE_WIDTH)
        frames = Frames.from_arrays(problem, arrays)
        return cls(frames, table, shrinks, problem.probabilities, problem.next_modes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layers": {}}

    def _quadratics(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        return self._layer(stage).at(modes, np.maximum(ratios, 0.0))

    def function(self, stage: int, mode: int) -> Piecewise:
        layer = self._layer(stage)
        lows = np.unique(np.append(layer.ratios[layer.weights[mode, : len(layer.ratios)] > 0], 0.0))
        modes = np.full(len(lows), mode)
        actions = self.table.at(stage, modes, lows)[:, 3:5]
        pieces = np.column_stack(
            [lows, np.append(lows[1:], np.inf), layer.at(modes, lows), actions]
        )
        return lower_envelope(pieces, 0.0, np.inf)

    def _layer(self, stage: int) -> Layer:
        """The stage's values, from the nearest later stage that is at hand."""
        layers = self._layers.copy()
        if stage in layers:
            return layers[stage]
        for known in layers:
            if not self._worth_keeping(known, stage):
                self._layers.pop(known, None)
        nearest = min((known for known in layers if known > stage), default=len(self.shrinks))
        layer = layers.get(nearest) or _last_layer(self.table, nearest)
        del layers
        for time in range(nearest - 1, stage - 1, -1):
            layer = self._replay(time, layer)
            if self._worth_keeping(time, stage):
                self._layers[time] = layer
        return layer

    def _replay(self, stage: int, later: Layer) -> Layer:
        starts = self.table.starts_of(stage)
        chain = self.probabilities[stage], self.next_modes[stage]
        # The policy holds the top pieces, so the cost of waiting is not needed again.
        waiting = later.waiting(0.0, self.shrinks[stage], *chain, starts[-1] - starts[0])
        return waiting.following(starts, self.table.lows, self.table.pieces)

    def _worth_keeping(self, stage: int, wanted: int) -> bool:
        """Checkpoints, the stage before, and the wanted stage rounded up to each power of two.

        A sweep forwards then works each stage out only about log₂(stride) / 2 times.
        """
        return stage % self._stride == 0 or -1 <= stage - wanted < (stage & -stage)

    @cached_property
    def _stride(self) -> int:
        """The least power of two such that every so many layers fit in memory."""
        whole = _layer_bytes(self._breakpoints, self.table.highs.shape[1])
        return 1 << (whole // _CHECKPOINT_BYTES).bit_length()

    @property
    def _breakpoints(self) -> int:
        """Of all the layers together."""
        stages, modes = self.table.highs.shape
        pieces_from = self.table.starts[-1] - self.table.starts[:-1:modes]
        return int((pieces_from - modes * np.arange(stages, 0, -1)).sum())


def solve_rays(reduced: Reduced, impulses: Impulses, limits: Limits) -> RayBackend:
    """Raises `DeclinedError` if the values span too many digits to be kept as layers."""
    last, modes = impulses.pushes.shape
    layer = Layer.of(impulses.waiting[last])
    policies = [
        (np.arange(modes + 1), np.zeros(modes), np.hstack([layer.tops, np.zeros((modes, 3))]))
    ]
    for stage in track(range(last)[::-1], "Solving"):
        chain = reduced.probabilities[stage], reduced.next_modes[stage]
        spare = 2 * len(policies[-1][1])
        waiting = layer.waiting(impulses.waiting[stage], impulses.shrinks[stage], *chain, spare)
        policy = best_policy(
            waiting, impulses.potentials[stage], impulses.pushes[stage], impulses.reaches[stage]
        )
        layer = waiting.following(*policy)
        policies.append(policy)
        _check_growth(limits, stage, last, len(layer.ratios), modes)
    starts, lows, pieces = zip(*reversed(policies), strict=True)
    table = PackedLists(
        np.append(0, np.diff(starts).cumsum()),
        np.concatenate(lows),
        np.full((last + 1, modes), np.inf),
        np.concatenate(pieces),
    )
    if not np.isfinite(table.pieces).all():
        raise DeclinedError
    chain = reduced.probabilities, reduced.next_modes
    return RayBackend(reduced.frames, table, impulses.shrinks, *chain, {0: layer})


def _check_growth(limits: Limits, stage: int, last: int, breakpoints: int, modes: int) -> None:
    """The bytes are those that queries will hold: checkpoints, and the layers near one stage."""
    if last - stage >= _STAGES_TO_FORESEE:
        stage, breakpoints = 0, breakpoints * last // (last - stage)
    layer = _layer_bytes(breakpoints, modes)
    held = min(last * layer // 2, _CHECKPOINT_BYTES) + (last.bit_length() + 2) * layer
    check_size(limits, stage, breakpoints + 1, held)


def _last_layer(table: PackedLists, stage: int) -> Layer:
    return Layer.of(table.pieces[table.starts_of(stage)[1:] - 1, :3])


def _layer_bytes(breakpoints: int, modes: int) -> int:
    return 8 * breakpoints * (modes + 4)
