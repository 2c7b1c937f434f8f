"""What a wrapped environment's wrappers put between the task and the agent.

Scoring runs the task's batched simulator and never steps the user's environment. So a wrapper is
either known to leave observations and actions alone, or applied as a function of each observation
or action, or refused.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from exactgym._support.libraries import is_sb3_vector
from exactgym._support.snapshot import reaches
from exactgym.envs.lookup.layers import Layers, inside
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import NotApplicableError

BatchMap: TypeAlias = Callable[[Any], Any]

_STEPPING = ("reset", "step", "step_async", "step_wait")
_KNOWN_CODE = ("exactgym.", "gymnasium.", "stable_baselines3.")
_VOUCH = "only_watches"
_USERS = "a user's class"
_BASES = {"Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper"}
_WATCHING = {
    *("Autoreset", "DictInfoToList", "HumanRendering", "Monitor", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("VecCheckNan", "VecMonitor", "VecVideoRecorder", "RecordOptimum", "RecordVectorOptimum"),
}
_REWARDING = {"NormalizeReward", "RewardWrapper", "VectorRewardWrapper"}
_OBSERVING = {"ObservationWrapper", "VectorObservationWrapper", "VectorizeTransformObservation"}
_ACTING = {"ActionWrapper", "VectorActionWrapper"}
_NORMALISING = {"NormalizeObservation", "VecNormalize"}


@dataclass(frozen=True, eq=False)
class WrappedTask:
    """A task, the maps that lead from it to the agent and back, and notes for the score."""

    task: BaseTask
    observation_maps: tuple[BatchMap, ...] = ()
    normalisers: tuple[Normaliser, ...] = ()
    """Those of the observation maps that apply running statistics."""
    action_maps: tuple[BatchMap, ...] = ()
    notes: tuple[str, ...] = ()
    action_space: Any = None
    """What the action maps take, or None if there are none or they do not say."""

    @property
    def expected_actions(self) -> Any:
        """The space in which the agent should answer, or None if that is not known."""
        return self.action_space if self.action_maps else self.task.action_space

    def show(self, observations: Any) -> Any:
        for function in self.observation_maps:
            observations = function(observations)
        return observations

    def show_probe(self) -> Any:
        """What the wrappers make of a batch of one made-up observation."""
        return self.show(np.full((1, *self.task.observation_space.shape), 0.5))

    def execute(self, actions: Any) -> Any:
        for function in reversed(self.action_maps):
            actions = function(actions)
        return actions


def wrapped_task(layers: Layers) -> WrappedTask:
    """Honour every wrapper, from the inside out, or raise `NotApplicableError`."""
    for layer in (*layers.wrappers[::-1], layers.core):
        if _is_patched(layer):
            raise _own_stepping(layer)
    return reduce(behind, layers.wrappers, _core(layers))


def _core(layers: Layers) -> WrappedTask:
    if layers.parts:
        parts = [wrapped_task(part) for part in layers.parts]
        _check_alike([_probe(part, layers.core.envs[0].action_space) for part in parts])
        return parts[0]
    if layers.remote:
        _check_remote(layers)
    elif _USERS in _kinds(layers.core):
        raise _own_stepping(layers.core)
    if _cuts_short(layers.core, layers.tasks[0]):
        raise NotApplicableError(
            "max_episode_steps cuts episodes short, and the optimum is of whole ones"
        )
    return WrappedTask(layers.tasks[0])


def _is_patched(layer: Any) -> bool:
    """Whether its `step` or `reset` was replaced on the instance."""
    return bool(getattr(layer, "__dict__", {}).keys() & set(_STEPPING))


def _cuts_short(layer: Any, task: BaseTask) -> bool:
    """Whether a `TimeLimit`, or an environment's own limit, ends episodes early."""
    limit = getattr(layer, "max_episode_steps", None)
    if isinstance(layer, gym.wrappers.TimeLimit):
        limit = layer._max_episode_steps
    return limit is not None and limit < task.problem.n_stages


def changes_in(layers: Layers) -> list[str]:
    """The name of each wrapper or setting that makes an environment differ from its task."""
    task = layers.tasks[0]
    names = [name for part in layers.parts for name in changes_in(part)]
    names += [name for each in layers.remote for name in _names_in(each) if name not in _WATCHING]
    names += ["max_episode_steps"] * _cuts_short(layers.core, task)
    if _is_patched(layers.core) or _USERS in _kinds(layers.core):
        names.append(f"{type(layers.core).__name__}'s own step and reset")
    for wrapper in layers.wrappers:
        watches = _kinds(wrapper) <= _WATCHING | {"TimeLimit"}
        if not watches or _cuts_short(wrapper, task) or _is_patched(wrapper):
            names.append(type(wrapper).__name__)
    return list(dict.fromkeys(names))


def _probe(wrapped: WrappedTask, action_space: Any) -> Hashable:
    """The task, and what the wrappers make of one observation and one action."""
    observation = wrapped.show_probe()
    action = wrapped.execute(np.full((1, *action_space.shape), 0.5).astype(action_space.dtype))
    return wrapped.task.essence, observation.tobytes(), action.tobytes()


def _check_alike(descriptions: list[Hashable]) -> None:
    if len(set(descriptions)) > 1:
        raise NotApplicableError(
            "the sub-environments differ in their arguments, wrappers or statistics, "
            "so score on one of them at a time"
        )


def _check_remote(layers: Layers) -> None:
    """Sub-environments in other processes say no more of their wrappers than their names."""
    pairs = zip(layers.tasks, layers.remote, strict=True)
    _check_alike([(task.essence, description) for task, description in pairs])
    for name in _names_in(layers.remote[0]):
        if name not in _WATCHING:
            raise NotApplicableError(
                f"the wrapper {name} is in another process, where scoring cannot apply it. "
                "Score on one environment with the same wrappers."
            )


def _names_in(description: str) -> list[str]:
    """The wrappers that an environment's `str` lists."""
    return description.partition("<ExactEnv")[0].split("<")[1:]


def _stepping_methods(env: Any) -> list[Any]:
    """Its `step` and `reset`. In place of one that is vouched for, the one that it overrides."""
    classes, vouched = type(env).__mro__, _vouched_for(env)
    methods = []
    for name in _STEPPING:
        owners = [each for each in classes if name in vars(each) and each not in vouched]
        methods += [getattr(owner, name) for owner in owners[:1]]
    return methods


def _vouched_for(wrapper: Any) -> list[type]:
    """The user's classes that `only_watches = True` covers.

    That is never a subclass of the one that says so, nor a wrapper that forwards the attribute.
    """
    if inside(wrapper) is None:
        return []
    holders = [wrapper, *type(wrapper).__mro__]
    for index, holder in enumerate(holders):
        if _VOUCH in vars(holder):
            covered = holders[max(index, 1) :] if getattr(wrapper, _VOUCH) is True else []
            return [each for each in covered if not each.__module__.startswith(_KNOWN_CODE)]
    return []


def _kinds(wrapper: Any) -> set[str]:
    """The classes whose code runs when the wrapper is reset and stepped."""
    kinds = {
        method.__qualname__.partition(".")[0]
        if method.__module__.startswith(_KNOWN_CODE)
        else _USERS
        for method in _stepping_methods(wrapper)
    }
    if isinstance(wrapper, gym.wrappers.NormalizeObservation):
        kinds.add("NormalizeObservation")
    return kinds - _BASES


def behind(inner: WrappedTask, wrapper: Any) -> WrappedTask:
    """`inner` with one more wrapper around it."""
    name, kinds = type(wrapper).__name__, _kinds(wrapper)
    if _vouched_for(wrapper):
        if kinds <= _WATCHING and _spaces(wrapper) != _spaces(inside(wrapper)):
            raise _refusal(wrapper, f"it says {_VOUCH}, but has spaces of its own")
        note = f"{name}'s own step and reset were left out, on its word that they only watch."
        inner = replace(inner, notes=(*inner.notes, note))
    if kinds <= _WATCHING:
        return inner
    if kinds == {"TimeLimit"}:
        if _cuts_short(wrapper, inner.task):
            raise _refusal(wrapper, "it cuts episodes short, and the optimum is of whole ones")
        return inner
    if kinds <= _REWARDING:
        note = f"The regret is in physical cost; {name}'s rewards play no part."
        return replace(inner, notes=(*inner.notes, note))
    if kinds <= _OBSERVING | _NORMALISING:
        function = _observation_map(wrapper, inner.task)
        outer = replace(inner, observation_maps=(*inner.observation_maps, function))
        if not isinstance(function, Normaliser):
            return outer
        return replace(outer, normalisers=(*inner.normalisers, function))
    if kinds <= _ACTING:
        maps = (*inner.action_maps, _action_map(wrapper, inner.task))
        return replace(inner, action_maps=maps, action_space=_space_taken(wrapper, inner))
    reason = "it has its own step or reset, so it may change more than one value"
    if _USERS in kinds:
        reason += f". If they only watch, give it the attribute {_VOUCH} = True"
    raise _refusal(wrapper, reason)


def _spaces(env: Any) -> tuple[Any, Any]:
    return env.observation_space, env.action_space


def _space_taken(wrapper: Any, inner: WrappedTask) -> Any:
    """None if the wrapper has left the space as it was, which its author may have forgotten."""
    if isinstance(wrapper, gym.wrappers.ClipAction | gym.wrappers.vector.ClipAction):
        return inner.expected_actions
    name = "single_action_space" if isinstance(wrapper, gym.vector.VectorEnv) else "action_space"
    space = getattr(wrapper, name)
    is_own = isinstance(space, gym.spaces.Box) and space != getattr(wrapper.env, name)
    return space if is_own and space.is_bounded() else None


def _observation_map(wrapper: Any, task: BaseTask) -> BatchMap:
    if wrapper.observation_space.shape is None:
        raise _refusal(wrapper, "its observations are not arrays")
    if is_normaliser(wrapper):
        return frozen_normaliser(wrapper, task)
    if isinstance(wrapper, gym.wrappers.AddRenderObservation):
        raise _refusal(wrapper, "it reads the environment's own state")
    if isinstance(wrapper, gym.wrappers.vector.VectorizeTransformObservation):
        return partial(_row_by_row, _detached(wrapper.wrapper, task).observation)
    return _map_of(_detached(wrapper, task))


def _map_of(detached: Any) -> BatchMap:
    if isinstance(detached, gym.vector.VectorWrapper):
        return detached.observations  # type: ignore[attr-defined]
    return partial(_row_by_row, detached.observation)


def is_normaliser(wrapper: Any) -> bool:
    kinds = gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation
    return isinstance(wrapper, kinds) or is_sb3_vector(wrapper, "VecNormalize")


def frozen_normaliser(wrapper: Any, task: BaseTask) -> Normaliser:
    if is_sb3_vector(wrapper, "VecNormalize"):
        return Normaliser.of_sb3(wrapper)
    detached = _detached(wrapper, task)
    detached.update_running_mean, detached.obs_rms = False, copy.deepcopy(wrapper.obs_rms)
    return Normaliser(detached, _map_of(detached))


def only_watches(name: str) -> bool:
    """Whether the stock wrapper of this name leaves observations, actions and rewards alone."""
    return name in _WATCHING


def may_change_rewards(wrapper: Any) -> bool:
    """Other than as `VecNormalize` does."""
    return not _kinds(wrapper) <= _WATCHING | _OBSERVING | _NORMALISING | _ACTING | {"TimeLimit"}


def reward_map(wrapper: Any, task: BaseTask) -> BatchMap | None:
    """What a wrapper that `behind` accepts now does to a batch of rewards, if anything."""
    if is_sb3_vector(wrapper, "VecNormalize"):
        return wrapper.normalize_reward
    if not (kinds := _kinds(wrapper)) & _REWARDING:
        return None
    if "NormalizeReward" in kinds:
        return lambda rewards: rewards / np.sqrt(wrapper.return_rms.var + wrapper.epsilon)
    if isinstance(wrapper, gym.vector.VectorWrapper):
        return _detached(wrapper, task).rewards
    return partial(_row_by_row, _detached(wrapper, task).reward)


def action_space_of(env: Any, wrapped: WrappedTask) -> Any:
    """The space that the outermost wrapper declares for one agent."""
    if not wrapped.action_maps:
        return wrapped.task.action_space
    return env.single_action_space if isinstance(env, gym.vector.VectorEnv) else env.action_space


def _action_map(wrapper: Any, task: BaseTask) -> BatchMap:
    if wrapper.action_space.shape is None:
        raise _refusal(wrapper, "its actions are not arrays")
    if isinstance(wrapper, gym.wrappers.vector.VectorizeTransformAction):
        wrapper = wrapper.wrapper
    if isinstance(wrapper, gym.vector.VectorWrapper):
        return _detached(wrapper, task).actions
    return partial(_row_by_row, _detached(wrapper, task).action)


def _row_by_row(function: Callable[[Any], Any], batch: Any) -> Any:
    return np.array([function(row) for row in np.asarray(batch)])


def _detached(wrapper: Any, task: BaseTask) -> Any:
    """A copy of the wrapper that cannot mistake its idle environment for the episode at hand."""
    function = getattr(wrapper, "func", None)
    stock = getattr(function, "__module__", "").startswith("gymnasium.")
    if function is not None and not stock and reaches(function, wrapper.unwrapped):
        raise _refusal(wrapper, "its function refers to the environment, which is not stepped")
    detached = copy.copy(wrapper)
    detached.env = _Absent(wrapper, task)
    return detached


class _Absent:
    """Stands in for a wrapper's environment. It has only what is the same in every episode."""

    def __init__(self, wrapper: Any, task: BaseTask) -> None:
        for name in ("observation_space", "action_space"):
            for space in (name, f"single_{name}"):
                if hasattr(wrapper.env, space):
                    setattr(self, space, getattr(wrapper.env, space))
        self.task, self.np_random = task, np.random.default_rng(0)
        self._refusal = str(_refusal(wrapper, "it reads the environment's own state"))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise NotApplicableError(self._refusal)


def _own_stepping(env: Any) -> NotApplicableError:
    return NotApplicableError(
        f"this {type(env).__name__} has its own step or reset, which scoring does not run. Do that "
        "work inside the agent, or state the changed problem as a Problem."
    )


def _refusal(wrapper: Any, reason: str) -> NotApplicableError:
    return NotApplicableError(
        f"the wrapper {type(wrapper).__name__} cannot be honoured: {reason}. Its work can be done "
        "inside the agent, which may keep state; then score on the environment without it."
    )
