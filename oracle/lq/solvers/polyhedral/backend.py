"""Answering queries from the partitions of all stages and modes, and storing them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.backend import Region
from exactgym.oracle.lq.solvers.polyhedral.partition import Partition
from exactgym.oracle.lq.solvers.polyhedral.pieces import Pieces


@dataclass(frozen=True, eq=False)
class PolyhedralBackend:
    """A `Partition` for each [stage][mode]."""

    partitions: list[list[Partition]]

    kind: ClassVar[str] = "polyhedral"

    @property
    def error_bound(self) -> float:
        return 0.0

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._by_mode(Partition.values, stage, modes, x)

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._by_mode(Partition.actions, stage, modes, x)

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
        sizes, rest = arrays["sizes"], np.require(arrays["numbers"], np.float64, ["C", "W"])
        if sizes.shape != (problem.n_stages, problem.n_modes, 3) or (sizes < 0).any():
            raise ValueError("the partitions' sizes do not fit the problem")
        if (sizes[..., 1] == 0).any():
            raise ValueError("every cell has at least one row")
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

    def _by_mode(
        self, query: Callable[[Partition, Floats], Floats], stage: int, modes: Ints, x: Floats
    ) -> Floats:
        partitions, present = self.partitions[stage], np.flatnonzero(np.bincount(modes))
        if len(present) == 1:
            return query(partitions[present[0]], x)
        results = np.empty((len(x), *query(partitions[0], x[:0]).shape[1:]))
        for mode in present:
            rows = np.flatnonzero(modes == mode)
            results[rows] = query(partitions[mode], x.take(rows, axis=0))
        return results
