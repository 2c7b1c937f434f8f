"""Episodes in progress: the state that the single, vector and SB3 environments share."""

import hashlib
import math
import reprlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from exactgym._support.arrays import Bools, Floats, Ints, as_integer, first_place, subscript
from exactgym.envs.lq.machine import UNUSED, Keys, Runner
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.states import Places, check_feasible, chosen_places, rows_by_stage
from exactgym.errors import ExactGymError, InputError, TooLargeError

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
        stages: Where each episode stands; `n_stages` once it has ended.
        stage: The same as one number, or None if partial resets have put them out of step.
        history: If recording, [episode, stage, (x, u, mode, cost)] for the decisions so far.
    """

    _given: Floats = np.zeros((0, 0))

    def __init__(self, task: Task, count: int, *, record: bool = False) -> None:
        problem = task.problem
        self.task, self._end = task, problem.n_stages
        self._observations = (count, *task.observation_space.shape)
        columns = problem.n_states + problem.n_actions + 2
        entries = 2 * (self._observations[1] + columns) + record * self._end * columns
        if count > (most := min(MAX_ENVS, max(_MAX_ENTRIES // entries, 1))):
            raise TooLargeError(f"{count:,} environments are too many; the limit here is {most:,}")
        self.keys = np.zeros(count, dtype=np.uint64)
        self.modes = np.zeros(count, dtype=np.int64)
        self.stages = np.full(count, self._end)
        self.stage: int | None = self._end
        self.history = np.zeros((count, self._end, columns)) if record else None
        self._z = np.zeros((columns - 1, count))  # The rows of `routines.step`.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_run_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        problem = self.task.problem
        self._z = self._z[: problem.n_states + problem.n_actions + 1]  # 0.1.0 had more rows.

    @property
    def states(self) -> Floats:
        """[N, states]"""
        return self._z[: self.task.problem.n_states].T.copy()

    @property
    def ended(self) -> Bools:
        return self.stages == self._end

    @cached_property
    def first_stages(self) -> Ints:
        """Where each episode began."""
        return np.zeros_like(self.stages)

    @property
    def elapsed(self) -> Ints:
        """The steps that each episode has taken."""
        return self.stages - self.first_stages

    def places(self) -> Places:
        """A copy of where the episodes stand."""
        states = self._z[: self.task.problem.n_states]
        return Places(self.stages.copy(), self.modes.copy(), states.copy().T)

    def last_actions(self) -> tuple[Floats, Floats]:
        """[N, actions] as the last step was given them, and as it executed them, until the next."""
        return self._given, self._z[self.task.problem.n_states : -1].T

    def places_for(
        self, keys: Keys, options: Mapping[str, Any], chosen: Bools | None = None
    ) -> Places | None:
        """Where `reset`'s options put the episodes that follow these keys. It changes nothing."""
        if not options:
            return None
        modes, z = np.zeros_like(self.modes), np.empty((self.task.problem.n_states, len(keys)))
        self._begin(keys.copy(), modes, z)
        drawn = Places(np.zeros_like(modes), modes, z.T)
        places = chosen_places(self.task, drawn, options)
        check_feasible(self.task, places if chosen is None else places.rows(chosen))
        return places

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
        return given if len(shape) == 2 else given[None]

    def begin(self, chosen: Bools | None = None, at: Places | None = None) -> Floats:
        """Begin the next episodes, or only the `chosen`. Returns the observations of all.

        `at`, from `places_for`, takes the place of their starts.
        """
        if at is None and (chosen is None or chosen.all()):
            observations = self._begin(self.keys, self.modes, self._z)
            self.stages.fill(0)
            self.first_stages.fill(0)
            self.stage = 0
            return observations
        rows = np.arange(len(self.keys)) if chosen is None else np.flatnonzero(chosen)
        keys, modes, z = self._take(rows)
        self._begin(keys, modes, z)
        if at is not None:
            modes, z[: at.states.shape[1]] = at.modes[rows], at.states[rows].T
        self.first_stages[rows] = 0 if at is None else at.stages[rows]
        self._put(rows, self.first_stages[rows], keys, modes, z)
        observations, states = np.empty(self._observations, self.task.dtype), self.states
        for stage, rows in rows_by_stage(self.stages):
            observations[rows] = self.task.observe(stage, self.modes[rows], states[rows])
        return observations

    def step(self, actions: Floats) -> tuple[Floats, Floats]:
        """The observations and costs after `checked` actions. An ended episode begins anew."""
        if self.stage is not None and self.stage < self._end:
            return self.step_together(actions), self._z[-1].copy()
        self._given = actions
        if self.stage == self._end:
            return self.begin(), np.zeros(len(actions))
        observations, costs = np.empty(self._observations, self.task.dtype), np.zeros(len(actions))
        for stage, rows in rows_by_stage(self.stages):
            keys, modes, z = self._take(rows)
            if stage == self._end:
                observations[rows], self.first_stages[rows] = self._begin(keys, modes, z), 0
            else:
                observations[rows] = self._step(rows, stage, keys, modes, z, actions[rows])
                costs[rows] = z[-1]
            self._put(rows, (stage + 1) % (self._end + 1), keys, modes, z)
        return observations, costs

    def step_together(self, actions: Floats) -> Floats:
        """The observations of `step`, for episodes that are all in progress at one stage."""
        assert self.stage is not None
        self._given = actions
        observations = self._step(_ALL, self.stage, self.keys, self.modes, self._z, actions)
        self.stage += 1
        self.stages.fill(self.stage)
        return observations

    def last_cost(self) -> float:
        """Of the last episode's last step."""
        return self._z.item(-1)

    @cached_property
    def _run_begin(self) -> Runner:
        return self.task.begin_routine().runner(len(self.keys))

    @cached_property
    def _run_step(self) -> Runner:
        return self.task.step_routine().runner(len(self.keys))

    def _begin(self, keys: Keys, modes: Ints, z: Floats) -> Floats:
        observations = np.empty((len(keys), self._observations[1]))
        self._run_begin(0, keys, modes, z, (observations, UNUSED, UNUSED))
        return observations.astype(self.task.dtype, copy=False)

    def _step(
        self, rows: _Rows, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats
    ) -> Floats:
        task, history = self.task, self.history
        observations = np.empty((len(keys), self._observations[1]))
        if history is not None:
            states = task.problem.n_states
            history[rows, stage, :states], history[rows, stage, -2] = z[:states].T, modes
        if task.bounds.guard is not None:
            actions = task.to_physical(stage, modes, z[: task.problem.n_states].T, actions)
        is_bounded = self._run_step(stage, keys, modes, z, (observations, actions, UNUSED))
        if not (is_bounded and task.fits(observations)):
            self.stages.fill(self._end)
            self.stage = self._end
            raise task.overflow(stage)
        if history is not None:
            history[rows, stage, states:-2] = z[states:-1].T
            history[rows, stage, -1] = z[-1]
        return observations.astype(task.dtype, copy=False)

    def _take(self, rows: Ints) -> tuple[Keys, Ints, Floats]:
        return self.keys[rows], self.modes[rows], self._z.take(rows, axis=1)

    def _put(self, rows: Ints, stage: int | Ints, keys: Keys, modes: Ints, z: Floats) -> None:
        self.keys[rows], self.modes[rows], self._z[:, rows] = keys, modes, z
        self.stages[rows] = stage
        self.stage = int(self.stages[0]) if (self.stages == self.stages[0]).all() else None
