"""A system together with what agents observe of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq import routines
from exactgym.envs.lq.layout import View, view_of
from exactgym.envs.lq.machine import LARGEST, UNUSED, Routine
from exactgym.envs.lq.ranges import interval, reach_of
from exactgym.envs.lq.scales import typical_sizes
from exactgym.envs.lq.system import System
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem

_ROUNDING = 1e-6
"""The observation space's margin, and how far a stage or mode may be from whole. Relative."""


@dataclass(frozen=True, eq=False, repr=False)
class Task(System):
    """What an environment is, apart from the episode that it is in: a system, and how it is seen.

    Attributes:
        dtype: Of the observations. States, costs and rewards are float64 in any case.
    """

    dtype: str = "float64"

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
        """The reward is minus the cost over this."""
        return float(self.interface.cost_scale or self._trial_sizes[-1])

    @cached_property
    def view(self) -> View:
        given = self.interface.state_scales
        scales = self._trial_sizes[:-1] if given is None else np.asarray(given, dtype=np.float64)
        return view_of(self.problem, self.interface, scales)

    def observe(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The observations [N, entries]. The stage after the last is the end of the episode."""
        stage, modes, x = self._batch(stage, modes, x, last=self.problem.n_stages)
        observations = np.empty((len(modes), *self.observation_space.shape))
        routine = self._routine("observe", lambda: routines.observe(self.problem, self.view))
        is_bounded = routine.run(stage, modes, (x, observations, UNUSED))
        if not (is_bounded and self.fits(observations)):
            raise self.overflow(stage)
        return observations.astype(self.dtype, copy=False)

    def begin_routine(self) -> Routine:
        return self._routine("begin", lambda: routines.begin(self.problem, self.start, self.view))

    def step_routine(self) -> Routine:
        """If there is a guard, it takes the physical actions that the guard has passed."""
        physical = self.action_mode == "physical" or self.bounds.guard is not None
        return self._routine(
            ("step", physical),
            lambda: routines.step(self.problem, self.action_map, self.physics, self.view, physical),
        )

    def fits(self, observations: Floats) -> bool:
        """Whether the `dtype` can hold what a routine has observed."""
        return self.dtype == "float64" or np.abs(observations).max(initial=0) <= self._limit

    def decode(self, observations: Any) -> tuple[Ints, Ints, Floats]:
        """The stages, modes and states that observations [N, entries] stand for."""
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

    @property
    def essence(self) -> tuple[Problem, str, str]:
        """What sub-environments must share to count as one."""
        return self.problem, self.action_mode, self.dtype

    def in_physical_mode(self) -> Self:
        """The same task under the same name and arguments, but taking physical actions."""
        shared = {name: getattr(self, name) for name in ("view", "observation_space")}
        return self._with(action_mode="physical", action_space=self._physical_space(), **shared)

    def _physical_space(self) -> Box:
        return Box(self.reach.actions[0], self.reach.actions[1], dtype=np.float64)

    def _observed_states(self) -> Floats:
        """[lowest or highest, state]. Physical actions can pass the stand-ins, and lead further.

        Ids that give or solve for their stand-ins leave that out, since their spaces are frozen.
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
