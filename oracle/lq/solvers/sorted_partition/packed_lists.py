"""One sorted list of pieces for each stage and mode, packed into flat arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.errors import TooLargeError
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.frames import stored_floats
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class PackedLists:
    """List i = stage·modes + mode has the rows from `starts[i]` to before `starts[i + 1]`.

    `lows` holds each piece's lower edge, and `highs` [stage, mode] each list's upper end.
    """

    starts: Ints
    lows: Floats
    highs: Floats
    pieces: Floats

    @classmethod
    def of(cls, stages: Sequence[Sequence[Piecewise]]) -> Self:
        lists = [function for stage in stages for function in stage]
        return cls(
            np.cumsum([0] + [len(function.pieces) for function in lists]),
            np.concatenate([function.edges[:-1] for function in lists]),
            np.array([function.edges[-1] for function in lists]).reshape(len(stages), -1),
            np.concatenate([function.pieces for function in lists]),
        )

    def starts_of(self, stage: int) -> Ints:
        """Where each mode's list begins at this stage, and where the last one ends."""
        modes = self.highs.shape[1]
        return self.starts[stage * modes : (stage + 1) * modes + 1]

    def function(self, stage: int, mode: int) -> Piecewise:
        rows = slice(*self.starts_of(stage)[mode : mode + 2])
        return Piecewise(np.append(self.lows[rows], self.highs[stage, mode]), self.pieces[rows])

    def at(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        """The row of the piece that holds each ratio, or of the nearest piece."""
        rows = np.empty_like(modes)
        _search(self.starts_of(stage), self.lows, modes, ratios, rows)
        return self.pieces.take(rows, axis=0)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]], width: int) -> Self:
        starts, lists = arrays["starts"], problem.n_stages * problem.n_modes
        if starts.dtype != np.int64 or starts.shape != (lists + 1,):
            raise ValueError(f"starts must hold {lists + 1} integers")
        if starts[0] != 0 or (starts[1:] <= starts[:-1]).any():
            raise ValueError("starts must rise from zero")
        lows = stored_floats(arrays, "lows", (starts[-1],), finite=False)
        highs = stored_floats(arrays, "highs", problem.costs.shape[:2], finite=False)
        uppers = np.append(lows[1:], 0.0)
        uppers[starts[1:] - 1] = highs.ravel()
        if (lows > uppers).any():
            raise ValueError("the pieces are out of order")
        return cls(starts.copy(), lows, highs, stored_floats(arrays, "pieces", (len(lows), width)))


@innermost
def _search(starts: Ints, lows: Floats, modes: Ints, ratios: Floats, rows: Ints) -> None:
    for query in range(len(modes)):
        row = starts[modes[query]]
        count = starts[modes[query] + 1] - row
        while count > 1:
            half = count // 2
            row += half * (lows[row + half] <= ratios[query])
            count -= half
        rows[query] = row


def check_size(limits: Limits, stage: int, regions: int, memory: int) -> None:
    """Raise `TooLargeError` if one partition has too many regions, or all take too many bytes."""
    spend(0)  # Only the clock can end this method: none is quicker.
    if regions > limits.max_regions:
        raise TooLargeError(
            f"the partition has {regions:,} regions at stage {stage}, "
            f"more than max_regions={limits.max_regions:,}"
        )
    if memory > limits.max_memory:
        raise TooLargeError(
            f"the partition at stage {stage} shows that solving takes {memory:,} bytes or more, "
            f"beyond max_memory={limits.max_memory:,}"
        )
