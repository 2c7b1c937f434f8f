"""The cuts of all stages, and the value and policy that they give."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym._support.threads import in_threads
from exactgym.oracle.lq.effort import check_time
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.cuts.active_set import solve_states
from exactgym.oracle.lq.solvers.cuts.convexity import convex_costs
from exactgym.oracle.lq.solvers.cuts.layout import (
    FINEST,
    constraints_of,
    fineness_of,
    programs_of,
    steepest_from,
    with_cost,
    with_finer_unit,
)
from exactgym.oracle.lq.solvers.cuts.neighbours import chain
from exactgym.oracle.lq.solvers.cuts.pool import append, upper_envelope
from exactgym.oracle.lq.solvers.cuts.successors import Branching, read_axes
from exactgym.oracle.lq.solvers.cuts.tables import (
    FAILED,
    RUNAWAY,
    Programs,
    Solved,
    new_basis,
    room_for_heights,
    with_cuts,
)
from exactgym.oracle.lq.tolerances import CUT_FINEST, CUT_PRIMAL

STEPS_A_VARIABLE = 40
"""One attempt at a stage program may take this many steps for each entry of z."""
_LEAST_SLICE, _LONGEST_SLICE, _SLICES = 300_000, 50_000_000, 8
"""A batch is cut into slices by its size alone, so that the number of cores changes nothing. A
slice has enough work to be worth a thread, and little enough to hear Ctrl-C."""
_CALL = 60_000
"""The work of handing a batch to the kernel."""
_PROBING = 1e-4
"""The `fineness` at which a slope counts from 1e-13 of the largest on."""


class CutModel:
    """A lower model of every stage's expected later cost. Values here leave out x'Px.

    Attributes:
        quadratics: P, by [stage, mode].
        walls: At [stage][mode], rows in (x, 1) that every feasible state meets.
        has_cuts: [stage, mode]: whether θ has a true lower bound yet.
        work: About the nanoseconds of one core spent so far, as counted and not as timed.
    """

    def __init__(
        self, problem: Problem, walls: list[list[Floats]] | None = None, *, is_finest: bool = False
    ) -> None:
        stages, modes = problem.n_stages, problem.n_modes
        if is_finest:
            self.fineness = FINEST
        self.problem, self.work = problem, 0
        self.quadratics, self._costs = convex_costs(problem)
        self.walls = walls or [[np.zeros((0, problem.n_states + 1))] * modes] * (stages + 1)
        self.has_cuts = np.zeros((stages, modes), dtype=bool)
        self.has_cuts[-1] = True
        self.successors = _successors_by_stage(problem)
        self.programs = [self._laid_out(stage) for stage in range(stages)]
        self._owns_cuts = np.zeros(stages, dtype=bool)

    def copy(self) -> CutModel:
        """One that later changes to either leave alone. Cuts are copied when they are added to."""
        other = copy.copy(self)
        other.has_cuts, other.walls = self.has_cuts.copy(), list(self.walls)
        other.programs = [each._replace(is_used=each.is_used.copy()) for each in self.programs]
        other._owns_cuts = np.zeros_like(self._owns_cuts)
        return other

    @property
    def is_line(self) -> bool:
        """Whether the state after every decision has a single coordinate."""
        return all(each.after.shape[1] == 1 for each in self.successors)

    @property
    def is_boxed(self) -> bool:
        """Whether every action has both its bounds within `FAR`."""
        actions = slice(self.problem.n_states, -2)
        return all(np.isfinite(each.high - each.low)[:, actions].all() for each in self.programs)

    @cached_property
    def fineness(self) -> float:
        return fineness_of(self.problem)

    @cached_property
    def axes(self) -> list[Floats]:
        """By stage, all of the state after the decision that the later cost depends on."""
        read = read_axes(self.problem)
        distinct = {each: each.axes(read) for each in set(self.successors)}
        return [distinct[each] for each in self.successors]

    @cached_property
    def steepest(self) -> Floats:
        """By stage, the largest slope or curvature of any cost from there on."""
        return steepest_from(self._costs)

    @property
    def nbytes(self) -> int:
        return sum(programs.cuts.nbytes + programs.screen.nbytes for programs in self.programs)

    def solve(self, stage: int, modes: Ints, x: Floats, is_ordered: bool = False) -> Solved:
        """Solve the stage's program at each state. If `is_ordered`, each is like the one before."""
        programs = self.programs[stage]
        # Successors of one decision come together, and may share what the action cannot move.
        is_ordered |= programs.n_moved < programs.moves.shape[1]
        return self._solve(programs, modes, x, is_ordered, is_chained=True)

    def overlooks_slope(self, stage: int, modes: Ints, x: Floats) -> bool:
        """Whether a slope that the tolerances take for rounding is real, and leads far away."""
        programs = self.programs[stage]
        finer = self._solve(programs._replace(fineness=_PROBING), modes, x, is_chained=True)
        away = (finer.status == RUNAWAY) & np.isinf(finer.values)
        return bool(away.any() and np.isfinite(self.solve(stage, modes, x).values[away]).any())

    def solve_crowd(self, stage: int, modes: Ints, x: Floats) -> Solved:
        """As `solve`, for the many states of a query, which are often equal or near each other."""
        return self._solve(self.programs[stage], modes, x, is_chained=True)

    def decide(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, NDArray[np.int8]]:
        """The policy's actions, each a function of its own state alone, and how the solves ended.

        Where the program cannot be solved, the action is the feasible one nearest zero. So it is
        where only a slope too small to count leads it away, as late under a discount.
        """
        programs = self.programs[stage]
        solved = self._solve(programs, modes, x, is_chained=False)
        if self.fineness < 1 and (failed := solved.status == FAILED).any():
            again = self._solve(
                with_finer_unit(programs), modes[failed], x[failed], is_chained=False
            )
            solved.actions[failed], solved.status[failed] = again.actions, again.status
            solved.values[failed] = again.values
        is_adrift = (solved.status == RUNAWAY) & np.isfinite(solved.values)
        if (failed := (solved.status == FAILED) | is_adrift).any():
            again = self._solve(
                with_cost(programs, 1.0), modes[failed], x[failed], is_chained=False
            )
            solved.actions[failed], solved.status[failed] = again.actions, again.status
        return solved.actions, solved.status

    def furthest(self, stage: int, modes: Ints, x: Floats, sign: float) -> Solved:
        """The actions that take the first coordinate of the state as far up or down as it goes."""
        programs = self.programs[stage]
        slopes = -sign * programs.moves[:, 0] * self.successors[stage].turns[:, :1, 0]
        return self._solve(with_cost(programs, 0.0, slopes), modes, x, is_chained=True)

    def add_cuts(self, stage: int, modes: Ints, cuts: Floats, points: Floats) -> None:
        """Add cuts [mode, N, (after, 1)] where they raise the model at their points [N, after].

        A cut whose constant is -inf is none.
        """
        counts = np.where(self.has_cuts[stage], self.programs[stage].n_cuts, 0)
        is_line, turns = points.shape[1] == 1, self.successors[stage].turns
        programs = self._with_room(stage, int(counts[modes].max()) + len(points), is_line)
        table, screen, is_used = programs.cuts, programs.screen, programs.is_used
        gain = max(CUT_PRIMAL * programs.fineness, CUT_FINEST)
        for mode, new in zip(modes, cuts, strict=True):
            if is_line:
                lines = np.concatenate([table[mode, : counts[mode]], new])
                order = np.argsort(lines[:, 0], kind="stable")
                counts[mode] = upper_envelope(lines, order, table[mode], gain)
            else:
                turned = with_constant(np.einsum("ij,nj->ni", turns[mode], points))
                new[:, :-1] = np.einsum("ij,nj->ni", turns[mode], new[:, :-1])
                known = table[mode], screen[mode], counts[mode], is_used[mode]
                counts[mode] = append(*known, new, turned, *room_for_heights(programs), gain)
        self.work += _CALL + len(modes) * (_CALL // 4 + len(points) * (50 + screen[0].size // 12))
        self.has_cuts[stage] = counts > 0
        self.programs[stage] = programs._replace(n_cuts=np.maximum(counts, 1))

    def _with_room(self, stage: int, needed: int, is_line: bool) -> Programs:
        """Programs that can take so many cuts, and leave those of every copy as they are."""
        programs = self.programs[stage]
        if self._owns_cuts[stage] and needed <= programs.cuts.shape[1]:
            return programs
        # Only cuts that go behind all others are hidden from a copy.
        self._owns_cuts[stage] = will_own = not is_line and self.has_cuts[stage].all()
        used = int(programs.n_cuts.max())
        room = max(needed, used) + will_own * used // 8
        cuts = np.zeros((len(programs.cuts), room, programs.cuts.shape[2]))
        is_used = np.zeros(cuts.shape[:2], dtype=np.bool_)
        cuts[:, :used], is_used[:, :used] = programs.cuts[:, :used], programs.is_used[:, :used]
        self.work += cuts.size
        return with_cuts(programs, cuts, programs.n_cuts, is_used)

    def keep_cuts(self, stage: int, kept: Bools) -> None:
        """Drop all cuts but those marked in `kept` [mode, cut], and forget which were used."""
        programs = self.programs[stage]
        kept = kept & (np.arange(kept.shape[1]) < programs.n_cuts[:, None])
        kept[~kept.any(axis=1), 0] = True
        counts = kept.sum(axis=1)
        order = np.argsort(~kept, axis=1, kind="stable")[:, : counts.max()]
        cuts = programs.cuts[np.arange(len(order))[:, None], order]
        self.programs[stage] = with_cuts(programs, cuts, counts, np.zeros(order.shape, np.bool_))
        self._owns_cuts[stage] = False

    def restore(self, stage: int, turns: Floats, tables: list[Floats]) -> None:
        """Set a stage's cuts to each mode's table [coordinate or constant, cut], on these axes."""
        if not np.array_equal(turns, self.successors[stage].turns):
            self.successors[stage] = replace(self.successors[stage], turns=turns)
            self.programs[stage] = self._laid_out(stage)
        counts = np.array([table.shape[1] for table in tables])
        self.has_cuts[stage], counts = counts > 0, np.maximum(counts, 1)
        cuts = np.zeros((len(tables), counts.max(), len(tables[0])))
        for place, table in zip(cuts, tables, strict=True):
            place[: table.shape[1]] = table.T
        is_used = np.ones(cuts.shape[:2], dtype=np.bool_)
        self.programs[stage] = with_cuts(self.programs[stage], cuts, counts, is_used)

    def add_walls(self, stage: int, modes: Ints, walls: Floats) -> None:
        """Keep the stage before this one from leading beyond these rows in (x, 1)."""
        by_mode = list(self.walls[stage])
        walls = walls / np.abs(walls).max(axis=1, keepdims=True)
        for mode in np.unique(modes):
            rows = np.vstack([by_mode[mode], walls[modes == mode]])
            by_mode[mode] = rows[np.sort(np.unique(rows.round(13), axis=0, return_index=True)[1])]
        self.walls[stage] = by_mode
        old, new = self.programs[stage - 1], self._laid_out(stage - 1)
        self.work += 10 * _CALL * self.problem.n_modes
        self.programs[stage - 1] = new._replace(
            cuts=old.cuts, screen=old.screen, n_cuts=old.n_cuts, is_used=old.is_used
        )

    def quadratic_part(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """x'Px, which the values here lack."""
        parts = np.zeros(len(x))
        for mode in np.flatnonzero(self.quadratics[stage].any(axis=(1, 2))):
            parts[modes == mode] = _quadratic_form(self.quadratics[stage, mode], x[modes == mode])
        return parts

    def cost(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The convex cost of these decisions, or a little more.

        Beside a huge penalty even rounding is worth money. So what a decision breaks a constraint
        by, and what its next state may be off by, are charged at the steepest cost.
        """
        programs, z = self.programs[stage], with_constant(x, u, np.zeros((len(x), 1)))
        costs = np.einsum("ni,ni->n", programs.linear[modes], z)
        for mode in np.flatnonzero(programs.is_quadratic.any(axis=1)):
            costs[modes == mode] += _quadratic_form(programs.hessian[mode], z[modes == mode]) / 2
        misses = CUT_FINEST * np.abs(z).max(axis=1)
        for mode in np.unique(modes):
            rows = programs.rows[mode, : programs.n_rows[mode]]
            misses[modes == mode] += np.einsum("ri,ni->nr", rows, z[modes == mode]).clip(0).sum(1)
        return costs + self.steepest[stage] * misses

    def after(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The states after these decisions."""
        maps, n = self.successors[stage].after[modes], x.shape[1]
        from_x = np.einsum("nij,nj->ni", maps[..., :n], x)
        return from_x + np.einsum("nij,nj->ni", maps[..., n:-1], u) + maps[..., -1]

    def _solve(
        self,
        programs: Programs,
        modes: Ints,
        x: Floats,
        is_ordered: bool = False,
        *,
        is_chained: bool,
    ) -> Solved:
        check_time("adding cuts", self.problem.n_stages)
        modes, x = np.require(modes, np.int64, ["C", "W"]), np.require(x, np.float64, ["C", "W"])
        (count, states), width = x.shape, programs.linear.shape[1]
        order = np.argsort(modes, kind="stable") if is_ordered else chain(modes, x)
        out, steps = (
            Solved.empty(count, states, self.problem.n_actions),
            int(STEPS_A_VARIABLE * width),
        )
        guess = count * (150 * width + programs.screen[0].size // 5)
        pairs = math.isqrt(guess // _LEAST_SLICE // 2)  # More slices even out the threads' loads.
        slices = max(min(2 * pairs, _SLICES), guess // _LONGEST_SLICE, 1)

        def solve_slice(part: int) -> int:
            some = order[count * part // slices : count * (part + 1) // slices]
            return solve_states(
                programs, modes, x, some, is_chained, steps, new_basis(programs), out
            )

        self.work += (
            _CALL
            + (100 if is_ordered else 300) * count
            + sum(in_threads(solve_slice, range(slices)))
        )
        return out

    def _laid_out(self, stage: int) -> Programs:
        check_time("preparing cuts", self.problem.n_stages)
        constraints = constraints_of(self.problem, stage, self.walls[stage + 1])
        programs = programs_of(
            self._costs[stage], self.successors[stage], constraints, self.steepest[stage]
        )
        return programs._replace(fineness=self.fineness)


def _quadratic_form(matrix: Floats, x: Floats) -> Floats:
    """Without BLAS, whose rounding may depend on the number of threads."""
    return np.einsum("ni,ni->n", np.einsum("ij,nj->ni", matrix, x), x)


def _successors_by_stage(problem: Problem) -> list[Branching]:
    by_stage: list[Branching] = []
    parts = problem.dynamics, problem.probabilities, problem.next_modes
    for stage in range(problem.n_stages):
        check_time("preparing cuts", problem.n_stages)
        is_alike = stage > 0 and all(np.array_equal(p[stage], p[stage - 1]) for p in parts)
        by_stage.append(by_stage[-1] if is_alike else Branching.of(problem, stage))
    return by_stage
