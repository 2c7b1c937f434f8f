"""Instances of one id, of which each episode draws one.

The spaces, scales, naive action and action map are those of one reference, so they tell an agent
nothing. The dynamics, costs, constraints and start are the instance's. Each kind of problem stacks
the instances' tables into one task, in which instance k's mode m is the mode k · modes + m.
"""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.envs.finite import kernels
from exactgym.envs.finite import stacked as finite
from exactgym.envs.lq import stacked as lq
from exactgym.envs.registry import FAMILY_ID
from exactgym.envs.simulation.protocol import BaseTask, Keys, Stepper
from exactgym.envs.simulation.states import States, as_indices, rows_by_stage
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.core.protocols import Process

STACKING: dict[str, Any] = {"lq": lq, "finite": finite}

LARGEST_CONTEXT = 1e30
_CONTEXT_ROUNDING = 1e-6
"""How far float32 may have moved an entry of the context. Relative to it."""
_INSTANCE_STREAM = np.array([2**50])
"""The number in a key's stream that draws the instance. No episode has so many stages."""


@dataclass(frozen=True, eq=False, repr=False)
class FamilyTask(BaseTask):
    """`BaseTask` describes the members. A family of one has its instance's problem and modes.

    Attributes:
        base: The reference's own task.
        instances: Each instance's own task.
        contexts: [instance, entry]: what is added to its observations, which may be nothing.
        first: The number of the first instance, in the family that this one was cut from.
    """

    arguments: dict[str, Any]
    base: Any
    instances: tuple[Any, ...]
    contexts: Floats
    first: int = 0

    name = FAMILY_ID

    def __post_init__(self) -> None:
        base = self.base
        vars(self).update(
            kind=base.kind,
            action_mode=base.action_mode,
            mixes_stages=base.mixes_stages,
            reset_options=("instance", *base.reset_options),
            tolerance=self.instances[0].tolerance,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def member(self, k: int) -> Self:
        """The family that has only this instance."""
        number = self.first + k
        only = self.instances[k : k + 1], self.contexts[k : k + 1]
        return type(self)(self.arguments | {"only": number}, self.base, *only, number)

    def split(self, modes: Ints) -> tuple[Ints, Ints]:
        """The instance that each mode belongs to, and the mode there."""
        instances = modes // self._modes
        return instances, modes - instances * self._modes

    def labels(self, modes: Ints) -> dict[str, Ints]:
        return {"instance": modes // self._modes + self.first}

    @property
    def reference(self) -> Any:
        return self.base

    @property
    def has_context(self) -> bool:
        return bool(self.contexts.size)

    @property
    def problem(self) -> Any:
        return self._stack.problem

    @property
    def process(self) -> Process:
        return self._stack.process

    @property
    def episode_length(self) -> int:
        return int(self.base.episode_length)

    @property
    def hides_state(self) -> bool:
        return self._stack.hides_state

    @property
    def ends_early(self) -> bool:
        return self._stack.ends_early

    @cached_property
    def observation_space(self) -> Any:
        own = self.base.observation_space
        if not self.has_context:
            return own
        most = np.full(self.contexts.shape[1], LARGEST_CONTEXT, own.dtype)
        return Box(np.append(own.low, -most), np.append(own.high, most), dtype=own.dtype)

    @property
    def action_space(self) -> Any:
        return self.base.action_space

    @cached_property
    def cost_scale(self) -> float:
        return float(self.base.cost_scale)

    @property
    def essence(self) -> tuple[Any, ...]:
        return self.base.essence, self.contexts.tobytes(), *(it.problem for it in self.instances)

    def observe(self, stage: int, modes: Ints, x: Floats) -> Any:
        return self.with_context(self._stack.observe(stage, modes, x), modes)

    def with_context(self, observations: Any, modes: Ints) -> Any:
        if not self.has_context:
            return observations
        whole = self._blank_observations.take(modes // self._modes, axis=0)
        whole[:, : observations.shape[1]] = observations
        return whole

    def decode(self, observations: Any) -> tuple[Ints, Ints, Floats]:
        own, instances = self._read_context(observations)
        stages, modes, x = self.base.decode(own)
        return stages, modes + instances * self._modes, x

    def seen(self, observations: Any) -> tuple[Ints, Ints]:
        own, instances = self._read_context(observations)
        stages, modes = self.base.seen(own)
        return stages, modes + instances * self._modes

    def leading_entries(self, *, any_horizon: bool = False) -> Floats:
        return self.base.leading_entries(any_horizon=any_horizon)

    def telling_entries(self, observations: Floats) -> Floats:
        return self.base.telling_entries(observations)

    def observes_as(self, other: Any) -> bool:
        return bool(self.base.observes_as(other.reference))

    def state_of(self, modes: Ints, x: Floats) -> Any:
        return self.base.state_of(self.split(modes)[1], x)

    def masks(self, stage: int, modes: Ints) -> Bools:
        return self._stack.masks(stage, modes)

    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        return self._stack.to_physical(stage, modes, x, actions)

    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        return self._stack.from_physical(stage, modes, x, u)

    def correction(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> str:
        return self._stack.correction(stage, modes, x, actions)

    def as_executed(self, stage: int, modes: Ints, x: Floats, actions: Floats, u: Floats) -> Floats:
        return self._stack.as_executed(stage, modes, x, actions, u)

    def naive(self, stage: int, modes: Ints, x: Floats) -> Floats:
        if self.kind == "lq":
            return self._stack.naive(stage, modes, x)
        u = self.base.naive(stage, self.split(modes)[1], x)
        return self.to_physical(stage, modes, x, self.from_physical(stage, modes, x, u))

    def random(self, stage: int, modes: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        return self._stack.random(stage, modes, x, rng)

    def mended(self, stage: int, modes: Ints, x: Floats) -> Floats:
        return self._stack.mended(stage, modes, x)

    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]:
        return self._stack.advance(stage, modes, x, u, uniforms)

    def stepper(self, count: int) -> Stepper:
        return _FamilyStepper(self, self._stack.stepper(count))

    def drawn_under(self, options: Mapping[str, Any], keys: Keys, drawn: States) -> States:
        if "instance" not in options:
            return drawn
        last = self.first + len(self.instances)
        instances = as_indices(options["instance"], "instance", last, len(keys)) - self.first
        if instances.min() < 0:
            raise InputError(f"instance must be {self.first}, the only one of this environment")
        z = np.zeros((self.process.n_states + self.process.n_actions + 1, len(keys)))
        self.draw_starts(instances, keys, drawn.modes, z)
        return drawn._replace(x=z[: self.process.n_states].T)

    def chosen_states(self, drawn: States, options: Mapping[str, Any], used: Bools) -> States:
        if options.keys() == {"instance"}:
            return drawn
        instances, modes = self.split(drawn.modes)
        chosen = States(drawn.stages.copy(), drawn.modes.copy(), drawn.x.copy())
        own = drawn._replace(modes=modes)
        for k, rows in rows_by_stage(instances):
            found = self.instances[k].chosen_states(own, options, used & (instances == k))
            chosen.stages[rows], chosen.x[rows] = found.stages[rows], found.x[rows]
            chosen.modes[rows] = found.modes[rows] + k * self._modes
        return chosen

    def draw_starts(self, instances: Ints, keys: Keys, modes: Ints, z: Floats) -> None:
        """As `Stepper.begin`: each key gives the start that it gives in the instance's own id."""
        like, is_fixed, fixed_modes, fixed_x = self._starts
        for k, rows in rows_by_stage(like[instances]) if like.any() else [(0, slice(None))]:
            own = keys[rows], modes[rows], np.ascontiguousarray(z[:, rows])
            self._members[k]._stack.stepper(len(own[0])).begin(*own)
            keys[rows], modes[rows], z[:, rows] = own
        if is_fixed.any():
            chosen = is_fixed[instances]
            np.copyto(modes, fixed_modes[instances], where=chosen)
            np.copyto(z[: len(fixed_x)], fixed_x.take(instances, axis=1), where=chosen)
        modes += instances * self._modes

    def in_physical_mode(self) -> Self:
        return replace(self, base=self.base.in_physical_mode())

    @cached_property
    def _stack(self) -> BaseTask:
        return STACKING[self.kind].stacked(self.base, self.instances)

    @cached_property
    def _modes(self) -> int:
        """How many one instance has."""
        return int(
            self.base.problem.n_modes if self.kind == "lq" else self.base.tables.states.count
        )

    @cached_property
    def _blank_observations(self) -> Any:
        """[instance, entry], with only the context filled in."""
        space = self.base.observation_space
        return np.pad(self.contexts, [(0, 0), (space.shape[0], 0)]).astype(space.dtype)

    @cached_property
    def _members(self) -> list[Self]:
        return [self.member(k) for k in range(len(self.instances))]

    @cached_property
    def _starts(self) -> tuple[Ints, Bools, Ints, Floats]:
        """For each instance, the first whose start draws alike, and its start if that is fixed.

        So a reset takes one pass for each distribution, and not one for each instance.
        """
        count, firsts = len(self.instances), dict[bytes, int]()
        like, modes = np.zeros((2, count), dtype=np.int64)
        is_fixed, x = np.zeros(count, dtype=bool), np.zeros((self.process.n_states, count))
        for k, instance in enumerate(self.instances):
            start = instance.process.start
            if start.count == 1 and not self.hides_state:
                is_fixed[k] = True
                _, (modes[k],), (x[:, k],) = start.outcomes()
            like[k] = firsts.setdefault(b"" if is_fixed[k] else pickle.dumps(start), k)
        return like, is_fixed, modes, x

    def _read_context(self, observations: Any) -> tuple[Any, Ints]:
        """The reference's part of each observation, and the instance."""
        if not self.has_context:
            if len(self.instances) > 1:
                raise NotApplicableError(
                    "an observation does not say which instance of the family it comes from. "
                    "Give it context=True, or only=k for one instance."
                )
            return observations, np.zeros(len(observations), dtype=np.int64)
        own, given = np.split(np.asarray(observations, np.float64), [-self.contexts.shape[1]], 1)
        distinct, places = np.unique(given, axis=0, return_inverse=True)
        errors = np.abs(distinct[:, None] - self.contexts)
        instances = errors.sum(axis=2).argmin(axis=1)
        nearest = self.contexts[instances]
        if not np.allclose(distinct, nearest, rtol=_CONTEXT_ROUNDING, atol=0):
            raise InputError(
                "an observation ends in the context of no instance of this family. "
                "Is it from another family, or has a wrapper changed it?"
            )
        return own, instances[places.ravel()]


class _FamilyStepper:
    def __init__(self, task: FamilyTask, stack: Stepper) -> None:
        self._task, self._stack = task, stack

    def begin(self, keys: Keys, modes: Ints, z: Floats) -> Any:
        task = self._task
        drawn = kernels.uniforms_of(keys, _INSTANCE_STREAM) * len(task.instances)
        task.draw_starts(drawn.astype(np.int64), keys, modes, z)
        return task.observe(0, modes, z[: task.process.n_states].T)

    def step(self, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Any:
        return self._task.with_context(self._stack.step(stage, keys, modes, z, actions), modes)
