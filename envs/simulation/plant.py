"""A problem as it is steered and simulated, in physical units."""

import copy
import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_integer
from exactgym.envs.simulation import kernels, stand_ins
from exactgym.envs.simulation.interface import Interface
from exactgym.envs.simulation.kernels import (
    HIGH,
    LOW,
    NAIVE,
    SPARE,
    Physics,
    Steering,
)
from exactgym.envs.simulation.ranges import Reach, bounds_of, reach_of, reachable_modes
from exactgym.envs.simulation.tables import Bounds, by_stage_and_action, physics_of, steering_of
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.start import Start
from exactgym.oracle.problem.units import natural_units

ActionMode: TypeAlias = Literal["normalized", "physical"]

ACTION_ROUNDING = 1e-6
"""An action that moves by less was only rounded, as to float32. Relative to it, or to its unit."""
_BLOCK = 256
"""Episodes whose `z` stays in the nearest cache."""


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """The system under control: which actions it allows, what they cost and where they lead.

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

    _is_immutable: ClassVar[bool] = True

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of every action, with a stand-in wherever the problem has none."""
        problem, start, interface = self.problem, self.start, self.interface
        known = bounds_of(problem, start, interface)
        if interface.action_box is not None:
            return known.filled(by_stage_and_action(interface.action_box, problem))
        if not known.missing[reachable_modes(problem, start)].any():
            return known
        if interface.solves_for_box:
            with suppress(TooLargeError):
                return stand_ins.solved(known, problem, start, self.tolerance)
        pilot = self._with(bounds=known).unguarded()
        return stand_ins.estimated(known, problem, start, pilot.clip, pilot.from_normalized)

    @cached_property
    def reach(self) -> Reach:
        return reach_of(self.problem, self.start, self.interface, self.bounds)

    @cached_property
    def steering(self) -> Steering:
        return steering_of(self.problem, self.interface, self.bounds)

    @cached_property
    def physics(self) -> Physics:
        return physics_of(self.problem)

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
        """The actions that make the environment execute `u`, or the nearest that it allows.

        A normalised action cannot pass a stand-in. The first time that matters, a warning says so.
        """
        if self.action_mode == "physical":
            return self.clip(stage, modes, x, u)
        if self.bounds.guard is not None:
            u = self.clip(stage, modes, x, u)
        actions, is_beyond = self._fold(stage, modes, x, u)
        if is_beyond and "_has_said" not in vars(self):
            place = stage, modes, x
            self._say_if_cut_short(
                stage, self.clip(*place, u), self.from_normalized(*place, actions)
            )
        return actions

    def clip(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """Physical actions, each moved in its turn into its feasible range. No stand-in counts."""
        return self._steer(stage, modes, x, u, physical=True)

    def differ(self, given: Floats, executed: Floats) -> Bools:
        """[N, actions]: where two batches of physical actions differ by more than rounding."""
        sizes = np.maximum(np.abs(executed), self._action_units)
        return np.abs(given - executed) > ACTION_ROUNDING * sizes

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

    def unguarded(self) -> Self:
        """The same plant without its guard: quick, but its episodes may become infeasible."""
        return self._with(bounds=self.bounds._replace(guard=None)) if self.bounds.guard else self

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
        return f"{type(self).__name__}({self.name}, {self.arguments})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "steering" in state and state["steering"].passable.size == 0:  # From 0.1.0.
            del vars(self)["steering"]

    def _with(self, **attributes: Any) -> Self:
        """A copy that shares all that has been worked out so far."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    @cached_property
    def _action_units(self) -> Floats:
        return natural_units(self.problem).actions

    def _say_if_cut_short(self, stage: int, wanted: Floats, executed: Floats) -> None:
        if not (beyond := self.differ(wanted, executed)).any():
            return
        vars(self)["_has_said"] = True
        row, action = np.argwhere(beyond)[0]
        logging.getLogger("exactgym").warning(
            f"{self.name}: {self.problem.action_names[action]} = {wanted[row, action]:.6g} is "
            f"feasible at stage {stage}, but a normalised action reaches no further than "
            f"{executed[row, action]:.6g}, which takes its place. "
            'With action_mode="physical", every feasible action is executed as given.'
        )

    def _fold(self, stage: int, modes: Ints, x: Floats, u: Floats) -> tuple[Floats, bool]:
        """The actions in [-1, 1] that come nearest to `u`, and whether it passes a stand-in."""
        problem, count = self.problem, len(x)
        stage = as_integer(stage, "stage", 0, problem.n_stages - 1)
        given = (
            self._checked_modes(modes, count),
            _laid_out(x, (count, problem.n_states), np.float64),
            _laid_out(u, (count, problem.n_actions), np.float64),
        )
        size = min(max(count, 1), _BLOCK)
        block = np.zeros(size, dtype=np.int64), self.blank(size)
        actions, below = np.empty(given[2].shape), np.empty(given[2].shape, dtype=bool)
        is_beyond = kernels.fold(self.steering, stage, *given, *block, actions, below)
        np.log1p(actions, out=actions)  # NumPy's runs in vector registers.
        kernels.over_rates(self.steering.rates[stage], below, actions)
        return np.ascontiguousarray(actions.T), is_beyond

    def _checked_modes(self, modes: Ints, count: int) -> Ints:
        checked = _laid_out(modes, (count,), np.int64)
        if checked.view(np.uint64).max(initial=0) >= self.problem.n_modes:
            raise InputError(f"modes must run from 0 to {self.problem.n_modes - 1}, not {modes}")
        return checked

    def _steer(self, stage: int, modes: Ints, x: Floats, actions: Floats, physical: bool) -> Floats:
        stage, modes, z = self._batch(stage, modes, x)
        given = np.empty((len(modes), self.problem.n_actions))
        given[:] = actions
        kernels.steer(self.steering, stage, modes, z, given, physical)
        states, guard = self.problem.n_states, self.bounds.guard
        u = z[states : -SPARE - 1].T.copy()
        return u if guard is None else guard.nearest(stage, modes, z[:states].T, u)

    def _batch(
        self, stage: int, modes: Ints, x: Floats, u: Floats | None = None, last: int | None = None
    ) -> tuple[int, Ints, Floats]:
        """The kernels' own copy of a batch. They trust its indices, so these are checked here."""
        problem = self.problem
        stage = as_integer(stage, "stage", 0, problem.n_stages - 1 if last is None else last)
        own, z = self._checked_modes(modes, len(x)).copy(), self.blank(len(x))
        z[: problem.n_states].T[:] = x
        if u is not None:
            z[problem.n_states : -SPARE - 1].T[:] = u
        return stage, own, z


def _laid_out(batch: Any, shape: tuple[int, ...], dtype: type) -> Any:
    """A batch of this shape with its rows last, as kernels read it. It may be no copy."""
    columns: Any = np.asarray(batch, dtype).T
    if columns.shape == shape[::-1] and columns.flags.carray:
        return columns
    return np.array(np.broadcast_to(columns.T, shape).T, order="C")
