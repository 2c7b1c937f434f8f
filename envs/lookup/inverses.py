"""The way back through wrappers: from what an agent sees, and to what it should answer.

A wrapper gives only its forward map. A normaliser's is undone by formula and any other by Newton's
method, whose result is put through the map again. What cannot be recovered is refused.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.envs.lookup.layers import Layers
from exactgym.envs.lookup.maps import BatchMap, WrappedTask, reward_map
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.envs.simulation.episodes import play
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.envs.simulation.states import States
from exactgym.errors import InputError, NotApplicableError

_SETTLED, _CLOSE, _RECOVERED = 1e-12, 1e-6, 1e-5
"""A residual that ends the search, one that float32 can leave, and the error that a round trip may
have. Each is relative to one plus the entry."""
_SLOPE_STEP, _FLAT_STEP = 1e-3, 1e-4
"""Of finite differences, and of the test for an entry that makes no difference. Likewise."""
_ITERATIONS, _LEAST_DAMPING = 60, 1e-4
_TRIAL_EPISODES, _TRIAL_ROWS = 16, 128
_REWARDS = np.concatenate([-(2.0 ** np.arange(30, -31, -1)), [0], 2.0 ** np.arange(-30, 31)])


class RewardLine(NamedTuple):
    """The agent's reward is `slope` times the task's, plus `offset`, unless it is clipped."""

    slope: float = 1.0
    offset: float = 0.0
    is_clipped: bool = False


def states_behind(wrapped: WrappedTask, shown: Floats) -> States:
    """What a batch of the agent's observations stands for."""
    task = wrapped.task
    if not wrapped.observation_maps:
        return States(*task.decode(shown))
    observations = _unshown(wrapped, shown)
    if (lost := np.isnan(task.telling_entries(observations)).any(axis=1)).any():
        raise InputError(
            f"the stage, mode and state cannot be recovered from {shown[lost.argmax()].tolist()}: "
            "a wrapper has clipped, rounded or dropped one of them, or gives no such observation. "
            "RecordOptimum needs no observations."
        )
    try:
        return States(*task.decode(observations))
    except InputError as error:
        advice = " A normaliser's present statistics were undone, which fit only its latest output."
        raise InputError(
            f"behind its wrappers, {error}" + advice * bool(wrapped.normalisers)
        ) from None


def check_recoverable(wrapped: WrappedTask) -> None:
    """Refuse wrappers that show different states alike, as far as some random episodes tell."""
    if len(wrapped.observation_maps) == len(wrapped.normalisers):
        return
    observations = _trial_observations(wrapped.task)
    shown = np.asarray(wrapped.show(observations.copy()), dtype=np.float64)
    found, true = map(wrapped.task.telling_entries, (_unshown(wrapped, shown), observations))
    if (np.abs(found - true) > _RECOVERED * (1 + np.abs(true))).any():
        raise NotApplicableError(
            "the wrappers show different states alike, so an observation has no one optimum. "
            "Use the environment without them, or RecordOptimum, which needs no observations."
        )


def actions_for(wrapped: WrappedTask, space: Any, actions: Floats) -> Floats:
    """The agent's actions that the wrappers turn into these: in `space`, if that will do."""
    if not wrapped.action_maps:
        return actions
    check_continuous(space)
    check_continuous(wrapped.task.action_space)
    execute = partial(_flat, wrapped.execute, space.shape)
    low, high = space.low.ravel().astype(np.float64), space.high.ravel().astype(np.float64)
    middle = (low + high) / 2 if space.is_bounded() else np.clip(0.0, low, high)
    found = _preimages(execute, actions, middle)
    if (lost := np.isnan(found[:, 0])).any():
        raise NotApplicableError(
            "no action was found that the wrappers turn into the environment's own "
            f"{actions[lost.argmax()].tolist()}. Use the environment inside them."
        )
    inside = found.clip(low, high)
    if len(rows := np.flatnonzero((inside != found).any(axis=1))):
        rows = rows[_errors(execute(inside[rows]), actions[rows]) <= _CLOSE]
        found[rows] = inside[rows]
    return found.reshape(-1, *space.shape)


def check_continuous(space: Any) -> None:
    if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise NotApplicableError(
            f"the optimal action is continuous, and has no counterpart in {space}. "
            "Use the environment inside the wrapper that makes the actions discrete."
        )


def reward_line(layers: Layers) -> RewardLine:
    """What the wrappers now make of a reward. Only a line turns values into returns."""
    rewards = _rewards_behind(layers)
    if np.array_equal(rewards, _REWARDS):
        return RewardLine()
    low, high = rewards.min(), rewards.max()
    inner = np.flatnonzero((low < rewards) & (rewards < high))
    if len(inner) > 2:
        first, last, nearest = inner[0], inner[-1], inner[np.abs(_REWARDS[inner]).argmin()]
        slope = (rewards[last] - rewards[first]) / (_REWARDS[last] - _REWARDS[first])
        offset = rewards[nearest] - slope * _REWARDS[nearest]
        line, slack = slope * _REWARDS + offset, _CLOSE * (np.abs(slope * _REWARDS) + abs(offset))
        if slope > 0 and (np.abs(line.clip(low, high) - rewards) <= slack).all():
            return RewardLine(slope, offset, bool((np.abs(line - rewards) > slack).any()))
    raise NotApplicableError(
        "a wrapper does more to the rewards than scale, shift and clip them, so the optimum's "
        "return is not known in its units. Ask for values on the environment inside it."
    )


def _rewards_behind(layers: Layers) -> Floats:
    rewards, *others = [_rewards_behind(part) for part in layers.parts] or [_REWARDS]
    if not all(np.array_equal(rewards, other) for other in others):
        raise NotApplicableError("the sub-environments differ in their rewards; pass one of them")
    for wrapper in layers.wrappers:
        if (function := reward_map(wrapper)) is not None:
            with np.errstate(all="ignore"):
                rewards = np.asarray(function(rewards.copy()), dtype=np.float64)
    return rewards


def _unshown(wrapped: WrappedTask, shown: Floats) -> Floats:
    """The task's own observations, with NaN for each entry that the wrappers have lost."""
    space = wrapped.task.observation_space
    probe, shapes = np.full((1, *space.shape), 0.5), []
    for function in wrapped.observation_maps:
        shapes.append(np.shape(probe)[1:])
        probe = function(probe)
    for function, shape in zip(wrapped.observation_maps[::-1], shapes[::-1], strict=True):
        if isinstance(function, Normaliser):
            shown = function.undo(shown)
            continue
        flat, targets = partial(_flat, function, shape), shown.reshape(len(shown), -1)
        found = _preimages(flat, targets, np.full(np.prod(shape), 0.5))
        if len(rows := np.flatnonzero(~np.isnan(found[:, 0]))):
            is_idle = _idle_entries(flat, found[rows], np.isnan(targets[rows]))
            found[rows] = np.where(is_idle, np.nan, found[rows])
        shown = found.reshape(-1, *shape)
    return shown


def _trial_observations(task: BaseTask) -> Floats:
    rng, start = np.random.default_rng(0), task.process.start
    starts = start.from_uniforms(rng.random((_TRIAL_EPISODES, start.uniform_count)))
    uniforms = rng.random((task.episode_length, _TRIAL_EPISODES))
    steps = play(task, partial(task.random, rng=rng), *starts, uniforms)
    seen = np.concatenate([task.observe(stage, *step[:2]) for stage, step in enumerate(steps)])
    return np.asarray(rng.permutation(seen)[:_TRIAL_ROWS])


def _flat(function: BatchMap, shape: Iterable[int], rows: Floats) -> Floats:
    with np.errstate(all="ignore"):
        results = function(rows.reshape(-1, *shape).copy())
    return np.asarray(results, dtype=np.float64).reshape(len(rows), -1)


def _errors(results: Floats, targets: Floats) -> Floats:
    """Each row's largest. A target of NaN is met by anything."""
    errors = np.abs(results - targets) / (1 + np.abs(targets))
    return np.where(np.isnan(targets), 0.0, errors).max(axis=1)


def _preimages(function: BatchMap, targets: Floats, middle: Floats) -> Floats:
    """Rows that the function takes to the targets, or rows of NaN.

    The search begins at the targets themselves, which many wrappers keep, then at `middle`.
    """
    found = np.full((len(targets), len(middle)), np.nan)
    guesses = [np.nan_to_num(targets)] if targets.shape == found.shape else []
    for guess in (*guesses, np.broadcast_to(middle, found.shape)):
        if len(rows := np.flatnonzero(np.isnan(found[:, 0]))):
            found[rows] = _newton(function, targets[rows], guess[rows])
    return found


def _newton(function: BatchMap, targets: Floats, x: Floats) -> Floats:
    """Damped Gauss-Newton steps, for each row until it is settled or gets no closer."""
    results, damping = function(x), np.ones(len(x))
    errors = _errors(results, targets)
    for _ in range(_ITERATIONS):
        rows = np.flatnonzero((errors > _SETTLED) & (damping > _LEAST_DAMPING))
        if not len(rows):
            break
        steps = _SLOPE_STEP * (1 + np.abs(x[rows]))
        rises = _moved(function, x[rows], steps) - _moved(function, x[rows], -steps)
        usable = np.isfinite(rises) & ~np.isnan(targets[rows])[:, None]
        slopes = np.where(usable, rises, 0.0) / (2 * steps[..., None])
        residuals = np.nan_to_num(targets[rows] - results[rows])[:, None]
        tried = x[rows] + damping[rows, None] * (residuals @ np.linalg.pinv(slopes))[:, 0]
        reached = function(tried)
        better = (new_errors := _errors(reached, targets[rows])) < errors[rows]
        gained, stuck = rows[better], rows[~better]
        x[gained], results[gained] = tried[better], reached[better]
        errors[gained], damping[gained] = new_errors[better], 1.0
        damping[stuck] *= (errors[stuck] > _CLOSE) / 4
    return np.where(errors[:, None] <= _CLOSE, x, np.nan)


def _idle_entries(function: BatchMap, x: Floats, unseen: Bools) -> Bools:
    """[N, entries]: those that can go on rising or falling while no result that is seen changes."""
    steps, idle = _FLAT_STEP * (1 + np.abs(x)), np.zeros(x.shape, dtype=bool)
    for side in (steps, -steps):
        same = _moved(function, x, side) == _moved(function, x, 2 * side)
        idle |= (same | unseen[:, None]).all(axis=2)
    return idle


def _moved(function: BatchMap, x: Floats, steps: Floats) -> Floats:
    """[N, entry, result]: the function with each entry in turn moved by its step."""
    points = x[:, None] + steps[:, None] * np.eye(x.shape[1])
    return function(points.reshape(-1, x.shape[1])).reshape(*x.shape, -1)
