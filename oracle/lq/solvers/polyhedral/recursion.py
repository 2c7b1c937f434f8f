"""The backward induction: overlay the successors, then minimise one action at a time."""

from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.progress import track
from exactgym.errors import TooLargeError, UnsolvableError
from exactgym.oracle.lq.effort import end_stage
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.domain import Domain
from exactgym.oracle.lq.geometry.feasibility import branches, stage_rows, state_rows
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.method import Limits
from exactgym.oracle.lq.solvers.polyhedral.backend import PolyhedralBackend
from exactgym.oracle.lq.solvers.polyhedral.merge import merged
from exactgym.oracle.lq.solvers.polyhedral.minimise import Shape, minimise
from exactgym.oracle.lq.solvers.polyhedral.overlay import SuccessorTable
from exactgym.oracle.lq.solvers.polyhedral.partition import Partition
from exactgym.oracle.lq.solvers.polyhedral.pieces import Pieces, composed, roots_of
from exactgym.oracle.lq.tolerances import LAST_DIGITS

_WORKING_COPIES = 16
"""Minimising takes about this many times width³ numbers for each cell, at its peak."""
_TELLING_SIZE, _STAGES_AHEAD = 1000, 4
"""From this many regions on, their growth is projected over up to that many stages."""


@dataclass
class _SizeLimits:
    """What a solve may still use."""

    limits: Limits
    bytes_per_cell: int
    stored: int = 0

    def check(self, cells: int) -> None:
        if cells > self.limits.max_regions:
            raise _past(f"max_regions = {self.limits.max_regions:,}")
        if self.stored + cells * self.bytes_per_cell > self.limits.max_memory:
            raise _past(f"max_memory = {self.limits.max_memory:,} bytes")

    def check_growth(self, sizes: list[int], stages_left: int) -> None:
        """Refuse now if even half the size that the last stages point to would be refused."""
        if len(sizes) > 2 and sizes[-1] >= _TELLING_SIZE:
            growth = min(sizes[-1] / sizes[-2], sizes[-2] / sizes[-3])
            self.check(int(sizes[-1] * growth ** min(stages_left, _STAGES_AHEAD) / 2))


def _past(limit: str) -> TooLargeError:
    return TooLargeError(
        f"it would pass {limit}. Use fewer periods, modes or actions, or raise the limit."
    )


def solve_polyhedral(problem: Problem, limits: Limits) -> PolyhedralBackend:
    """Partition the states of every stage and mode.

    Along each action the cost-to-go must be convex on every cell, with no second local minimum.
    This is checked as the recursion goes; no cost needs to be convex by itself.
    """
    budget = _SizeLimits(limits, 8 * _WORKING_COPIES * problem.costs.shape[-1] ** 3)
    partitions: list[list[Partition]] = []
    # In a convex problem a concave kink can only be rounding, so none is looked for.
    shape, worst = Shape.SMOOTH, Shape.KINKED if _is_convex(problem) else Shape.SUSPECT
    for stage in track(range(problem.n_stages - 1, -1, -1), "partitioning"):
        later = SuccessorTable(partitions[-1], budget.check) if partitions else None
        sizes = [max(1, *(len(p.pieces) for p in by_mode)) for by_mode in partitions[-3:]]
        partitions.append([])
        for mode in range(problem.n_modes):
            try:
                budget.check_growth(sizes, stage + 1)
                partition, shape = _partition(problem, stage, mode, later, shape, worst, budget)
            except UnsolvableError as error:
                raise UnsolvableError(
                    f"at stage {stage} in mode {mode} {error}, so no optimum can be guaranteed. "
                    "Add a convex cost on the action, constrain the states to where it has one, or "
                    "choose parameters that keep it convex throughout."
                ) from None
            except TooLargeError as error:
                raise TooLargeError(
                    f"the partition at stage {stage} in mode {mode} is too large: {error}"
                ) from None
            partitions[-1].append(partition)
            budget.stored += partition.pieces.nbytes
        end_stage(stage)
    return PolyhedralBackend(partitions[::-1])


def _is_convex(problem: Problem) -> bool:
    """Whether every cost is convex in the state and action together. Every value then is, too."""
    curvatures = np.linalg.eigvalsh(problem.costs[..., :-1, :-1])
    return bool((curvatures[..., 0] >= -LAST_DIGITS * curvatures[..., -1]).all())


def _partition(
    problem: Problem,
    stage: int,
    mode: int,
    later: SuccessorTable | None,
    shape: Shape,
    worst: Shape,
    budget: _SizeLimits,
) -> tuple[Partition, Shape]:
    m, p = problem.n_states, problem.n_actions
    inherited = None if later is None else [partition.constraints for partition in later.partitions]
    domain = Domain.of(stage_rows(problem, stage, mode, inherited), m)
    if domain is None:
        shapes = (0, 1, m + 1), (0, 2, m + 1, m + 1), (0, p, m + 1)
        return Partition(Pieces(*map(np.zeros, shapes)), state_rows(None, m)), shape

    free = domain.substitution
    cost = composed(roots_of(problem.costs[stage, mode]), free)
    pieces = Pieces(domain.rows[None], cost[None], free[None, m:-1])
    if later is not None:
        for step, chances in by_step(problem, stage, mode):
            pieces = later.added_to(pieces, chances, cones.product(step, free))
    for variable in reversed(range(m, m + p)):
        if domain.is_free(variable):
            pieces, shape = minimise(pieces, domain, variable, min(shape, worst))
            pieces, domain = merged(pieces), domain.without(variable)
            budget.check(len(pieces))
    return Partition(pieces.of_states(m), domain.of_states(m).constraints), shape


def by_step(problem: Problem, stage: int, mode: int) -> list[tuple[Floats, dict[int, float]]]:
    """Each distinct map to the next state, with the chance of it and each next mode."""
    groups: dict[bytes, tuple[Floats, dict[int, float]]] = {}
    for chance, to, step in branches(problem, stage, mode):
        _, chances = groups.setdefault(step.tobytes(), (step, {}))
        chances[to] = chances.get(to, 0.0) + chance
    return list(groups.values())
