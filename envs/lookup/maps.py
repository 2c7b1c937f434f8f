"""What a wrapped environment's wrappers put between the task and the agent.

A wrapper is known to leave observations and actions alone, or is a function of each observation or
action, or needs stepping. The maps are made from copies, so using them disturbs nothing.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from exactgym._support.copies import Pickled
from exactgym._support.libraries import is_sb3_vector
from exactgym.envs.lookup.idle import IdleEnv, NeedsStepping, idle_in_place_of
from exactgym.envs.lookup.layers import Layers, all_layers, inside
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import NotApplicableError

BatchMap: TypeAlias = Callable[[Any], Any]
Fallback: TypeAlias = Callable[["WrappedTask", Any, str], "WrappedTask"]
"""From what is inside a layer that needs stepping, the layer and the reason, to what is outside."""

CUTS_SHORT = "cuts episodes short, and the optimum is of whole ones"
_OWN_STEP = "it has its own step or reset"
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
    warnings: tuple[str, ...] = ()
    """Those of the notes that give reason for distrust."""
    obstacle: str = ""
    """Why the wrappers have to be stepped. If they do, the maps only hint at what they do."""
    has_own_statistics: bool = False
    """Whether `normalisers` are the agent's, in place of the environment's."""

    @property
    def is_bare(self) -> bool:
        """Whether the agent meets the task's own observations and actions."""
        return not (self.observation_maps or self.action_maps or self.obstacle)

    @property
    def expected_actions(self) -> Any:
        """The space in which the agent should answer, or None if that is not known."""
        return self.action_space if self.action_maps else self.task.action_space

    def noted(self, *notes: str) -> "WrappedTask":
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def warned(self, *warnings: str) -> "WrappedTask":
        return replace(self.noted(*warnings), warnings=(*self.warnings, *filter(None, warnings)))

    def show(self, observations: Any) -> Any:
        return _stacked(self.show_each(observations))

    def show_each(self, observations: Any) -> Any:
        """Each row is as a wrapper returned it: a tuple indexes a table unlike an array."""
        for function in self.observation_maps:
            observations = function(observations)
        return observations

    def show_probe(self) -> Any:
        """What the wrappers make of a batch of one made-up observation."""
        return self.show(_made_up(self.task.observation_space))

    def execute(self, actions: Any) -> Any:
        for function in reversed(self.action_maps):
            actions = function(actions)
        return _stacked(actions)


class KeepsMaps:
    """Holds the maps of `_layers`. They are of copied code, so a pickle leaves them out."""

    _layers: Layers

    @cached_property
    def _wrapped(self) -> WrappedTask:
        return wrapped_task(self._layers)

    def __getstate__(self) -> dict[str, Any]:
        remade = ("_wrapped", "_solved") if "_layers" in vars(self) else ("_solved",)
        return {name: value for name, value in vars(self).items() if name not in remade}


def _refuse(inner: WrappedTask, layer: Any, reason: str) -> WrappedTask:
    raise NeedsStepping(
        f"the wrapper {type(layer).__name__} cannot be honoured: {reason}. Use the environment "
        "inside it."
    )


def wrapped_task(layers: Layers, fallback: Fallback = _refuse) -> WrappedTask:
    """Honour every wrapper, from the inside out. By default one that needs stepping is refused."""
    wrapped = _core(layers, fallback)
    for wrapper in layers.wrappers:
        try:
            wrapped = behind(wrapped, wrapper)
        except NeedsStepping as error:
            wrapped = fallback(wrapped, wrapper, str(error))
    return wrapped


def _core(layers: Layers, fallback: Fallback) -> WrappedTask:
    wrapped = WrappedTask(layers.tasks[0])
    if layers.parts:
        wrapped, *others = parts = [wrapped_task(part, fallback) for part in layers.parts]
        if others:
            _check_alike([_probe(part, layers.core.envs[0].action_space) for part in parts])
    elif layers.remote:
        _check_remote(layers)
    if _cuts_short(layers.core, wrapped.task):
        raise NotApplicableError(f"max_episode_steps {CUTS_SHORT}")
    if _is_patched(layers.core) or _USERS in _kinds(layers.core):
        return fallback(wrapped, layers.core, _OWN_STEP)
    return wrapped


def _is_patched(layer: Any) -> bool:
    """Whether its `step` or `reset` was replaced on the instance."""
    return bool(getattr(layer, "__dict__", {}).keys() & set(_STEPPING))


def _cuts_short(layer: Any, task: BaseTask) -> bool:
    """Whether a `TimeLimit`, or an environment's own limit, ends episodes early."""
    fields = getattr(layer, "__dict__", {})
    limit = fields.get("_max_episode_steps", fields.get("max_episode_steps"))
    return limit is not None and limit < (task.process.horizon or 0)


def changes_in(layers: Layers) -> list[str]:
    """The name of each wrapper or setting that makes an environment differ from its task."""
    task = layers.tasks[0]
    names = [name for part in layers.parts for name in changes_in(part)]
    names += [name for each in layers.remote for name in _names_in(each) if name not in _WATCHING]
    if _cuts_short(layers.core, task):
        names.append("max_episode_steps")
    if _is_patched(layers.core) or _USERS in _kinds(layers.core):
        names.append(f"{type(layers.core).__name__}'s own step and reset")
    for wrapper in layers.wrappers:
        watches = _kinds(wrapper) <= _WATCHING | {"TimeLimit"}
        if not watches or _cuts_short(wrapper, task) or _is_patched(wrapper):
            names.append(type(wrapper).__name__)
    return list(dict.fromkeys(names))


def _probe(wrapped: WrappedTask, action_space: Any) -> Hashable:
    """The task, and what the wrappers make of one observation and one action."""
    if wrapped.obstacle:
        statistics = [each.wrapper.obs_rms.mean.tobytes() for each in wrapped.normalisers]
        return wrapped.task.essence, wrapped.obstacle, *statistics
    observation, action = wrapped.show_probe(), wrapped.execute(_made_up(action_space))
    return wrapped.task.essence, observation.tobytes(), action.tobytes()


def _made_up(space: Any) -> Any:
    return np.full((1, *space.shape), 0.5).astype(space.dtype)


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
    """The classes whose code runs when the wrapper is reset and stepped, unless vouched for."""
    vouched, kinds = _vouched_for(wrapper), set()
    classes = [each for each in type(wrapper).__mro__ if each not in vouched]
    for name in _STEPPING:
        if owner := next((each for each in classes if name in vars(each)), None):
            method = getattr(owner, name)
            is_known = all(it.__module__.startswith(_KNOWN_CODE) for it in (owner, method))
            kinds.add(method.__qualname__.partition(".")[0] if is_known else _USERS)
    if isinstance(wrapper, gym.wrappers.NormalizeObservation):
        kinds.add("NormalizeObservation")
    return kinds - _BASES


def behind(inner: WrappedTask, wrapper: Any) -> WrappedTask:
    """`inner` with one more wrapper around it, or `NeedsStepping`."""
    name, kinds = type(wrapper).__name__, _kinds(wrapper)
    if _is_patched(wrapper):
        raise NeedsStepping(_OWN_STEP)
    if _vouched_for(wrapper):
        if kinds <= _WATCHING and _spaces(wrapper) != _spaces(inside(wrapper)):
            raise NeedsStepping(f"it says {_VOUCH}, but has spaces of its own")
        inner = inner.noted(f"{name} is trusted, on its word that its step and reset only watch.")
    if _cuts_short(wrapper, inner.task):
        raise NotApplicableError(f"the wrapper {name} cannot be honoured: it {CUTS_SHORT}")
    if kinds <= _WATCHING | {"TimeLimit"}:
        return inner
    if kinds <= _REWARDING:
        return inner.noted(f"The regret is in physical cost; {name}'s rewards play no part.")
    if is_normaliser(wrapper) and kinds <= _OBSERVING | _NORMALISING:
        if wrapper.observation_space.shape is None:
            raise NeedsStepping("its observations are not arrays")
        normaliser = frozen_normaliser(wrapper)
        maps: tuple[BatchMap, ...] = (*inner.observation_maps, normaliser)
        return replace(inner, observation_maps=maps, normalisers=(*inner.normalisers, normaliser))
    if inner.obstacle:
        raise NeedsStepping(inner.obstacle)
    if kinds <= _OBSERVING:
        outer = replace(inner, observation_maps=(*inner.observation_maps, _observing(wrapper)))
        _try(outer.show_probe)
        return outer
    if kinds <= _ACTING:
        maps = (*inner.action_maps, _acting(wrapper))
        return replace(inner, action_maps=maps, action_space=_space_taken(wrapper, inner))
    raise NeedsStepping(f"{_OWN_STEP} (see `{_VOUCH}`)" if _USERS in kinds else _OWN_STEP)


def _try(probe: Callable[[], Any]) -> None:
    """A made-up input may well be refused, so only what that reveals of the wrapper is raised."""
    try:
        with np.errstate(all="ignore"):
            probe()
    except NeedsStepping:
        raise
    except Exception:
        return


def _spaces(env: Any) -> tuple[Any, Any]:
    return env.observation_space, env.action_space


def _space_taken(wrapper: Any, inner: WrappedTask) -> Any:
    """None if the wrapper has left the space as it was, which its author may have forgotten."""
    if isinstance(wrapper, gym.wrappers.ClipAction | gym.wrappers.vector.ClipAction):
        return inner.expected_actions
    name = "single_action_space" if isinstance(wrapper, gym.vector.VectorEnv) else "action_space"
    space = getattr(wrapper, name)
    is_vague = isinstance(space, gym.spaces.Box) and not space.is_bounded()
    return None if is_vague or space == getattr(inside(wrapper), name) else space


def _observing(wrapper: Any) -> BatchMap:
    if wrapper.observation_space.shape is None:
        raise NeedsStepping("its observations are not arrays")
    if isinstance(wrapper, gym.wrappers.vector.VectorizeTransformObservation):
        return partial(_row_by_row, _detached(wrapper).wrapper.observation)
    return _map_of(_detached(wrapper))


def _map_of(detached: Any) -> BatchMap:
    if isinstance(detached, gym.vector.VectorWrapper):
        return partial(_at_once, detached.observations)  # type: ignore[attr-defined]
    return partial(_row_by_row, detached.observation)


def is_normaliser(wrapper: Any) -> bool:
    kinds = gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation
    return isinstance(wrapper, kinds) or is_sb3_vector(wrapper, "VecNormalize")


def frozen_normaliser(wrapper: Any) -> Normaliser:
    if is_sb3_vector(wrapper, "VecNormalize"):
        return Normaliser.of_sb3(wrapper)
    detached = _detached(wrapper)
    detached.update_running_mean = False
    return Normaliser(detached, _map_of(detached))


def only_watches(name: str) -> bool:
    """Whether the stock wrapper of this name leaves observations, actions and rewards alone."""
    return name in _WATCHING


def may_change_rewards(wrapper: Any) -> bool:
    """Other than as `VecNormalize` does."""
    return not _kinds(wrapper) <= _WATCHING | _OBSERVING | _NORMALISING | _ACTING | {"TimeLimit"}


def reward_map(wrapper: Any) -> BatchMap | None:
    """What a wrapper that `behind` accepts now does to a batch of rewards, if anything."""
    if is_sb3_vector(wrapper, "VecNormalize"):
        return wrapper.normalize_reward
    if not (kinds := _kinds(wrapper)) & _REWARDING:
        return None
    if "NormalizeReward" in kinds:
        return lambda rewards: rewards / np.sqrt(wrapper.return_rms.var + wrapper.epsilon)
    if isinstance(wrapper, gym.vector.VectorWrapper):
        return _detached(wrapper).rewards
    return partial(_row_by_row, _detached(wrapper).reward)


def action_space_of(env: Any, wrapped: WrappedTask) -> Any:
    """The space that the outermost wrapper declares for one agent."""
    if not wrapped.action_maps:
        return wrapped.task.action_space
    return env.single_action_space if isinstance(env, gym.vector.VectorEnv) else env.action_space


def _acting(wrapper: Any) -> BatchMap:
    if wrapper.action_space.shape is None:
        raise NeedsStepping("its actions are not arrays")
    detached = _detached(wrapper)
    if isinstance(wrapper, gym.wrappers.vector.VectorizeTransformAction):
        return partial(_row_by_row, detached.wrapper.action)
    if isinstance(wrapper, gym.vector.VectorWrapper):
        return partial(_at_once, detached.actions)
    return partial(_row_by_row, detached.action)


def _row_by_row(function: Callable[[Any], Any], batch: Any) -> Any:
    """An array if the function returns arrays, or else a list."""
    rows = [function(row) for row in batch]
    return np.array(rows) if all(isinstance(row, np.ndarray) for row in rows) else rows


def _at_once(function: BatchMap, batch: Any) -> Any:
    return function(_stacked(batch))


def _stacked(batch: Any) -> Any:
    return np.array(batch) if isinstance(batch, list) else batch


def _detached(wrapper: Any) -> Any:
    """A copy of the wrapper that cannot mistake its idle environment for the episode at hand."""
    return Pickled(wrapper, swap=idle_in_place_of(all_layers(wrapper)[:-1])).copy()


def has_own_step(env: Any) -> bool:
    """Whether any layer runs a `step` or `reset` of the user's."""
    return any(_is_patched(layer) or _USERS in _kinds(layer) for layer in all_layers(env))


def masking_wrapper(env: Any) -> Any:
    """The outermost wrapper that has `action_masks` of its own, or None."""
    wrappers = (layer for layer in all_layers(env)[::-1] if inside(layer) is not None)
    return next((it for it in wrappers if "action_masks" in {*vars(it), *dir(type(it))}), None)


def is_map(layer: Any) -> bool:
    """Whether the maps run all the code by which this layer could change during an episode."""
    kinds = _kinds(layer)
    return bool(kinds) and kinds <= _OBSERVING | _ACTING and not _vouched_for(layer)


_Absent = IdleEnv
"""Its name in the pickles of 0.2.0."""
