"""A finite problem as pure JAX functions. `oracle/finite/tables.py` says how to read it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from exactgym._support.arrays import Ints
from exactgym.envs.differentiable.jax_env import Box, Discrete, EnvState, JaxEnv
from exactgym.envs.finite.task import FiniteTask
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.finite.tables import Lookup

_LARGEST = 2**30
"""Of an integer, so that the difference of two fits JAX's usual 32 bits."""


class FiniteJaxEnv(JaxEnv):
    """A state's `x` holds the problem's own integers, hidden ones too, and its `mode` is zero.

    Traced code cannot raise, so what is no action is taken as the nearest one.
    """

    supports_transition_gradients = transition_gradients_enabled = False
    task: FiniteTask  # type: ignore[assignment]

    def action_masks(self, state: EnvState) -> jax.Array:
        """Which actions of the `Discrete` space are allowed."""
        menu = self.task.menu
        stage = jnp.minimum(state.time, self.task.episode_length - 1)
        row = _combined(0, menu.row_strides, [stage, *self._digits(state)])
        return self._array(menu.masks)[row]

    def get_obs(self, state: EnvState, params: Any = None, key: Any = None) -> jax.Array:
        view, point = self.task.view, [state.time, *self._digits(state)]
        sums = [_combined(*entry, point) for entry in zip(view.offsets, view.weights, strict=True)]
        observation = jnp.stack(sums).reshape(self.task.observation_space.shape)
        if self.task.shows != "scaled":
            return observation
        # XLA multiplies by the reciprocal, which can pass the ends of the space.
        return jnp.clip(observation / self._array(view.divisors.astype(float)), -1, 1)

    def _prepare(self) -> None:
        task, states = self.task, self.task.tables.states
        self.num_actions = len(task.tables.choices)
        ends = [task.view.at(np.outer([0, 1], task.view.sizes - 1)), task.tables.choices]
        ends += [states.lows, states.lows + states.steps * states.sizes]
        if max(np.abs(each).max() for each in ends) > _LARGEST:
            raise TooLargeError(f"JAX takes no state, action or index above {_LARGEST:,} in size")

    def _transition(
        self, state: EnvState, action: jax.Array, uniforms: jax.Array
    ) -> tuple[EnvState, jax.Array]:
        physics, tables = self.task.physics, self.task.tables
        choice = self._array(tables.actions.digits_of(tables.choices))[self._choice(state, action)]
        point = [state.time, *self._digits(state), *choice]
        thresholds, noises = physics.thresholds, []
        for k, values in enumerate(tables.noise_values):
            first = _combined(thresholds.offsets[k], thresholds.strides[k], point)
            row = jax.lax.dynamic_slice(self._array(thresholds.values), [first], [len(values)])
            noises.append(jnp.sum(row <= uniforms[k], dtype=jnp.int32))
        digits = self._read(physics.next_state, point + noises)
        x = self._array(tables.states.lows) + self._array(tables.states.steps) * digits
        cost = self._read(physics.costs, point + noises).sum()
        final = physics.discount * self._read(physics.final_cost, [0, *digits])[0]
        cost += jnp.where(state.time == physics.last_stage, final, 0)
        has_ended = self._read(physics.ended, point)[0]
        following = EnvState(state.time + 1, state.mode, jnp.where(has_ended, state.x, x))
        return following, jnp.where(has_ended, 0, cost)

    def _choice(self, state: EnvState, action: jax.Array) -> jax.Array:
        """The nearest allowed action's index."""
        task, choices = self.task, self._array(self.task.tables.choices)
        if jnp.shape(action) != task.action_space.shape:
            raise InputError(
                f"the action has shape {jnp.shape(action)}; it must have shape "
                f"{task.action_space.shape}. For a batch of episodes, use jax.vmap."
            )
        wanted = jnp.rint(action)
        if task.action_mode != "physical":
            index = wanted.clip(0, len(choices) - 1).astype(jnp.int32)
            if task.menu.masks.all():
                return index
            wanted = choices[index]
        wanted = wanted.clip(choices.min(axis=0), choices.max(axis=0))
        distances = jnp.abs(choices - wanted).sum(axis=1)
        return jnp.where(self.action_masks(state), distances, jnp.inf).argmin()

    def _is_terminal(self, state: EnvState) -> jax.Array:
        has_ended = self._read(self.task.physics.ended, [0, *self._digits(state)])[0]
        return has_ended | (state.time >= (self.task.problem.horizon or jnp.inf))

    def _info(self, state: EnvState) -> dict[str, jax.Array]:
        is_physical = self.task.action_mode == "physical"
        return {} if is_physical else {"action_mask": self.action_masks(state)}

    def _uniforms(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        uniforms = jax.random.uniform(
            key, (len(self.task.tables.noise_values) + 1,), self.task.dtype
        )
        return uniforms[:-1], uniforms[-1]

    def _start(self, uniforms: jax.Array) -> EnvState:
        tables = self.task.tables
        thresholds = self._array(np.cumsum(tables.start_chances)[:-1])
        drawn = jnp.searchsorted(thresholds, uniforms, side="right") if len(thresholds) else 0
        x = self._array(tables.states.integers(tables.start_states))[drawn]
        return EnvState(jnp.int32(0), jnp.int32(0), x)

    def _space(self, space: Any) -> Any:
        if isinstance(space, spaces.Discrete):
            return Discrete(int(space.n))
        if isinstance(space, spaces.MultiDiscrete):
            space = spaces.Box(space.start, space.start + space.nvec - 1, dtype=np.int64)
        low, high = self._array(space.low), self._array(space.high)
        return Box(low, high, space.shape, low.dtype)

    def _digits(self, state: EnvState) -> jax.Array:
        states = self.task.tables.states
        return (state.x - self._array(states.lows)) // self._array(states.steps)

    def _read(self, lookup: Lookup, point: list[Any]) -> jax.Array:
        """[table]"""
        tables = zip(lookup.offsets, lookup.strides, strict=True)
        return self._array(lookup.values)[jnp.stack([_combined(*each, point) for each in tables])]


def _combined(offset: int, weights: Ints, point: list[Any]) -> jax.Array:
    """offset + weights @ point, term by term, which XLA fuses. Axes that are left out are zero."""
    terms = (int(weight) * digit for weight, digit in zip(weights, point, strict=False) if weight)
    return jnp.asarray(sum(terms, int(offset)), jnp.int32)
