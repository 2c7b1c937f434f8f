"""Impulse problems (see `impulse.py`), solved with breakpoints that all modes share.

A long horizon has far too many pieces to keep, but its policy is small. Only the policy is stored;
a stage's values are worked out again from it when they are asked for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.checkpoints import Checkpoints, held_bytes
from exactgym.oracle.lq.solvers.sorted_partition.envelope import lower_envelope
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError, Frames, stored_floats
from exactgym.oracle.lq.solvers.sorted_partition.impulse import Impulses, can_shrink_by
from exactgym.oracle.lq.solvers.sorted_partition.layers import Layer, RayPolicy
from exactgym.oracle.lq.solvers.sorted_partition.packed_lists import PackedLists, check_size
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.solvers.sorted_partition.queries import SortedBackend
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced
from exactgym.oracle.lq.solvers.sorted_partition.scan import PIECE_WIDTH, best_policy

_STAGES_TO_FORESEE = 32
"""After this many, the breakpoints so far predict those to come."""


@dataclass(frozen=True, eq=False)
class RayBackend(SortedBackend):
    """The policy in `table`, laid out as `Layer.following` says, and what it needs for values."""

    kind: ClassVar[str] = "planar rays"

    shrinks: Floats
    probabilities: Floats
    next_modes: Ints
    _first: Layer | None = None
    """The first stage's layer, which a solve ends with."""

    @property
    def error_bound(self) -> float:
        return 0.0

    @property
    def piece_count(self) -> int:
        stages, modes = self.table.highs.shape
        return (int(self._policy.breakpoints.sum()) + stages) * modes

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
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"_first": None}

    def _quadratics(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        return self._checkpoints.at(stage, modes, np.maximum(ratios, 0.0))

    def function(self, stage: int, mode: int) -> Piecewise:
        lows = np.unique(np.append(self._checkpoints.edges(stage, mode), 0.0))
        modes = np.full(len(lows), mode)
        values = self._checkpoints.at(stage, modes, lows)
        actions = self.table.at(stage, modes, lows)
        pieces = np.column_stack([lows, np.append(lows[1:], np.inf), values.T, actions[:, 3:5]])
        return lower_envelope(pieces, 0.0, np.inf)

    @cached_property
    def _policy(self) -> RayPolicy:
        return RayPolicy(self.table, self.shrinks, self.probabilities, self.next_modes)

    @cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self._policy, self._first)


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
    return RayBackend(reduced.frames, table, impulses.shrinks, *chain, layer)


def _check_growth(limits: Limits, stage: int, last: int, breakpoints: int, modes: int) -> None:
    if last - stage >= _STAGES_TO_FORESEE:
        stage, breakpoints = 0, breakpoints * last // (last - stage)
    check_size(limits, stage, breakpoints + 1, held_bytes(last, breakpoints, modes))
