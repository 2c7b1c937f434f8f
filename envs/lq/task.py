"""A system together with what agents observe of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.envs.lq import routines
from exactgym.envs.lq.layout import View, view_of
from exactgym.envs.lq.machine import LARGEST, UNUSED, Runner
from exactgym.envs.lq.ranges import interval, reach_of
from exactgym.envs.lq.resets import check_feasible, chosen_states
from exactgym.envs.lq.rounding import mended
from exactgym.envs.lq.scales import typical_sizes
from exactgym.envs.lq.system import ACTION_ROUNDING, System
from exactgym.envs.simulation.protocol import BaseTask, Keys
from exactgym.envs.simulation.states import States
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.process import LQProcess

_ROUNDING = 1e-6
"""The observation space's margin, and how far a stage or mode may be from whole. Relative."""
_CLIPPED = {
    "normalized": (
        'Some actions were clipped to [-1, 1]; physical units need action_mode="physical".'
    ),
    "physical": "Some actions were infeasible, and were clipped to feasible ones.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Task(System, BaseTask):
    """A linear-quadratic system, and how it is seen. `BaseTask` describes the members.

    Attributes:
        dtype: Of the observations. States, costs and rewards are float64 in any case.
    """

    dtype: str = "float64"

    kind = "lq"

    @property
    def process(self) -> LQProcess:
        return LQProcess(self.problem)

    @cached_property
    def observation_space(self) -> Box:
        view, states = self.view, self._observed_states()
        features = interval(view.features, np.column_stack([states, np.ones(2)]))
        ends = np.hstack([states / view.scales, features])
        ends = np.clip(
            ends + _ROUNDING * (1 + np.abs(ends)) * [[-1], [1]], -self._limit, self._limit
        )
        low = np.concatenate([[0.0, 0.0], view.modes.min(axis=0), ends[0]])
        high = np.concatenate([[1.0, 1.0], view.modes.max(axis=0), ends[1]])
        kind = np.dtype(self.dtype).type
        return Box(low.astype(kind), high.astype(kind), dtype=kind)

    @cached_property
    def action_space(self) -> Box:
        if self.action_mode == "physical":
            return self._physical_space()
        return Box(-1, 1, (self.problem.n_actions,), np.float32)

    @cached_property
    def cost_scale(self) -> float:
        return float(self.interface.cost_scale or self._trial_sizes[-1])

    @cached_property
    def view(self) -> View:
        given = self.interface.state_scales
        scales = self._trial_sizes[:-1] if given is None else np.asarray(given, dtype=np.float64)
        return view_of(self.problem, self.interface, scales)

    def observe(self, stage: int, modes: Ints, x: Floats) -> Floats:
        stage, modes, x = self._batch(stage, modes, x, last=self.problem.n_stages)
        observations = np.empty((len(modes), *self.observation_space.shape))
        routine = self._routine("observe", lambda: routines.observe(self.problem, self.view))
        is_bounded = routine.run(stage, modes, (x, observations, UNUSED))
        if not (is_bounded and self.fits(observations)):
            raise self.overflow(stage)
        return observations.astype(self.dtype, copy=False)

    def stepper(self, count: int) -> "CompiledStepper":
        problem, view = self.problem, self.view
        # If there is a guard, the step takes the physical actions that it has passed.
        physical = self.action_mode == "physical" or self.bounds.guard is not None
        begin = self._routine("begin", lambda: routines.begin(problem, self.start, view))
        step = self._routine(
            ("step", physical),
            lambda: routines.step(problem, self.action_map, self.physics, view, physical),
        )
        return CompiledStepper(self, begin.runner(count), step.runner(count))

    def fits(self, observations: Floats) -> bool:
        """Whether the `dtype` can hold what a routine has observed."""
        return self.dtype == "float64" or np.abs(observations).max(initial=0) <= self._limit

    def decode(self, observations: Any) -> tuple[Ints, Ints, Floats]:
        problem, view, observations = self.problem, self.view, np.asarray(observations, np.float64)
        first = 2 + view.modes.shape[1]
        columns = observations.T.copy()  # NumPy is slow along short rows.
        times, codes = columns[0], columns[2:first].T
        stages = np.rint((1 - np.clip(times, 0, 1)) * problem.n_stages).astype(np.int64)
        if codes.shape[1] > 1:
            modes = codes.argmax(axis=1)
        else:
            levels = (np.clip(codes.sum(axis=1), -1, 1) + 1) / 2
            modes = np.rint(levels * (problem.n_modes - 1)).astype(np.int64)
        shown = np.vstack([view.clock.T.take(stages, axis=1), view.modes.T.take(modes, axis=1)])
        if (wrong := ~(np.abs(shown - columns[:first]) <= _ROUNDING).all(axis=0)).any():
            raise InputError(
                f"{observations[wrong.argmax()].tolist()} is not an observation of this "
                f"{self.name}: it holds no stage and mode. Has a wrapper changed it?"
            )
        states = columns[first : first + problem.n_states] * view.scales[:, None]
        return stages, modes, np.column_stack(states)

    def leading_entries(self, *, any_horizon: bool = False) -> Floats:
        """The clock and the mode. With `any_horizon` there are two stages: any, and the last."""
        clocks = np.array([[np.nan, 0.0], [np.nan, 1.0]]) if any_horizon else self.view.clock[:-1]
        modes = self.view.modes
        each_stage = np.repeat(clocks[:, None], len(modes), axis=1)
        return np.concatenate([each_stage, np.tile(modes, (len(clocks), 1, 1))], axis=2)

    def telling_entries(self, observations: Floats) -> Floats:
        """A normaliser clips the rare ones: the flag of the last stage, and a mode's code."""
        last, first = self.problem.n_stages, 2 + self.view.modes.shape[1]
        flags, codes = observations[:, 1], observations[:, 2:first]
        np.copyto(flags, np.rint(observations[:, 0] * last) == 1, where=np.isnan(flags))
        if codes.shape[1] > 1:
            lost, left = np.isnan(codes), np.rint(1 - np.nansum(codes, axis=1, keepdims=True))
            is_told = (left == 0) | (lost.sum(axis=1, keepdims=True) == 1)
            np.copyto(codes, left, where=lost & is_told)
        return observations[:, : first + self.problem.n_states]

    def observes_as(self, other: "Task") -> bool:
        return all(map(np.array_equal, self.view, other.view))

    def correction(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> str:
        if self.action_mode == "normalized":
            is_clipped = np.abs(actions).max(initial=0) > 1 + ACTION_ROUNDING
        else:
            is_clipped = self.differ(actions, self.clip(stage, modes, x, actions)).any()
        return _CLIPPED[self.action_mode] if is_clipped else ""

    def as_executed(self, stage: int, modes: Ints, x: Floats, actions: Floats, u: Floats) -> Floats:
        if self.action_mode == "physical":
            return u.copy()
        if self.bounds.guard is None:
            return actions.clip(-1, 1)
        return self.from_physical(stage, modes, x, u)

    def mended(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return mended(self.problem, self.view.scales, stage, modes, x)

    def chosen_states(self, drawn: States, options: Mapping[str, Any], used: Bools) -> States:
        chosen = chosen_states(self, self.view.scales, drawn, options)
        starts = chosen.rows(used)
        for stage, rows in starts.groups():  # This refuses what the observations cannot hold.
            self.observe(stage, starts.modes[rows], starts.x[rows])
        check_feasible(self, self.view.scales, starts)
        return chosen

    @property
    def essence(self) -> tuple[Problem, str, str]:
        return self.problem, self.action_mode, self.dtype

    def in_physical_mode(self) -> Self:
        shared = {name: getattr(self, name) for name in ("view", "observation_space")}
        return self._with(action_mode="physical", action_space=self._physical_space(), **shared)

    def _physical_space(self) -> Box:
        return Box(self.reach.actions[0], self.reach.actions[1], dtype=np.float64)

    def _observed_states(self) -> Floats:
        """[lowest or highest, state]. Physical actions can pass default bounds and lead further.

        Ids that give or solve for their default bounds leave that out: their spaces are frozen.
        """
        interface = self.interface
        is_frozen = interface.action_box is not None or interface.solves_for_box
        if is_frozen or self.action_mode == "normalized":
            return self.reach.states
        unlimited = self.bounds.filled(np.array([-LARGEST, LARGEST]))
        return reach_of(self.problem, self.start, interface, unlimited).states

    @cached_property
    def _limit(self) -> float:
        return min(LARGEST, float(np.finfo(self.dtype).max))

    @cached_property
    def _trial_sizes(self) -> Floats:
        return typical_sizes(self)


class CompiledStepper:
    def __init__(self, task: Task, begin: Runner, step: Runner) -> None:
        self._task, self._begin, self._step = task, begin, step
        self._entries = task.observation_space.shape[0]
        self._is_guarded = task.bounds.guard is not None
        self._is_float64 = task.dtype == "float64"

    def begin(self, keys: Keys, modes: Ints, z: Floats) -> Floats:
        observations = np.empty((len(keys), self._entries))
        self._begin(0, keys, modes, z, (observations, UNUSED, UNUSED))
        return observations.astype(self._task.dtype, copy=False)

    def step(self, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Floats:
        task, observations = self._task, np.empty((len(keys), self._entries))
        if self._is_guarded:
            actions = task.to_physical(stage, modes, z[: task.problem.n_states].T, actions)
        is_bounded = self._step(stage, keys, modes, z, (observations, actions, UNUSED))
        if is_bounded and self._is_float64:
            return observations
        if not (is_bounded and task.fits(observations)):
            raise task.overflow(stage)
        return observations.astype(task.dtype)
