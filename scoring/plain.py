"""The plain way: the user's own environment and wrappers, played as the user's own loop would.

What is played is a copy of the stack, and of the agent with it if one can change the other. At the
bottom, the simulator takes its chance from the score's scenarios and records each decision.
"""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.copies import Pickled
from exactgym._support.libraries import is_sb3_vector
from exactgym._support.progress import track
from exactgym.envs.lookup.layers import all_layers, inside
from exactgym.envs.lookup.maps import CUTS_SHORT, is_normaliser, masking_wrapper
from exactgym.envs.sb3 import make_sb3_vec_env
from exactgym.envs.simulation.protocol import BaseTask, Keys
from exactgym.envs.simulation.simulator import Simulator
from exactgym.envs.simulation.states import rows_by_stage
from exactgym.envs.single import ExactEnv
from exactgym.errors import AgentError, ExactGymError, NotApplicableError
from exactgym.scoring.agents.policy import AGENT_FAULTS, Policy, describe, place
from exactgym.scoring.episodes import Episodes, Scenarios

Execute = Callable[[int, Ints, Floats, Floats], Floats]
"""From a stage, modes, states and the actions that reach the task, to physical actions."""

_SHOWING = {"RecordVideo", "VecVideoRecorder", "HumanRendering"}
_SEED_STREAM = 0x57AC4


class Stack:
    """A copy of an environment with its wrappers, behind one interface for its three kinds.

    Attributes:
        agent: The copy of the agent, if one was given to be copied with it.
        width: The number of sub-environments, or one.
    """

    def __init__(self, env: Any, task: BaseTask, execute: Execute, agent: Any = None) -> None:
        self.is_single, self._is_sb3 = isinstance(env, gym.Env), is_sb3_vector(env, "VecEnv")
        if not (self.is_single or self._is_sb3 or isinstance(env, gym.vector.VectorEnv)):
            raise NotApplicableError(
                f"this {type(env).__name__} would have to be stepped, which only an environment of "
                "Gymnasium or Stable-Baselines3 can be. Move what it changes into the agent."
            )
        try:
            parts = Pickled((env, agent), swap=_replacements(env, task), share=(gym.Space,))
            self.env, self.agent = parts.copy()
        except Exception as error:
            raise NotApplicableError(
                f"the environment has to be stepped, but cannot be copied: {describe(error)}"
            ) from error
        self.width = 1 if self.is_single else self.env.num_envs
        self.script = Script(task, execute)
        for layer in all_layers(self.env):
            _prepare(layer, self.script)

    def reset(self, scenarios: Scenarios, seed: int | None) -> Any:
        """Begin these episodes. Any further sub-environments play the first again, unrecorded."""
        self.script.load(scenarios)
        if self._is_sb3 and seed is not None:
            self.env.seed(seed)
        observations = self.env.reset() if self._is_sb3 else self.env.reset(seed=seed)[0]
        self.script.check_begun(self.width)
        return observations

    def step(self, actions: Any) -> tuple[Any, Bools]:
        """The next observations, and which episodes the outermost wrapper has ended."""
        if self._is_sb3:
            observations, _, done, _ = self.env.step(actions)
            return observations, done
        observations, _, terminated, truncated, _ = self.env.step(actions)
        done = np.atleast_1d(np.logical_or(terminated, truncated))
        mode = self.env.metadata.get("autoreset_mode")
        if done.any() and not done.all() and mode is gym.vector.AutoresetMode.DISABLED:
            observations, _ = self.env.reset(options={"reset_mask": done})
        return observations, done

    def for_all(self, action: Any) -> Any:
        """The batch that gives every sub-environment this action."""
        if self._is_sb3 or self.env.single_action_space.shape is not None:
            return np.array([action] * self.width)
        space, utils = self.env.single_action_space, gym.vector.utils
        batch: Any = utils.create_empty_array(space, self.width)
        return utils.concatenate(space, [action] * self.width, batch)

    def masks(self) -> Any:
        if self.is_single:
            return self.env.get_wrapper_attr("action_masks")()
        if isinstance(masker := masking_wrapper(self.env), gym.vector.VectorWrapper):
            return masker.action_masks()  # type: ignore[attr-defined]
        ask = self.env.env_method if self._is_sb3 else self.env.unwrapped.call
        return np.stack(ask("action_masks"))


class Script:
    """The `Stepper` of all a stack's simulators. An episode's key is its row in the scenarios.

    Attributes:
        lengths: The steps that each of those episodes has taken.
        shown: The task's own last observations.
    """

    def __init__(self, task: BaseTask, execute: Execute) -> None:
        self.task, self._execute, self._width = task, execute, task.process.n_states
        self.shown: Any = None

    def load(self, scenarios: Scenarios) -> None:
        self._scenarios, self._begun, self._is_resetting = scenarios, 0, True
        count, process = len(scenarios), self.task.process
        shape = count + 1, self.task.episode_length + 1  # The last row takes what does not count.
        states, actions = np.zeros((*shape, self._width)), np.zeros((*shape, process.n_actions))
        self._record = Episodes(np.zeros(shape, dtype=np.int64), states, actions, np.zeros(shape))
        self.lengths = np.zeros(count + 1, dtype=np.int64)

    def check_begun(self, width: int) -> None:
        self._is_resetting = False
        if self._begun != width:
            raise NotApplicableError(_CHOOSES_STARTS)

    def begin(self, keys: Keys, modes: Ints, z: Floats) -> Any:
        rows = np.full(len(keys), len(self._scenarios))
        if self._is_resetting:
            rows = np.minimum(self._begun + np.arange(len(keys)), rows)
            self._begun += len(keys)
            if self._begun > _MOST_STARTS * len(keys) + len(self._scenarios):
                raise NotApplicableError(_CHOOSES_STARTS)  # It may be waiting for another start.
        keys[:] = rows
        rows %= len(self._scenarios)
        modes[:], z[: self._width] = self._scenarios.modes[rows], self._scenarios.states[rows].T
        return self._observe(0, modes, self._scenarios.states[rows])

    def step(self, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Any:
        if np.ndim(stage):  # One for each row, after some episodes have ended early.
            return self._step_apart(np.asarray(stage), keys, modes, z, actions)
        rows, record, x = keys.astype(np.int64), self._record, z[: self._width].T.copy()
        u = self._execute(stage, modes, x, actions)
        uniforms = self._scenarios.uniforms[rows % len(self._scenarios), stage]
        costs, next_modes, next_x = self.task.advance(stage, modes, x, u, uniforms)
        record.modes[rows, stage], record.states[rows, stage] = modes, x
        record.actions[rows, stage], record.costs[rows, stage] = u, costs
        record.modes[rows, stage + 1], record.states[rows, stage + 1] = next_modes, next_x
        self.lengths[rows] = stage + 1
        modes[:], z[: self._width], z[self._width : -1], z[-1] = next_modes, next_x.T, u.T, costs
        return self._observe(stage + 1, modes, next_x)

    def episodes(self) -> Episodes:
        """The record, once the wrappers have ended every episode."""
        record, lengths = self._record, self.lengths[:-1, None]
        rows, stages = np.arange(len(lengths))[:, None], np.arange(self.task.episode_length)
        states = np.minimum(stages, lengths)
        is_over = self.task.process.ended(record.modes[rows, lengths][:, 0])
        if not (is_over | (lengths[:, 0] == len(stages))).all():
            raise NotApplicableError(f"a wrapper {CUTS_SHORT}")
        actions = record.actions[rows, np.minimum(stages, np.maximum(lengths - 1, 0))]
        modes, x = record.modes[rows, states], record.states[rows, states]
        return Episodes(modes, x, actions, record.costs[:-1, :-1])

    def _step_apart(self, stages: Ints, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Any:
        space = self.task.observation_space
        observations = np.empty((len(keys), *space.shape), space.dtype)
        for stage, rows in rows_by_stage(stages):
            own_modes, own_z = modes[rows], z[:, rows]
            observations[rows] = self.step(stage, keys[rows], own_modes, own_z, actions[rows])
            modes[rows], z[:, rows] = own_modes, own_z
        return observations

    def _observe(self, stage: int, modes: Ints, x: Floats) -> Any:
        self.shown = self.task.observe(stage, modes, x)
        return self.shown.copy()


_MOST_STARTS = 10_000
_CHOOSES_STARTS = (
    "a wrapper chooses where episodes begin, and the optimum is from the problem's own start"
)


class PlainLoop:
    """One agent in a copy of its environment, episode after episode.

    Attributes:
        is_joint: Whether the agent was copied with the environment.
        holds_original: Whether code that cannot be copied still leads it to the user's own.
    """

    def __init__(self, policy: Policy, env: Any, execute: Execute, seed: int) -> None:
        wrapped, agent = policy.wrapped, policy.agent
        self.is_joint = is_joint = holds_part_of(agent, env)
        self._stack = stack = Stack(env, wrapped.task, execute, agent if is_joint else None)
        agent = stack.agent if is_joint else agent
        held = Pickled(agent).objects() if is_joint else []
        self.holds_original = not set(map(id, held)).isdisjoint(map(id, all_layers(env)))
        self._policy = Policy(agent, wrapped, batched=policy.batched)
        has_own_masks = policy.takes_masks and masking_wrapper(env) is not None
        self._gets_masks = policy.gets_task_masks or has_own_masks
        self._normalisers = wrapped.normalisers if wrapped.has_own_statistics else ()
        if wrapped.has_own_statistics and any(map(is_normaliser, all_layers(env))):
            raise NotApplicableError(
                "these wrappers have to be stepped, and their normaliser is not the model's own. "
                "Score it behind the wrappers and statistics of its training."
            )
        entropy = np.random.SeedSequence(seed, spawn_key=(_SEED_STREAM,))
        self._seed: int | None = int(entropy.generate_state(1)[0] >> 1)
        for simulator in filter(None, (vars(it).get("_simulator") for it in all_layers(stack.env))):
            simulator.checked = self._checked

    def play(self, scenarios: Scenarios) -> Episodes:
        width = self._stack.width if self._policy.batched else 1
        firsts = track(range(0, len(scenarios), width), "Playing episodes")
        rounds = (scenarios[first : first + width] for first in firsts)
        return Episodes.joined([self._policy.call(self._round, each) for each in rounds])

    def _round(self, scenarios: Scenarios) -> Episodes:
        stack, count = self._stack, len(scenarios)
        observations, self._seed = stack.reset(scenarios, self._seed), None
        self._policy.reset()
        starts, is_over = np.ones(stack.width, dtype=bool), np.zeros(count, dtype=bool)
        while not is_over.all():
            self._stage = int(stack.script.lengths[:-1].max())
            actions = self._act(observations, starts)
            try:
                observations, starts = stack.step(actions)
            except ExactGymError:
                raise
            except Exception as error:
                raise AgentError(
                    f"a wrapper raised {describe(error)} at stage {self._stage}, given {actions!r}"
                ) from error
            is_over |= starts[:count]
        return stack.script.episodes()

    def _act(self, observations: Any, starts: Bools) -> Any:
        """An agent that takes one observation plays the first sub-environment."""
        stack, policy = self._stack, self._policy
        masks = stack.masks() if self._gets_masks else None
        if stack.is_single:
            observations, masks = _as_batch(observations), _as_batch(masks)
        for normaliser in self._normalisers:
            observations = normaliser(observations)
        if not policy.batched:
            observations, masks, starts = _first(observations), _first(masks), starts[:1]
        try:
            answer = policy.ask(observations, starts, masks)
        except AGENT_FAULTS as error:
            where = place(self._stage, observations)
            raise AgentError(f"the agent raised {describe(error)} {where}") from error
        if isinstance(answer, list | tuple) and not policy.gives_tuples:
            answer = np.asarray(answer)
        if policy.batched:
            return _first(answer) if stack.is_single else answer
        return answer if stack.is_single else stack.for_all(answer)

    def _checked(self, actions: Any, shape: tuple[int, ...]) -> Floats:
        """In place of the simulator's check: as lenient as the other ways, with their errors."""
        script = self._stack.script
        count = math.prod(shape) // math.prod(script.task.action_space.shape)
        is_one = shape == script.task.action_space.shape and self._policy.batched
        given = np.asarray(actions)[None] if is_one else actions
        return self._policy.as_actions(given, count, self._stage, script.shown)


def holds_part_of(agent: Any, env: Any) -> bool:
    """Whether stepping the environment could change what the agent reads, or the reverse."""
    if not all_layers(env):
        return False
    own = Pickled(agent, share=(gym.Space,))
    return own.overlaps(Pickled(env, swap=_replacements(env, None), share=(gym.Space,)))


def _replacements(env: Any, task: BaseTask | None) -> dict[int, Any]:
    """The copy writes no video, and sub-environments in other processes come into this one."""
    swap: dict[int, Any] = {}
    for layer in all_layers(env):
        if type(layer).__name__ in _SHOWING:
            swap[id(layer)] = inside(layer)
        elif isinstance(layer, gym.vector.AsyncVectorEnv):
            from exactgym.envs.vector import ExactVectorEnv  # d3rlpy's Gymnasium is too old for it.

            options = layer.num_envs, layer.render_mode, layer.metadata["autoreset_mode"]
            swap[id(layer)] = task and ExactVectorEnv(task, *options)
        elif is_sb3_vector(layer, "SubprocVecEnv"):
            count, mode = layer.num_envs, layer.render_mode
            swap[id(layer)] = task and make_sb3_vec_env(task, count, render_mode=mode)
    return swap


def _prepare(layer: Any, script: Script) -> None:
    """Freeze a copied layer's statistics, stop its files, and put the script at the bottom."""
    fields, task = vars(layer), script.task
    if is_normaliser(layer):
        setattr(layer, "training" if "training" in fields else "update_running_mean", False)
    if "results_writer" in fields:
        layer.results_writer = None
    if task.process.horizon is None:  # Runs are longer than the episodes of training.
        if isinstance(layer, gym.wrappers.TimeLimit):
            layer._max_episode_steps = task.episode_length
        elif {"_simulator", "max_episode_steps"} <= fields.keys():
            layer.max_episode_steps = None
    if (own := fields.get("_simulator")) is not None:
        if type(own) is not Simulator:
            raise NotApplicableError(
                f"this {type(layer).__name__} would have to be stepped, which only the NumPy "
                "environments can be. Score on one of those, with the same wrappers."
            )
        layer.task = task
        layer._simulator = Simulator(task, len(own.keys), record=own.history is not None)
        layer._simulator.use(script)
        if isinstance(layer, ExactEnv):
            layer._end = task.episode_length


def _as_batch(item: Any) -> Any:
    if isinstance(item, dict):
        return {name: _as_batch(part) for name, part in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        return np.asanyarray(item)[None]
    return None if item is None else [item]


def _first(batch: Any) -> Any:
    """Gymnasium batches each part of a dictionary or a tuple, and makes a tuple of texts."""
    if isinstance(batch, dict):
        return {name: _first(part) for name, part in batch.items()}
    if isinstance(batch, tuple) and not isinstance(batch[0], str):
        return tuple(map(_first, batch))
    return batch[0] if isinstance(batch, list) or np.ndim(batch) else batch
