"""Backward induction with one sorted list of pieces for each stage and mode."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.sorted_partition.coarsen import coarsen
from exactgym.oracle.lq.solvers.sorted_partition.frames import Frames, stored_floats
from exactgym.oracle.lq.solvers.sorted_partition.minimise import minimise
from exactgym.oracle.lq.solvers.sorted_partition.packed_lists import PackedLists, check_size
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.solvers.sorted_partition.queries import SortedBackend
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced
from exactgym.oracle.lq.solvers.sorted_partition.stiffness import check_curvatures

_STORED_BYTES = 2 * 48
"""For each piece: six numbers, held twice while the table is packed."""
_WORKING_BYTES = 200
"""For each piece that enters an expectation."""


@dataclass(frozen=True, eq=False)
class ListBackend(SortedBackend):
    """Every piece of every stage and mode, in one table."""

    kind: ClassVar[str] = "planar lists"

    error_bound: float

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        bound = {"error_bound": np.array([self.error_bound])}
        return self.frames.to_arrays() | self.table.to_arrays() | bound

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        bound = float(stored_floats(arrays, "error_bound", (1,))[0])
        if bound < 0:
            raise ValueError("error_bound is negative")
        return cls(
            Frames.from_arrays(problem, arrays), PackedLists.from_arrays(problem, arrays, 5), bound
        )

    def _quadratics(self, stage: int, modes: Ints, ratios: Floats) -> Floats:
        return self.table.at(stage, modes, ratios).T[:3]

    def function(self, stage: int, mode: int) -> Piecewise:
        return self.table.function(stage, mode)


def solve_lists(reduced: Reduced, limits: Limits, allowance: float = 0.0) -> ListBackend:
    """Solve exactly, or, for slabs, with an error of at most `allowance` in any value.

    Each stage may spend an even share of what is left of the allowance on coarsening its
    continuation. Minimising and averaging do not enlarge an error, so the stages' errors add up.
    """
    stages, modes = reduced.costs.shape[:2]
    solved: list[list[Piecewise]] = []
    spent, stored = 0.0, 0
    for stage in track(range(stages)[::-1], "Solving"):
        share = (allowance - spent) / (stage + 1)
        functions, errors = [], [0.0]
        for mode in range(modes):
            later = Piecewise.zero()
            if solved:
                later = _continuation(reduced, stage, mode, solved[-1], limits, stored)
            if share > 0:
                later, error = coarsen(later, share)
                errors.append(error)
            place = stage, mode
            function = minimise(
                reduced.costs[place], reduced.constraints[place], reduced.moves[place], later
            )
            check_curvatures(function.pieces[:, 2], reduced.steepest[place])
            stored += _STORED_BYTES * len(function.pieces)
            check_size(limits, stage, len(function.pieces), stored)
            functions.append(function)
        # Partitions seldom shrink, so it is better to refuse now than after filling the memory.
        to_come = stage * _STORED_BYTES * sum(len(function.pieces) for function in functions)
        check_size(limits, stage, 0, stored + to_come)
        spent += max(errors)
        solved.append(functions)
    return ListBackend(reduced.frames, PackedLists.of(solved[::-1]), spent)


def _continuation(
    reduced: Reduced, stage: int, mode: int, following: list[Piecewise], limits: Limits, stored: int
) -> Piecewise:
    """The expected next value, as a function of the point (p, q) that the action leads to."""
    live = reduced.probabilities[stage, mode] > 0
    functions = [following[next_mode] for next_mode in reduced.next_modes[stage, mode, live]]
    working = _WORKING_BYTES * sum(len(function.pieces) for function in functions)
    check_size(limits, stage, 0, stored + working)
    later = reduced.expected(stage, mode, following)
    p, q = reduced.moves[stage, mode, :, 2]
    check_curvatures(later.pieces @ (p * p, p * q, q * q), reduced.steepest[stage, mode])
    return later
