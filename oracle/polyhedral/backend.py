"""Answering queries from the partitions of all stages and modes, and storing them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym.oracle.arrays import Floats, Ints
from exactgym.oracle.backend import Region
from exactgym.oracle.errors import UnsolvableError
from exactgym.oracle.polyhedral.partition import Partition
from exactgym.oracle.polyhedral.pieces import Pieces
from exactgym.oracle.problem import Problem


@dataclass(frozen=True, eq=False)
class PolyhedralBackend:
    """A `Partition` for each [stage][mode]."""

    partitions: list[list[Partition]]

    kind: ClassVar[str] = "polyhedral"
    method: ClassVar[str] = "partition"

    @property
    def error_bound(self) -> float:
        return 0.0

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._evaluate(stage, modes, x)[0]

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._evaluate(stage, modes, x)[1]

    def regions(self, stage: int, mode: int) -> list[Region]:
        partition = self.partitions[stage][mode]
        pieces, rows = partition.pieces, partition.constraints
        equalities = rows[(rows[:, None] == -rows).all(axis=2).any(axis=1)]
        return [
            Region(np.vstack([cell[cell[:, :-1].any(axis=1)], equalities]), policy, value)
            for cell, policy, value in zip(
                pieces.cells, pieces.policies, pieces.matrices, strict=True
            )
        ]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """`sizes` [stage, mode] holds the counts of cells, of rows a cell, and of constraints.
        `numbers` holds each partition's cells, roots, policies and constraints, end to end."""
        sizes = [
            [(*p.pieces.cells.shape[:2], len(p.constraints)) for p in by_mode]
            for by_mode in self.partitions
        ]
        parts = [
            part.ravel()
            for by_mode in self.partitions
            for p in by_mode
            for part in (p.pieces.cells, p.pieces.roots, p.pieces.policies, p.constraints)
        ]
        return {"sizes": np.array(sizes), "numbers": np.concatenate(parts)}

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        sizes, rest = arrays["sizes"], np.require(arrays["numbers"], np.float64, "CW")
        if sizes.shape != (problem.n_stages, problem.n_modes, 3) or (sizes < 0).any():
            raise ValueError("the partitions' sizes do not fit the problem")
        if rest.ndim != 1 or not np.isfinite(rest).all():
            raise ValueError("the partitions' numbers are not a list of finite numbers")

        def take(*shape: int) -> Floats:
            nonlocal rest
            part, rest = np.split(rest, [np.prod(shape)])
            return part.reshape(shape)

        n = problem.n_states + 1

        def partition(cells: int, rows: int, constraints: int) -> Partition:
            parts = take(cells, rows, n), take(cells, 2, n, n), take(cells, problem.n_actions, n)
            return Partition(Pieces(*parts), take(constraints, n))

        return cls([[partition(*size) for size in by_mode] for by_mode in sizes])

    def _evaluate(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Floats]:
        partitions = self.partitions[stage]
        if len(modes) and modes.min() == modes.max():
            values, actions = partitions[modes[0]].evaluate(x)
        else:
            values = np.empty(len(x))
            actions = np.empty((len(x), partitions[0].pieces.policies.shape[1]))
            for mode in np.flatnonzero(np.bincount(modes)):
                rows = np.flatnonzero(modes == mode)
                values[rows], actions[rows] = partitions[mode].evaluate(x[rows])
        if np.isnan(values).any():
            raise UnsolvableError(
                f"at stage {stage} in mode {modes[np.isnan(values)][0]} rounding left a feasible "
                'state outside every region, so its value is not known. Solve with method="tree".'
            )
        return values, actions
