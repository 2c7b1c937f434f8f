"""The environment as pure JAX functions, with the calls of gymnax. It does not need gymnax."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from exactgym.envs.differentiable.arrays import array_tables
from exactgym.envs.differentiable.precision import warn_if_float32_is_coarse
from exactgym.envs.differentiable.step import ArrayStep, guard_moves
from exactgym.envs.lq.task import Task
from exactgym.errors import InputError

try:  # gymnax's wrappers ask for its own classes of spaces.
    from gymnax.environments.spaces import Box as GymnaxBox
    from gymnax.environments.spaces import Discrete as GymnaxDiscrete
except (ImportError, AttributeError):  # It is missing, or was written for another JAX.
    GymnaxBox = GymnaxDiscrete = object

_MOST_UNROLLED = 32
_ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


class _Fields:
    """A dataclass that acts as flax's do, and that flax can serialise where it is installed."""

    def __init_subclass__(cls) -> None:
        with suppress(ImportError, AttributeError):
            from flax.serialization import register_serialization_state

            register_serialization_state(cls, asdict, lambda old, fields: old.replace(**fields))

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        return replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnvParams(_Fields):
    """A problem's own numbers are fixed when the environment is made, like its optimum."""

    max_steps_in_episode: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnvState(_Fields):
    """Where one episode stands: its stage, its mode, and its state in physical units.

    Attributes:
        time: The index of the decision to come.
        mode: The index of the mode.
        x: The state.

    Example:
        >>> import jax
        >>> env, params = exactgym.make_jax_env("LOB-v0")
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> float(env.get_obs(state.replace(x=state.x / 2))[3])  # Half of the shares remain.
        0.5
    """

    time: jax.Array
    mode: jax.Array
    x: jax.Array


@dataclass(frozen=True, eq=False)
class Box(GymnaxBox):
    """A space with the attributes and methods of gymnax's, and one of them if it is installed."""

    low: jax.Array
    high: jax.Array
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: jax.Array) -> jax.Array:
        if jnp.issubdtype(self.dtype, jnp.integer):
            return jax.random.randint(key, self.shape, self.low, self.high + 1, self.dtype)
        share = jax.random.uniform(key, self.shape, self.dtype)
        return (1 - share) * self.low + share * self.high

    def contains(self, x: jax.Array) -> jax.Array:
        return jnp.all((x >= self.low) & (x <= self.high))


@dataclass(frozen=True, eq=False)
class Discrete(GymnaxDiscrete):
    """The integers from 0 to n − 1, in the same way."""

    n: int
    shape = ()
    dtype = jnp.int32

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.randint(key, (), 0, self.n, self.dtype)

    def contains(self, x: jax.Array) -> jax.Array:
        return jnp.all((x >= 0) & (x < self.n))


class _Unrolled:
    """`jax.numpy`, with short reductions written out term by term.

    XLA then fuses a whole step into a few loops along the batch, which on a CPU is many times as
    fast as reducing over a handful of entries.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def sum(self, terms: jax.Array, axis: int) -> jax.Array:
        if not 0 < terms.shape[axis] <= _MOST_UNROLLED:
            return jnp.sum(terms, axis)
        return reduce(jnp.add, jnp.unstack(terms + 0, axis=axis))  # Booleans become integers.

    def amax(self, terms: jax.Array, axis: int) -> jax.Array:
        if terms.shape[axis] > _MOST_UNROLLED:
            return jnp.amax(terms, axis)
        return reduce(jnp.maximum, jnp.unstack(terms, axis=axis))


def default_dtype() -> str:
    return jax.dtypes.canonicalize_dtype(np.float64).name


class JaxEnv:
    """An environment as pure functions. Each call is about one episode; `jax.vmap` makes a batch.

    In an LQ problem, gradients flow through a step from the action and the state to the
    observation, the next state and the reward. Traced code cannot raise, so a NaN action gives NaN
    results. A finite problem has no gradients, and has `action_masks(state)`.

    An episode that ends is followed at once by the next. `info` has `cost`, `discount`,
    `terminated`, `truncated`, `final_observation` and, in a finite problem, `action_mask`. An index
    out of range is clipped. There is a warning if 16 naive episodes show that float32 is too coarse
    for the costs, but not if only a better policy would show it.

    Attributes:
        default_params: The parameters. Their one field is `max_steps_in_episode`.
        num_actions: The length of an action, or the number of a finite problem's actions.
        supports_transition_gradients, transition_gradients_enabled: For gymnax's sake.

    Example:
        >>> import jax
        >>> env, params = exactgym.make_jax_env("LOB-v0")
        >>> env.with_transition_gradients() is env
        True
        >>> first, second, third = jax.random.split(jax.random.key(0), 3)
        >>> observation, state = env.reset(first, params)
        >>> action = env.action_space(params).sample(second)
        >>> observation, state, reward, *ends, info = env.step(third, state, action, params)
        >>> int(state.time), bool(env.observation_space(params).contains(env.get_obs(state)))
        (1, True)
    """

    supports_transition_gradients = transition_gradients_enabled = True

    def __init__(self, task: Task, legacy_step: bool = False) -> None:
        if task.dtype == "float64" and default_dtype() != "float64":
            raise InputError(f'dtype="float64" needs {_ENABLE_X64} to come first')
        self.task, self.name, self._legacy_step = task, task.name, legacy_step
        self.default_params = EnvParams(task.episode_length)
        self._prepare()

    def _prepare(self) -> None:
        task = self.task
        if task.dtype == "float32":
            warn_if_float32_is_coarse(task, f"Use float64, after {_ENABLE_X64}.")
        self.num_actions = task.problem.n_actions
        with jax.ensure_compile_time_eval():  # Scripts make the environment inside `jit` too.
            tables = array_tables(task, self._array)
        self._arrays = ArrayStep(_Unrolled(), tables, task.problem.probabilities.shape[-1])
        start = task.start
        self._is_random = [
            len(start.cases[0]) > 1,
            bool((start.high > start.low).any()),
            bool(start.zero_probabilities.any()),
        ]

    def with_transition_gradients(self) -> Self:
        """The environment itself."""
        return self

    def observation_space(self, params: EnvParams | None = None) -> Any:
        """A space with `shape`, `dtype`, `sample(key)`, `contains(x)`, and its bounds or `n`."""
        return self._space(self.task.observation_space)

    def action_space(self, params: EnvParams | None = None) -> Any:
        """A space of the same kind as `observation_space`."""
        return self._space(self.task.action_space)

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: jax.Array, params: EnvParams | None = None) -> tuple[jax.Array, EnvState]:
        """The first observation and state of an episode."""
        state = self._start(self._uniforms(key)[1])
        return self.get_obs(state), state

    @partial(jax.jit, static_argnums=0)
    def step(
        self, key: jax.Array, state: EnvState, action: jax.Array, params: EnvParams | None = None
    ) -> tuple[Any, ...]:
        """The observation, state, reward, `terminated`, `truncated` and info after an action.

        When an episode ends, the observation and the state are those of the next one, and its own
        last observation is `info["final_observation"]`. `info["cost"]` is the physical cost.
        """
        for_step, for_start = self._uniforms(key)
        following, cost = self._transition(state, action, for_step)
        terminated = self._is_terminal(following)
        limit = (params or self.default_params).max_steps_in_episode
        truncated = (following.time >= limit) & ~terminated
        done = terminated | truncated
        state = jax.tree.map(partial(jnp.where, done), self._start(for_start), following)
        info = {
            "cost": cost,
            "discount": 1 - terminated.astype(cost.dtype),
            "terminated": terminated,
            "truncated": truncated,
            "final_observation": self.get_obs(following),
            **self._info(state),
        }
        ends = (done,) if self._legacy_step else (terminated, truncated)
        return self.get_obs(state), state, cost / -self.task.cost_scale, *ends, info

    def get_obs(self, state: EnvState, params: Any = None, key: Any = None) -> jax.Array:
        """The observation of a state."""
        return self._arrays.observe(state.time, state.mode[None], state.x[:, None])[:, 0]

    def _transition(
        self, state: EnvState, action: jax.Array, uniform: jax.Array
    ) -> tuple[EnvState, jax.Array]:
        task, arrays, stage, modes = self.task, self._arrays, state.time, state.mode[None]
        if jnp.shape(action) != (self.num_actions,) and (jnp.ndim(action) or self.num_actions > 1):
            raise InputError(
                f"the action has shape {jnp.shape(action)}; it must have shape "
                f"({self.num_actions},). For a batch of episodes, use jax.vmap."
            )
        given = jnp.asarray(action, task.dtype).reshape(-1, 1)
        z = arrays.to_physical(
            stage, modes, state.x[:, None], given, task.action_mode == "physical"
        )
        if task.bounds.guard is not None:
            # As raw bits: the callback's thread may not have x64 enabled, and would round them.
            bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(z), jnp.uint32)
            place = stage, modes, bits
            moves = jax.pure_callback(self._guard_moves, bits, *place, vmap_method="sequential")
            z += jax.lax.bitcast_convert_type(moves, z.dtype)
        mode, x = arrays.move(stage, modes, z, arrays.branch(stage, modes, uniform))
        return EnvState(stage + 1, mode[0], x[:, 0]), arrays.cost(stage, modes, z)[0]

    def _is_terminal(self, state: EnvState) -> jax.Array:
        return state.time >= self.task.episode_length

    def _info(self, state: EnvState) -> dict[str, jax.Array]:
        return {}

    def _guard_moves(self, stage: Any, modes: Any, bits: Any) -> NDArray[np.uint32]:
        guard, dtype = self.task.bounds.guard, self.task.dtype
        assert guard is not None
        z = np.array(bits).view(dtype).reshape(-1, 1).astype(np.float64)
        moves = guard_moves(guard, int(stage), np.asarray(modes), z)
        return moves.astype(dtype).view(np.uint32).reshape(bits.shape)

    def _uniforms(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One for a transition, and then those for a start. Drawing is a step's dearest part."""
        count = 1 + np.dot(self._is_random, [1, *2 * [self.task.problem.n_states]])
        uniforms = jax.random.uniform(key, (int(count),), self.task.dtype)
        return uniforms[:1], uniforms[1:]

    def _start(self, uniforms: jax.Array) -> EnvState:
        start, (has_cases, has_width, has_zeros) = self.task.start, self._is_random
        chances, modes, shifts = start.cases
        states, x = len(start.low), self._array(start.low)
        thresholds = self._array(np.cumsum(chances)[:-1] / chances.sum())
        case = self._arrays.xp.sum(uniforms[0] >= thresholds, axis=0) if has_cases else 0
        if has_width:
            x += uniforms[has_cases:][:states] * self._array(start.high - start.low)
        if has_zeros:
            x = jnp.where(uniforms[-states:] < self._array(start.zero_probabilities), 0, x)
        return EnvState(jnp.int32(0), self._array(modes)[case], x + self._array(shifts)[case])

    def _array(self, array: NDArray[Any]) -> jax.Array:
        return jnp.asarray(array, {"f": self.task.dtype, "i": "int32"}.get(array.dtype.kind))

    def _space(self, space: spaces.Box) -> Any:
        most = np.finfo(self.task.dtype).max
        low, high = (
            self._array(end.astype(float).clip(-most, most)) for end in (space.low, space.high)
        )
        return Box(low, high, space.shape, low.dtype)
