"""Instances of one model as one task, which is seen and acted on as a reference is.

Instance k's mode m becomes the mode k · modes + m, so one compiled step serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints, padded_stack
from exactgym.envs.lq import routines
from exactgym.envs.lq.interface import Interface
from exactgym.envs.lq.layout import ActionMap, Bounds, Linear
from exactgym.envs.lq.ranges import bounds_of
from exactgym.envs.lq.task import CompiledStepper, Task
from exactgym.envs.simulation.states import rows_by_stage
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.process import LQProcess


def shape_of(task: Task) -> dict[str, Any]:
    """What tasks must share to be stacked."""
    problem = task.problem
    names = {"states": problem.state_names, "actions": problem.action_names}
    return names | {"number of decisions": problem.n_stages, "number of modes": problem.n_modes}


def stacked(reference: Task, instances: Sequence[Task]) -> Task:
    """One instance keeps its own problem."""
    problem, count = _stacked_problem([each.problem for each in instances]), len(instances)
    shared = reference.tolerance, reference.action_mode, reference.dtype
    task = _Stacked(reference.name, {}, problem, reference.start, Interface(), *shared)
    limits = [_limits(each, reference.bounds) for each in instances]
    rows = np.concatenate(padded_stack([each.rows for each in limits], "edge"), axis=1)
    missing = np.concatenate([each.missing for each in limits], axis=1)
    guards = [each.guard for each in limits]
    guard: Any = _Guards(guards, reference.problem.n_modes) if any(guards) else None
    return task._with(
        base=reference.unguarded(),
        starts=[each.start for each in instances],
        bounds=Bounds(rows, missing, guard=guard),
        view=reference.view._replace(modes=np.tile(reference.view.modes, (count, 1))),
        observation_space=reference.observation_space,
    )


class _Stacked(Task):
    """An action is mapped as in the reference, and then clipped to what its instance allows."""

    base: Task
    starts: list[Any]

    @cached_property
    def process(self) -> LQProcess:
        if len(self.starts) == 1:
            return LQProcess(self.problem)
        return _MixedProcess(self.problem, _MixedStart(self.starts, self.base.problem.n_modes))

    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        convert = self.clip if self.action_mode == "physical" else self.from_normalized
        return convert(stage, modes, x, actions)

    def from_normalized(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        own = modes % self.base.problem.n_modes
        return self.clip(stage, modes, x, self.base.from_normalized(stage, own, x, actions))

    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        u = self.clip(stage, modes, x, u)
        if self.action_mode == "physical":
            return u
        return self.base.from_physical(stage, modes % self.base.problem.n_modes, x, u)

    def stepper(self, count: int) -> CompiledStepper:
        """Its `begin` draws the first instance's start."""
        problem, view = self.problem, self.view
        begin = self._routine("begin", lambda: routines.begin(problem, self.starts[0], view))
        step = self._routine("step", self._write_step)
        return CompiledStepper(self, begin.runner(count), step.runner(count))

    def _write_step(self) -> routines.Routine:
        problem, count, own = self.problem, len(self.starts), self.base.bounds
        if self.action_mode == "physical" or self.bounds.guard is not None:
            return routines.step(problem, self.action_map, self.physics, self.view, physical=True)
        (table, shared), open_below, rates, passable = self.base.action_map
        table, open_below = np.tile(table, count), np.tile(open_below, count)
        passable = np.tile(passable, count)
        action_map = ActionMap(Linear(table, shared), open_below, rates, passable)
        # Most arguments move no bound, and then there is nothing to clip.
        is_alike = all(
            np.array_equal(mine, np.concatenate([theirs] * count, axis=1))
            for mine, theirs in zip(self.bounds[:2], own[:2], strict=True)
        )
        limits = None if is_alike else self.action_map
        return routines.step(problem, action_map, self.physics, self.view, False, limits)


@dataclass(frozen=True)
class _Guards:
    """Each instance's `Guard`, or None."""

    guards: Sequence[Any]
    n_modes: int

    def nearest(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        instances, own = np.divmod(modes, self.n_modes)
        for instance, rows in rows_by_stage(instances):
            if (guard := self.guards[instance]) is not None:
                u[rows] = guard.nearest(stage, own[rows], x[rows], u[rows])
        return u


@dataclass(frozen=True)
class _MixedStart:
    """Draws an instance, and then its start. That is all that playing needs."""

    starts: Sequence[Any]
    n_modes: int

    @property
    def uniform_count(self) -> int:
        return 1 + max(int(each.uniform_count) for each in self.starts)

    def from_uniforms(self, uniforms: Floats) -> tuple[Ints, Floats]:
        instances = (uniforms[:, 0] * len(self.starts)).astype(np.int64)
        modes, x = np.empty_like(instances), np.empty((len(uniforms), len(self.starts[0].low)))
        for instance, rows in rows_by_stage(instances):
            start = self.starts[instance]
            modes[rows], x[rows] = start.from_uniforms(uniforms[rows, 1 : 1 + start.uniform_count])
        return modes + instances * self.n_modes, x


@dataclass(frozen=True)
class _MixedProcess(LQProcess):
    mixture: Any

    @property
    def start(self) -> Any:
        return self.mixture


def _limits(instance: Task, defaults: Bounds) -> Bounds:
    """The instance's own bounds, and the reference's default ones where it has none."""
    known = bounds_of(instance.problem, instance.start, instance.interface)
    rows = known.rows.copy()
    np.copyto(rows[..., -1], defaults.rows[:, :, :, :1, :, -1], where=known.missing[:, :, :, None])
    return known._replace(rows=rows)


def _stacked_problem(problems: Sequence[Problem]) -> Problem:
    first = problems[0]
    if len(problems) == 1:
        return first
    names = "costs", "inequalities", "equalities", "probabilities", "next_modes", "dynamics"
    arrays = {name: padded_stack([getattr(each, name) for each in problems]) for name in names}
    arrays["next_modes"] += first.n_modes * np.arange(len(problems))[:, None, None, None]
    joined: dict[str, Any] = {name: np.concatenate(it, axis=1) for name, it in arrays.items()}
    return replace(first, **joined, start=None, kinks=_stacked_kinks(problems))


def _stacked_kinks(problems: Sequence[Problem]) -> Kinks | None:
    """The plain terms, and then the squared ones. A term that an instance lacks is zero."""
    if all(each.kinks is None for each in problems):
        return None
    stages, modes, _, width = problems[0].costs.shape
    none = Kinks(np.zeros((stages, modes, 1, 1, width)), np.zeros(1, dtype=bool))
    kinks = [each.kinks or none for each in problems]
    pieces = padded_stack([each.pieces for each in kinks], "edge")
    parts = []
    for is_squared in (False, True):
        terms = [np.flatnonzero(each.squared == is_squared) for each in kinks]
        chosen = [own[:, :, some] for own, some in zip(pieces, terms, strict=True)]
        parts.append(np.concatenate(padded_stack(chosen), axis=1))
    squared = np.repeat([False, True], [part.shape[2] for part in parts])
    return Kinks(np.concatenate(parts, axis=2), squared)
