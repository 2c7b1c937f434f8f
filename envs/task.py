"""A problem together with how agents see and steer it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from gymnasium.spaces import Box

from exactgym.envs import kernels
from exactgym.envs.interface import Interface
from exactgym.envs.kernels import HIGH, LARGEST, LOW, NAIVE, SPARE, Physics, Steering, View
from exactgym.envs.ranges import Reach, bounds_of, interval, reach_of
from exactgym.envs.tables import Bounds, physics_of, steering_of, view_of
from exactgym.envs.trial import typical_sizes
from exactgym.oracle.arrays import Floats, Ints, as_integer
from exactgym.oracle.errors import InputError, TooLargeError
from exactgym.oracle.problem import Problem
from exactgym.oracle.start import Start

ActionMode: TypeAlias = Literal["normalized", "physical"]

_ROUNDING = 1e-6
"""The observation space's margin, and how far a stage or mode may be from whole. Relative."""


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """What an environment is, apart from the episode that it is in.

    The methods take a batch at one stage: modes [N], states x [N, states], actions [N, actions].

    Attributes:
        name: The id, without the namespace.
        arguments: The keyword arguments that make this task again.
        tolerance: The relative error that a solve accepts by default; None asks for exactness.
    """

    name: str
    arguments: dict[str, Any]
    problem: Problem
    start: Start
    interface: Interface
    tolerance: float | None
    action_mode: ActionMode

    @cached_property
    def observation_space(self) -> Box:
        view, states = self.view, self.reach.states
        features = interval(view.features, np.column_stack([states, np.ones(2)]))
        ends = np.hstack([states / view.scales, features])
        ends = np.clip(ends + _ROUNDING * (1 + np.abs(ends)) * [[-1], [1]], -LARGEST, LARGEST)
        low = np.concatenate([[0.0, 0.0], view.modes.min(axis=0), ends[0]])
        high = np.concatenate([[1.0, 1.0], view.modes.max(axis=0), ends[1]])
        return Box(low, high, dtype=np.float64)

    @cached_property
    def action_space(self) -> Box:
        if self.action_mode == "physical":
            return Box(self.reach.actions[0], self.reach.actions[1], dtype=np.float64)
        return Box(-1, 1, (self.problem.n_actions,), np.float32)

    @cached_property
    def cost_scale(self) -> float:
        """The reward is minus the cost over this."""
        return float(self.interface.cost_scale or self._trial_sizes[-1])

    @cached_property
    def bounds(self) -> Bounds:
        return bounds_of(self.problem, self.start, self.interface, self.tolerance)

    @cached_property
    def reach(self) -> Reach:
        return reach_of(self.problem, self.start, self.interface, self.bounds)

    @cached_property
    def steering(self) -> Steering:
        return steering_of(self.problem, self.interface, self.bounds)

    @cached_property
    def physics(self) -> Physics:
        return physics_of(self.problem)

    @cached_property
    def view(self) -> View:
        given = self.interface.state_scales
        scales = self._trial_sizes[:-1] if given is None else np.asarray(given, dtype=np.float64)
        return view_of(self.problem, self.interface, scales)

    def observe(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The observations [N, entries]. The stage after the last is the end of the episode."""
        stage, modes, z = self._batch(stage, modes, x, last=self.problem.n_stages)
        observations = np.empty((len(modes), *self.observation_space.shape))
        if not kernels.observe(self.view, stage, modes, z, observations):
            raise self.overflow(stage)
        return observations

    def decode(self, observations: Floats) -> tuple[Ints, Ints, Floats]:
        """The stages, modes and states that observations [N, entries] stand for."""
        problem, view = self.problem, self.view
        first = 2 + view.modes.shape[1]
        times, codes = observations[:, 0], observations[:, 2:first]
        stages = np.rint((1 - np.clip(times, 0, 1)) * problem.n_stages).astype(np.int64)
        if codes.shape[1] > 1:
            modes = codes.argmax(axis=1)
        else:
            levels = (np.clip(codes.sum(axis=1), -1, 1) + 1) / 2
            modes = np.rint(levels * (problem.n_modes - 1)).astype(np.int64)
        errors = np.hstack([view.clock[stages], view.modes[modes]]) - observations[:, :first]
        if (wrong := ~(np.abs(errors) <= _ROUNDING).all(axis=1)).any():
            raise InputError(
                f"{observations[wrong.argmax()].tolist()} is not an observation of this "
                f"{self.name}: it holds no stage and mode. Has a wrapper changed it?"
            )
        return stages, modes, observations[:, first : first + problem.n_states] * view.scales

    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """What the environment executes when it is given these actions."""
        return self._steer(stage, modes, x, actions, self.action_mode == "physical")

    def from_normalized(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """The physical actions that actions in [-1, 1] stand for, whatever the action mode."""
        return self._steer(stage, modes, x, actions, physical=False)

    def naive(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The physical actions of the naive rule."""
        return self.from_normalized(stage, modes, x, np.zeros((len(x), self.problem.n_actions)))

    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The actions that make the environment execute `u`, or the nearest that it allows."""
        executed = self.clip(stage, modes, x, u)
        if self.action_mode == "physical":
            return executed
        low, high, naive = self.action_range(stage, modes, x, executed)
        above = executed > naive
        room = np.where(above, high - naive, naive - low)
        shares = np.abs(executed - naive) / np.where(room > 0, room, 1.0)
        rates = np.where(above, *self.steering.rates[stage].T[::-1])
        sizes = np.log1p(shares * np.expm1(rates)) / rates
        return np.where(above, 1, -1) * np.where(shares < 1, np.minimum(sizes, 1), 1) + 0.0

    def clip(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """Physical actions, each moved in its turn into the range that the environment allows."""
        return self._steer(stage, modes, x, u, physical=True)

    def action_range(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """[3, N, actions]: each action's lowest, highest and naive value, given `u` before it."""
        stage, modes, z = self._batch(stage, modes, x, u)
        ranges = np.empty((3, len(modes), self.problem.n_actions))
        for action in range(self.problem.n_actions):
            kernels.span(self.steering, stage, action, modes, z)
            ranges[..., action] = z[[LOW, HIGH, NAIVE]]
        return ranges

    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """The costs, next modes and next states, where `uniforms` [N] in [0, 1) decide chance."""
        stage, modes, z = self._batch(stage, modes, x, u)
        costs, following = np.empty(len(modes)), np.empty((self.problem.n_states, len(modes)))
        uniforms = np.array(np.broadcast_to(uniforms, len(modes)), dtype=np.float64)
        kernels.advance(self.physics, stage, modes, z, uniforms, costs, following)
        if not (np.isfinite(costs).all() and np.isfinite(following).all()):
            raise self.overflow(stage)
        return costs, modes, following.T.copy()

    def blank(self, count: int) -> Floats:
        """The kernels' `z` for `count` episodes."""
        z = np.zeros((self.problem.n_states + self.problem.n_actions + 1 + SPARE, count))
        z[-SPARE - 1] = 1.0
        return z

    def overflow(self, stage: int) -> TooLargeError:
        return TooLargeError(
            f"{self.name}: at stage {stage} the state or its cost grew past what floating point "
            "can hold. Use fewer periods, or dynamics that grow less."
        )

    def __repr__(self) -> str:
        return f"Task({self.name}, {self.arguments})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Task:
        return self

    def _steer(self, stage: int, modes: Ints, x: Floats, actions: Floats, physical: bool) -> Floats:
        stage, modes, z = self._batch(stage, modes, x)
        given = np.empty((len(modes), self.problem.n_actions))
        given[:] = actions
        kernels.steer(self.steering, stage, modes, z, given, physical)
        return z[self.problem.n_states : -SPARE - 1].T.copy()

    def _batch(
        self, stage: int, modes: Ints, x: Floats, u: Floats | None = None, last: int | None = None
    ) -> tuple[int, Ints, Floats]:
        """The kernels' own copy of a batch. They trust its indices, so these are checked here."""
        problem = self.problem
        stage = as_integer(stage, "stage", 0, problem.n_stages - 1 if last is None else last)
        own, z = np.empty(len(x), dtype=np.int64), self.blank(len(x))
        own[:], z[: problem.n_states].T[:] = modes, x
        if own.view(np.uint64).max(initial=0) >= problem.n_modes:
            raise InputError(f"modes must run from 0 to {problem.n_modes - 1}, not {modes}")
        if u is not None:
            z[problem.n_states : -SPARE - 1].T[:] = u
        return stage, own, z

    @cached_property
    def _trial_sizes(self) -> Floats:
        return typical_sizes(self)
