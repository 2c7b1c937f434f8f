"""A problem with its action map and its simulation, in physical units."""

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints, as_integer
from exactgym.envs.lq import default_bounds, routines
from exactgym.envs.lq.interface import Interface
from exactgym.envs.lq.layout import (
    ActionMap,
    Bounds,
    Physics,
    action_map_of,
    by_stage_and_action,
    physics_of,
)
from exactgym.envs.lq.machine import UNUSED, Routine
from exactgym.envs.lq.ranges import Reach, bounds_of, reach_of, reachable_modes
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.units import natural_units

ActionMode: TypeAlias = Literal["normalized", "physical"]

ACTION_ROUNDING = 1e-6
"""An action that moves by less was only rounded, as to float32. Relative to it, or to its unit."""


@dataclass(frozen=True, eq=False, repr=False)
class System:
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

    @property
    def episode_length(self) -> int:
        return self.problem.n_stages

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of every action, with a default bound wherever the problem has none."""
        problem, start, interface = self.problem, self.start, self.interface
        known = bounds_of(problem, start, interface)
        if interface.action_box is not None:
            return known.filled(by_stage_and_action(interface.action_box, problem))
        if not known.missing[reachable_modes(problem, start)].any():
            return known
        if interface.solves_for_box:
            with suppress(TooLargeError):
                return default_bounds.solved(known, problem, start, self.tolerance)
        pilot = self._with(bounds=known, _routines={}).unguarded()
        return default_bounds.estimated(known, problem, start, pilot.clip, pilot.from_normalized)

    @cached_property
    def reach(self) -> Reach:
        return reach_of(self.problem, self.start, self.interface, self.bounds)

    @property
    def action_map(self) -> ActionMap:
        return action_map_of(self.problem, self.interface, self.bounds)

    @property
    def physics(self) -> Physics:
        return physics_of(self.problem)

    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """What the environment executes when it is given these actions."""
        return self._map_actions(stage, modes, x, actions, self.action_mode == "physical")

    def from_normalized(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """The physical actions that actions in [-1, 1] stand for, whatever the action mode."""
        return self._map_actions(stage, modes, x, actions, physical=False)

    def naive(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The physical actions of the naive rule."""
        return self.from_normalized(stage, modes, x, np.zeros((len(x), self.problem.n_actions)))

    def random(self, stage: int, modes: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        actions = rng.uniform(-1, 1, (len(x), self.problem.n_actions))
        return self.from_normalized(stage, modes, x, actions)

    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The actions that make the environment execute `u`, or the nearest that it allows.

        A normalised action cannot pass a default bound. The first time it matters, there is a
        warning.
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
        """Physical actions, each moved in turn into its feasible range, ignoring default bounds."""
        return self._map_actions(stage, modes, x, u, physical=True)

    def differ(self, given: Floats, executed: Floats) -> Bools:
        """[N, actions]: where two batches of physical actions differ by more than rounding."""
        sizes = np.maximum(np.abs(executed), self._action_units)
        return np.abs(given - executed) > ACTION_ROUNDING * sizes

    def action_range(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """[3, N, actions]: each action's lowest, highest and naive value, given `u` before it."""
        stage, modes, x = self._batch(stage, modes, x)
        ranges = np.empty((len(x), 3 * self.problem.n_actions))
        routine = self._routine("ranges", lambda: routines.ranges(self.problem, self.action_map))
        routine.run(stage, modes, (x, self._actions(u, len(x)), ranges))
        return np.moveaxis(ranges.reshape(len(x), self.problem.n_actions, 3), -1, 0)

    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """The costs, next modes and next states, where `uniforms` [N] in [0, 1) decide chance."""
        stage, modes, x = self._batch(stage, modes, x)
        modes, costs, following = modes.copy(), np.empty(len(x)), np.empty(x.shape)
        costs[:] = uniforms
        routine = self._routine("advance", lambda: routines.advance(self.problem, self.physics))
        if not routine.run(stage, modes, (x, self._actions(u, len(x)), following), costs[None]):
            raise self.overflow(stage)
        return costs, modes, following

    def unguarded(self) -> Self:
        """The same system without its guard: quick, but its episodes may become infeasible."""
        return self._with(bounds=self.bounds._replace(guard=None)) if self.bounds.guard else self

    def overflow(self, stage: int) -> TooLargeError:
        return TooLargeError(
            f"{self.name}: at stage {stage} the state or its cost grew past what floating point "
            "can hold. Use fewer periods, or dynamics that grow less."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_routines"}

    def _with(self, **attributes: Any) -> Self:
        """A copy that shares all that has been worked out so far."""
        twin = copy.copy(self)
        vars(twin).update({"_routines": self._routines} | attributes)
        return twin

    @cached_property
    def _routines(self) -> dict[Any, Routine]:
        return {}

    def _routine(self, name: Any, write: Callable[[], Routine]) -> Routine:
        """Each is written when it is first needed."""
        if name not in self._routines:
            self._routines[name] = write()
        return self._routines[name]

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
        """The actions in [-1, 1] nearest to `u`, and whether it passes a default bound."""
        stage, modes, x = self._batch(stage, modes, x)
        actions, rates = results = np.empty((2, self.problem.n_actions, len(x)))
        routine = self._routine("fold", lambda: routines.fold(self.problem, self.action_map))
        ports = x, self._actions(u, len(x)), UNUSED
        is_within = routine.run(stage, modes, ports, results.reshape(2 * len(actions), len(x)))
        np.log1p(actions, out=actions)  # NumPy's runs in vector registers.
        actions /= rates
        return actions.T.clip(-1.0, 1.0, order="C"), not is_within

    def _map_actions(
        self, stage: int, modes: Ints, x: Floats, actions: Floats, physical: bool
    ) -> Floats:
        stage, modes, x = self._batch(stage, modes, x)
        u, guard = np.empty((len(x), self.problem.n_actions)), self.bounds.guard
        routine = self._routine(
            ("to_physical", physical),
            lambda: routines.to_physical(self.problem, self.action_map, physical),
        )
        routine.run(stage, modes, (x, self._actions(actions, len(x)), u))
        return u if guard is None else guard.nearest(stage, modes, x, u)

    def _batch(
        self, stage: int, modes: Ints, x: Floats, last: int | None = None
    ) -> tuple[int, Ints, Floats]:
        """A batch as routines take it, perhaps no copy. They trust it, so it is checked here."""
        problem = self.problem
        stage = as_integer(stage, "stage", 0, problem.n_stages - 1 if last is None else last)
        own = np.ascontiguousarray(_shaped(modes, (len(x),), np.int64))
        if own.view(np.uint64).max(initial=0) >= problem.n_modes:
            raise InputError(f"modes must run from 0 to {problem.n_modes - 1}, not {modes}")
        return stage, own, _shaped(x, (len(x), problem.n_states), np.float64)

    def _actions(self, actions: Floats, count: int) -> Floats:
        return _shaped(actions, (count, self.problem.n_actions), np.float64)


def _shaped(batch: Any, shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    array: NDArray[Any] = np.asarray(batch, dtype)
    return array if array.shape == shape else np.broadcast_to(array, shape)
