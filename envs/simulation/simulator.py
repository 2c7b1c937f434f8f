"""Episodes in progress: the state that the single, vector and SB3 environments share."""

import hashlib
import math
import reprlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete

from exactgym._support.arrays import Bools, Floats, Ints, as_integer, first_place, subscript
from exactgym.envs.simulation.protocol import BaseTask, Keys, Stepper
from exactgym.envs.simulation.states import States, rows_by_stage
from exactgym.errors import ExactGymError, InputError, NotApplicableError, TooLargeError
from exactgym.oracle.core.protocols import Process

MAX_ENVS = 2**20
_MAX_ENTRIES = 100_000_000
"""Numbers that the episodes of one vector environment may hold: 800 MB."""

_Rows = slice | Ints
_ALL = slice(None)


class ResetNeededError(ExactGymError, ResetNeeded):
    """An environment was stepped or shown with no episode in progress."""


def keys_of(seeds: Iterable[Any]) -> Keys:
    """The key that each seed's episodes follow from."""
    texts = (hex(as_integer(seed, "seed", 0)).encode() for seed in seeds)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, dtype="<u8").astype(np.uint64)


class Simulator:
    """`count` episodes of one task, side by side.

    All the chance in an episode is a function of its key, and the next episode's key is too. So
    it depends on the seed and the number of resets since, and on nothing that an agent does.

    Attributes:
        stages: Where each episode stands; `episode_length` once it has ended.
        stage: The same as one number, or None if partial resets have put them out of step.
        history: If recording, [episode, stage, (x, u, mode, cost)] for the decisions so far.
    """

    _given: Floats = np.zeros((0, 0))

    def __init__(self, task: BaseTask, count: int, *, record: bool = False) -> None:
        process = task.process
        self.task, self._end = task, task.episode_length
        self._observations = (count, *task.observation_space.shape)
        columns = process.n_states + process.n_actions + 2
        entries = 2 * (math.prod(self._observations[1:]) + columns) + record * self._end * columns
        if count > (most := min(MAX_ENVS, max(_MAX_ENTRIES // entries, 1))):
            raise TooLargeError(f"{count:,} environments are too many; the limit here is {most:,}")
        self.keys = np.zeros(count, dtype=np.uint64)
        self.modes = np.zeros(count, dtype=np.int64)
        self.stages = np.full(count, self._end)
        self.stage: int | None = self._end
        self.history = np.zeros((count, self._end, columns)) if record else None
        self._z = np.zeros((columns - 1, count))  # The rows that a `Stepper` takes.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_run_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        process = self.task.process
        self._z = self._z[: process.n_states + process.n_actions + 1]  # 0.1.0 had more rows.

    @property
    def states(self) -> Floats:
        """[N, states]"""
        return self._z[: self._width].T.copy()

    @property
    def ended(self) -> Bools:
        return self.stages == self._end

    @cached_property
    def first_stages(self) -> Ints:
        """Where each episode began."""
        return np.zeros_like(self.stages)

    @cached_property
    def _last_stages(self) -> Ints:
        """Where each episode ended, if it has."""
        return np.full_like(self.stages, self._end)

    @property
    def reached(self) -> Ints:
        """The stage that each episode has come to, which for one that ended early is its last."""
        return np.minimum(self.stages, self._last_stages)

    @property
    def elapsed(self) -> Ints:
        """The steps that each episode has taken."""
        return self.reached - self.first_stages

    def endings(self) -> tuple[Bools, Bools]:
        """Which episodes have terminated, and which of a task without an end are truncated."""
        ended, process = self.ended, self._run_process
        if process.horizon is not None:
            return ended, np.zeros(len(ended), dtype=bool)
        terminated = np.zeros_like(ended)
        if self._ends_early:
            terminated[ended] = process.ended(self.modes[ended])
        return terminated, ended & ~terminated

    def masks(self) -> Bools:
        """[N, action]: what each episode allows next."""
        if not isinstance(space := self.task.action_space, Discrete):
            raise NotApplicableError("only a Discrete action space has masks")
        if self.stage is not None or self.task.mixes_stages:
            stage: Any = self.stages if self.stage is None else self.stage
            return self.task.masks(stage, self.modes)
        masks = np.empty((len(self.modes), space.n), dtype=bool)
        for stage, rows in self._groups():
            masks[rows] = self.task.masks(stage, self.modes[rows])
        return masks

    def use(self, stepper: Stepper) -> None:
        """Step with this in place of the task's own. A copy of the simulator does not."""
        vars(self)["_run_stepper"] = stepper

    def where(self) -> States:
        """A copy of where the episodes stand."""
        states = self._z[: self._width]
        return States(self.stages.copy(), self.modes.copy(), states.copy().T)

    def last_actions(self) -> tuple[Floats, Floats]:
        """[N, actions] as the last step was given them, and as it executed them, until the next."""
        return self._given, self._z[self._width : -1].T

    def starts_for(
        self, keys: Keys, options: Mapping[str, Any], chosen: Bools | None = None
    ) -> States | None:
        """Where `reset`'s options put the episodes that follow these keys. It changes nothing."""
        if not options:
            return None
        modes, z = np.zeros_like(self.modes), np.zeros_like(self._z)
        self._run_stepper.begin(keys.copy(), modes, z)
        drawn = States(np.zeros_like(modes), modes, z[: self._width].T)
        drawn = self.task.drawn_under(options, keys.copy(), drawn)
        used = np.ones(len(keys), dtype=bool) if chosen is None else chosen
        return self.task.chosen_states(drawn, options, used)

    def record(self) -> None:
        """Keep a history from now on."""
        if self.history is None:
            self.history = Simulator(self.task, len(self.keys), record=True).history

    def abandon(self, chosen: Bools) -> None:
        """End these episodes where they stand."""
        self.stages[chosen] = self._end
        self.stage = self._end if self.ended.all() else None

    def adopt(self, row: int, other: "Simulator", other_row: int) -> None:
        """Go on with another simulator's episode in place of one's own."""
        self._put(
            np.array([row]), int(other.stages[other_row]), *other._take(np.array([other_row]))
        )
        self.first_stages[row] = other.first_stages[other_row]
        self._last_stages[row] = other._last_stages[other_row]
        if self.history is not None and other.history is not None:
            self.history[row] = other.history[other_row]

    def checked(self, actions: Any, shape: tuple[int, ...]) -> Floats:
        """Actions of the given shape as `step` takes them, or an `InputError`."""
        try:
            given = np.asarray(actions)
        except (TypeError, ValueError, RuntimeError):
            given = np.asarray(None)
        if given.dtype.kind not in "fiu":
            raise InputError(f"an action must be real numbers, not {reprlib.repr(actions)}")
        if given.shape != shape:
            raise InputError(
                f"the action has shape {given.shape}; it must have shape {shape}, "
                f"with an entry for each of {', '.join(self.task.problem.action_names)}"
            )
        given = given.astype(np.float64)
        if math.isnan(given.item(given.argmax())):  # A NaN counts as the largest.
            place = subscript(first_place(np.isnan(given)))
            raise InputError(f"action{place} is NaN, so no step was taken")
        return given.reshape(len(self.keys), -1)

    def begin(self, chosen: Bools | None = None, at: States | None = None) -> Floats:
        """Begin the next episodes, or only the `chosen`. Returns the observations of all.

        `at`, from `starts_for`, takes the place of their starts.
        """
        if at is None and (chosen is None or chosen.all()):
            observations = self._run_stepper.begin(self.keys, self.modes, self._z)
            self.stages.fill(0)
            self.first_stages.fill(0)
            self._last_stages.fill(self._end)
            self.stage = 0
            return observations
        rows = np.arange(len(self.keys)) if chosen is None else np.flatnonzero(chosen)
        keys, modes, z = self._take(rows)
        self._run_stepper.begin(keys, modes, z)
        if at is not None:
            modes, z[: at.x.shape[1]] = at.modes[rows], at.x[rows].T
        self.first_stages[rows] = 0 if at is None else at.stages[rows]
        self._last_stages[rows] = self._end
        self._put(rows, self.first_stages[rows], keys, modes, z)
        observations, states = self._blank(), self.states
        for stage, rows in self._groups():
            observations[rows] = self.task.observe(stage, self.modes[rows], states[rows])
        return observations

    def step(self, actions: Floats) -> tuple[Floats, Floats]:
        """The observations and costs after `checked` actions. An ended episode begins anew."""
        if self.stage is not None and self.stage < self._end:
            return self.step_together(actions), self._z[-1].copy()
        self._given = actions
        if self.stage == self._end:
            return self.begin(), np.zeros(len(actions))
        observations, costs = self._blank(), np.zeros(len(actions))
        for stage, rows in self._groups():
            keys, modes, z = self._take(rows)
            if self.stages[rows[0]] == self._end:
                observations[rows] = self._run_stepper.begin(keys, modes, z)
                self.first_stages[rows], self._last_stages[rows] = 0, self._end
            else:
                observations[rows] = self._step(rows, stage, keys, modes, z, actions[rows])
                costs[rows] = z[-1]
            self._put(rows, (stage + 1) % (self._end + 1), keys, modes, z)
        if self._ends_early:
            self._close_early()
        return observations, costs

    def step_together(self, actions: Floats) -> Floats:
        """The observations of `step`, for episodes that are all in progress at one stage."""
        assert self.stage is not None
        self._given = actions
        observations = self._step(_ALL, self.stage, self.keys, self.modes, self._z, actions)
        self.stage += 1
        self.stages.fill(self.stage)
        if self._ends_early:
            self._close_early()
        return observations

    def last_cost(self) -> float:
        """Of the last episode's last step."""
        return self._z.item(-1)

    @cached_property
    def _run_stepper(self) -> Stepper:
        return self.task.stepper(len(self.keys))

    @cached_property
    def _run_process(self) -> Process:
        return self.task.process

    @cached_property
    def _width(self) -> int:
        return self.task.process.n_states

    @cached_property
    def _ends_early(self) -> bool:
        return self.task.ends_early

    def _groups(self) -> list[tuple[Any, Ints]]:
        """Stages, and the rows that the task can take at once. Ended episodes stand apart."""
        if not self.task.mixes_stages:
            return rows_by_stage(self.stages)
        parts = np.flatnonzero(self.ended), np.flatnonzero(~self.ended)
        return [(self.stages[rows], rows) for rows in parts if len(rows)]

    def _blank(self) -> Any:
        return np.empty(self._observations, self.task.observation_space.dtype)

    def _step(
        self, rows: _Rows, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats
    ) -> Any:
        history, width = self.history, self._width
        if history is not None:
            history[rows, stage, :width], history[rows, stage, -2] = z[:width].T, modes
        try:
            observations = self._run_stepper.step(stage, keys, modes, z, actions)
        except TooLargeError:  # The state has overflowed, so no episode can go on.
            self.abandon(np.ones(len(self.keys), dtype=bool))
            raise
        if history is not None:
            history[rows, stage, width:-2] = z[width:-1].T
            history[rows, stage, -1] = z[-1]
        return observations

    def _close_early(self) -> None:
        over = self._run_process.ended(self.modes) & (self.stages > 0) & ~self.ended
        if over.any():
            self._last_stages[over] = self.stages[over]
            self.abandon(over)

    def _take(self, rows: Ints) -> tuple[Keys, Ints, Floats]:
        return self.keys[rows], self.modes[rows], self._z.take(rows, axis=1)

    def _put(self, rows: Ints, stage: int | Ints, keys: Keys, modes: Ints, z: Floats) -> None:
        self.keys[rows], self.modes[rows], self._z[:, rows] = keys, modes, z
        self.stages[rows] = stage
        self.stage = int(self.stages[0]) if (self.stages == self.stages[0]).all() else None
