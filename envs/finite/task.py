"""A finite problem together with what agents observe of it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.envs.finite import kernels
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.finite.view import FiniteView, Observe
from exactgym.envs.simulation.protocol import BaseTask, Keys
from exactgym.envs.simulation.states import States, as_indices, rows_by_stage
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.finite.problem import FiniteProblem, tables_of
from exactgym.oracle.finite.process import FiniteProcess
from exactgym.oracle.finite.tables import Tables, as_integers

_EPISODE_LENGTH = 200
_TRIAL_EPISODES, _TRIAL_STEPS = 64, 64
_CHUNK_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class FiniteTask(BaseTask):
    """`BaseTask` describes the members, and `oracle/finite/process.py` the states.

    A forbidden action is replaced by the nearest allowed one: that with the least sum of absolute
    differences in its integers, and of several the first.

    Attributes:
        shows: The argument `observe`.
        dtype: Of scaled observations. The others are int64.
    """

    name: str
    arguments: dict[str, Any]
    model: FiniteModel
    problem: FiniteProblem
    action_mode: str
    shows: Observe
    dtype: str

    kind = "finite"
    mixes_stages = True
    reset_options = ("stage", "state")

    def __post_init__(self) -> None:
        if self.problem.horizon and self.arguments.get("episode_length") is not None:
            raise InputError(
                f"{self.name}: episode_length is for a problem without a last stage, and this one "
                f"ends after {self.problem.horizon}. To cut it short, give max_episode_steps."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def tables(self) -> Tables:
        return tables_of(self.problem)

    @cached_property
    def process(self) -> FiniteProcess:
        return FiniteProcess(self.problem)

    @property
    def tolerance(self) -> float | None:  # type: ignore[override]
        return self.model.default_tolerance()

    @property
    def episode_length(self) -> int:
        return self.problem.horizon or self.arguments.get("episode_length") or _EPISODE_LENGTH

    @property
    def hides_state(self) -> bool:
        return bool(self.problem.hidden)

    @property
    def ends_early(self) -> bool:
        return self.tables.can_end

    @cached_property
    def view(self) -> FiniteView:
        return FiniteView.of(self.tables, self.shows)

    @cached_property
    def physics(self) -> kernels.FinitePhysics:
        return kernels.FinitePhysics.of(self.tables)

    @cached_property
    def menu(self) -> kernels.Menu:
        return kernels.Menu.of(self.tables)

    @cached_property
    def observation_space(self) -> Any:
        return self.view.space(self.shows, self.dtype)

    @cached_property
    def action_space(self) -> Any:
        choices = self.tables.choices
        if self.action_mode != "physical":
            return Discrete(len(choices))
        return MultiDiscrete(np.ptp(choices, axis=0) + 1, start=choices.min(axis=0))

    @cached_property
    def cost_scale(self) -> float:
        """By default the power of two nearest the median size of the costs that are not zero."""
        if given := self.arguments.get("cost_scale"):
            return float(given)
        rng, sizes = np.random.Generator(np.random.PCG64(0)), []
        modes, x = self.process.start.from_uniforms(rng.random((_TRIAL_EPISODES, 1)))
        for stage in range(min(self.problem.horizon or _TRIAL_STEPS, _TRIAL_STEPS)):
            u = self._models_choice(stage, modes)
            u = self.random(stage, modes, x, rng) if u is None else u
            costs, modes, x = self.advance(stage, modes, x, u, rng.random(len(modes)))
            sizes += np.abs(costs[costs != 0]).tolist()
        return float(2 ** np.round(np.log2(np.median(sizes or self.process.cost_unit))))

    @property
    def essence(self) -> tuple[Any, ...]:
        return self.problem, self.action_mode, self.shows, self.dtype, self.episode_length

    def observe(self, stage: int | Ints, modes: Ints, x: Floats) -> Any:
        return self.shown(*self._batch(stage, modes, last=True))

    def shown(self, stages: Ints, modes: Ints) -> Any:
        """`observe`, with no checks."""
        space, entries = self.observation_space, np.empty((len(modes), len(self.view.offsets)))
        kernels.show(self.view, stages, modes, entries)
        return entries.reshape(-1, *space.shape).astype(space.dtype, copy=False)

    def decode(self, observations: Any) -> tuple[Ints, Ints, Floats]:
        if self.problem.hidden:
            raise NotApplicableError(
                f"{self.name} hides {', '.join(self.problem.hidden)}, so one observation does not "
                "say what is best. Ask the solution, which takes a belief."
            )
        stages, modes = self.seen(observations)
        return stages, modes, np.zeros((len(modes), 0))

    def seen(self, observations: Any) -> tuple[Ints, Ints]:
        """The stages and modes of `decode`, whether or not something is hidden."""
        given = np.asarray(observations, np.float64).reshape(-1, len(self.view.offsets))
        digits, is_valid = self.view.digits(self.shows, given)
        if not is_valid.all():
            raise InputError(
                f"{given[is_valid.argmin()].tolist()} is not an observation of this {self.name}, "
                f'which has observe="{self.shows}". Has a wrapper changed it?'
            )
        return digits[:, 0], digits[:, 1:] @ self.tables.states.strides

    def leading_entries(self, *, any_horizon: bool = False) -> Floats:
        """The stage if there is a horizon, and otherwise the first coordinate. No index has any."""
        axis, horizon = self.view.weights[0].nonzero()[0][0], self.problem.horizon
        if self.shows == "index" or (horizon and any_horizon):
            return np.full((1, 1, 1), np.nan)
        digits = np.zeros((horizon or self.view.sizes[axis], len(self.view.sizes)), dtype=np.int64)
        digits[:, axis] = np.arange(len(digits))
        return self.view.at(digits)[:, 0].reshape(horizon or 1, -1, 1)

    def observes_as(self, other: "FiniteTask") -> bool:
        return self.shows == other.shows

    def state_of(self, modes: Ints, x: Floats) -> Ints:
        return self.tables.states.integers(modes)

    def masks(self, stage: int | Ints, modes: Ints) -> Bools:
        """At the end of an episode, they are those of the last stage."""
        menu = self.menu
        if len(menu.masks) == 1:
            return menu.masks.repeat(len(modes), axis=0)
        stages, modes = np.array(stage, np.int64, ndmin=1), np.array(modes, np.int64)
        return menu.masks.take(kernels.rows_of(menu, stages, modes), axis=0)

    def nearest(self, stage: int, modes: Ints, u: Any) -> Floats:
        """The allowed actions nearest to u [N, component]."""
        return self.menu.choices[self._nearest_choices(*self._batch(stage, modes), u)]

    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        u = np.empty((self.process.n_actions, len(modes)))
        self.execute(*self._batch(stage, modes), np.asarray(actions, np.float64), u)
        return u.T

    def execute(self, stages: Ints, modes: Ints, actions: Floats, u: Floats) -> None:
        """`to_physical` into u [component, N], with no checks but those of the actions."""
        if self.action_mode == "physical":
            if not (is_whole := np.isfinite(actions) & (actions == np.floor(actions))).all():
                raise InputError(f"an action must be whole numbers, not {actions[~is_whole][0]:g}")
            u[:] = self.menu.choices[self._nearest_choices(stages, modes, actions)].T
            return
        indices = np.array(actions).reshape(len(modes))
        if (row := kernels.execute(self.menu, stages, modes, indices, u)) >= 0:
            raise InputError(
                f"an action must be an index from 0 to {len(self.menu.choices) - 1}, not "
                f'{indices[row]:g}. For its own integers, give action_mode="physical".'
            )

    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        if self.action_mode == "physical":
            return self.nearest(stage, modes, u)
        return self._nearest_choices(*self._batch(stage, modes), u)[:, None].astype(np.float64)

    def correction(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> str:
        executed = self.to_physical(stage, modes, x, actions)
        if self.action_mode != "physical":
            actions = self.menu.choices[np.ravel(actions).astype(np.int64)]
        if np.array_equal(executed, actions):
            return ""
        return "Some actions were forbidden, and were replaced by the nearest allowed ones."

    def naive(self, stage: int, modes: Ints, x: Floats) -> Floats:
        if (u := self._models_choice(stage, modes)) is not None:
            return u
        if self.problem.hidden:  # The rule has no memory, so it keeps the first belief.
            start = self.process.start
            belief = start.chances @ start.beliefs
        else:
            belief = np.zeros(0)
        distinct, places = np.unique(modes, return_inverse=True)
        masks, choices = self.masks(stage, distinct), self.menu.choices
        costs, (rows, columns) = np.full(masks.shape, np.inf), np.nonzero(masks)
        size = max(_CHUNK_ENTRIES // self.process.successor_entries, 1)
        for first in range(0, len(rows), size):
            row, column = rows[first : first + size], columns[first : first + size]
            beliefs = np.tile(belief, (len(row), 1))
            costs[row, column], _ = self.process.expand(
                stage, distinct[row], beliefs, choices[column]
            )
        # Rounding must not decide between equal costs.
        least = costs.min(axis=1, keepdims=True)
        return choices[np.isclose(costs, least, rtol=1e-12, atol=0).argmax(axis=1)[places]]

    def random(self, stage: int, modes: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        counts = self.masks(stage, modes).cumsum(axis=1)
        drawn = rng.random(len(modes)) * counts[:, -1]
        return self.menu.choices[(counts > drawn[:, None]).argmax(axis=1)]

    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """What is hidden is drawn afresh from the belief, which changes no expected cost."""
        tables, (stages, following) = self.tables, self._batch(stage, modes)
        u = as_integers(tables.actions, u, "action").reshape(
            len(following), len(tables.actions.names)
        )
        uniforms = np.array(np.broadcast_to(uniforms, len(following)), np.float64)
        if tables.hidden:
            others = kernels.uniforms_of(uniforms.view(np.uint64), stages)
            drawn = (x.cumsum(axis=1)[:, :-1] <= others[:, None]).sum(axis=1)
            following = tables.visible(following) + tables.hidden_offsets[drawn]
        costs = kernels.move(self.physics, stages, following, u.T.copy(), uniforms)
        if tables.hidden:
            x = self.process.updated(stage, modes, x, u, following)
        return costs, tables.visible(following), x

    def stepper(self, count: int) -> "_FiniteStepper":
        return _FiniteStepper(self)

    def chosen_states(self, drawn: States, options: Mapping[str, Any], used: Bools) -> States:
        tables, count = self.tables, len(drawn.stages)
        stages = as_indices(options.get("stage", 0), "stage", self.episode_length, count)
        if "state" not in options:
            return drawn._replace(stages=stages)
        states = as_integers(tables.states, options["state"], "state")
        if states.ndim == 2 and len(states) != count:
            raise InputError(f"state has {len(states)} rows, for {count} sub-environments")
        modes = np.array(np.broadcast_to(tables.states.index_of(states), count))
        return States(stages, modes, self.known_beliefs(modes))

    def known_beliefs(self, modes: Ints) -> Floats:
        """x, for one who is told the hidden values of these states."""
        is_true = (modes - self.tables.visible(modes))[:, None] == self.tables.hidden_offsets
        return 1.0 * is_true[:, : self.process.n_states]

    def in_physical_mode(self) -> Self:
        return replace(self, action_mode="physical")

    def _models_choice(self, stage: int, modes: Ints) -> Floats | None:
        state = self.tables.states.integers(self.tables.visible(modes))
        if (action := self.model.naive(tuple(state.T), stage)) is None:
            return None
        u = np.column_stack([np.broadcast_to(part, len(modes)) for part in action])
        return self.nearest(stage, modes, u)

    def _nearest_choices(self, stages: Ints, modes: Ints, u: Any) -> Ints:
        choices = self.menu.choices
        # Clipping keeps the order of the distances, which far-off numbers would round away.
        wanted = np.clip(u, choices.min(axis=0), choices.max(axis=0), order="C")
        return kernels.nearest_choices(
            self.menu, stages, modes, wanted.reshape(len(modes), choices.shape[1])
        )

    def _batch(self, stage: int | Ints, modes: Ints, last: bool = False) -> tuple[Ints, Ints]:
        """Copies, as the kernels take them. They trust their indices, so those are checked here."""
        stages, modes = np.array(stage, np.int64, ndmin=1), np.array(modes, np.int64)
        horizon, count = self.problem.horizon, self.tables.states.count
        if horizon and stages.view(np.uint64).max(initial=0) >= horizon + last:
            raise InputError(f"stage must be from 0 to {horizon + last - 1}, not {stage}")
        if modes.view(np.uint64).max(initial=0) >= count:
            raise InputError(f"modes must run from 0 to {count - 1}, not {modes}")
        return stages, modes


class _FiniteStepper:
    """Its modes hold the true hidden values, and its x the belief of one who does not see them."""

    def __init__(self, task: FiniteTask) -> None:
        self._task, self._width = task, task.process.n_states
        self._thresholds = np.cumsum(task.tables.start_chances)[:-1]

    def begin(self, keys: Keys, modes: Ints, z: Floats) -> Any:
        tables, start = self._task.tables, self._task.process.start
        kernels.move_on(keys)
        uniforms = kernels.uniforms_of(keys, np.array([-1]))
        modes[:] = tables.start_states[self._thresholds.searchsorted(uniforms, side="right")]
        if self._width:
            z[: self._width] = start.beliefs[start.modes.searchsorted(tables.visible(modes))].T
        return self._task.shown(np.array([0]), modes)

    def step(self, stage: int | Ints, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Any:
        task, stages, u = self._task, np.array(stage, np.int64, ndmin=1), z[self._width : -1]
        task.execute(stages, modes, actions, u)
        before = modes.copy() if self._width else modes
        z[-1] = kernels.move(task.physics, stages, modes, u, kernels.uniforms_of(keys, stages))
        if self._width:
            x = z[: self._width].T
            for now, rows in rows_by_stage(np.broadcast_to(stages, len(modes))):
                x[rows] = task.process.updated(now, before[rows], x[rows], u.T[rows], modes[rows])
        return task.shown(stages + 1, modes)
