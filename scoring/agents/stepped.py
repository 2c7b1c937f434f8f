"""What can be told of a wrapper that has to be stepped, so that a model behind it is checked too.

A copy of the wrapper plays a few episodes. An entry of its output that always equals one entry of
the observation at hand is taken for that entry, as is the newest frame of a stack. Any other is
unknown, and shown as NaN.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lookup.layers import inside
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.errors import NotApplicableError
from exactgym.scoring.episodes import draw_scenarios
from exactgym.scoring.plain import Stack

_STEPS = 300
_FLOAT32_ROUNDING = 1e-6


def behind_stepped(inner: WrappedTask, layer: Any, reason: str) -> WrappedTask:
    """`inner` with one more layer around it, which rules out all but the plain way."""
    obstacle = inner.obstacle or f"{type(layer).__name__} has to be stepped: {reason}"
    outer = replace(inner, obstacle=obstacle)
    if inside(layer) is None:
        return outer
    outer = replace(outer, observation_maps=(*inner.observation_maps, _KnownEntries(inner, layer)))
    if _space(layer, "action") == _space(inside(layer), "action"):
        return outer
    maps = (*inner.action_maps, _unknown)
    return replace(outer, action_maps=maps, action_space=_space(layer, "action"))


class _KnownEntries:
    """A map of observations that gives NaN wherever the wrapper's output is not a copy of one."""

    _is_immutable = True

    def __init__(self, inner: WrappedTask, wrapper: Any) -> None:
        self._inner, self._wrapper = inner, wrapper

    def __call__(self, observations: Any) -> Floats:
        flat = np.reshape(observations, (len(observations), -1))
        return np.column_stack([flat, np.full(len(flat), np.nan)])[:, self._sources]

    @cached_property
    def _sources(self) -> Ints:
        """For each entry of the output, the entry of the input that it is, or −1."""
        if _space(self._wrapper, "observation").shape is None:
            _unknown()
        given, shown = self._played()
        inputs, outputs = given.reshape(len(given), -1), shown.reshape(len(shown), -1)
        varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0)
        sources = np.full(outputs.shape[1], -1)
        for entry, column in enumerate(outputs.T):
            same = np.isclose(inputs[:, varying].T, column, _FLOAT32_ROUNDING, 0).all(axis=1)
            sources[entry] = varying[same.argmax()] if same.sum() == 1 else -1
        return sources.reshape(shown.shape[1:])

    def _played(self) -> tuple[Floats, Floats]:
        """What went into the wrapper and what came out, at each step of some random episodes."""
        task = self._inner.task
        stack = Stack(self._wrapper, task, task.to_physical)
        space = copy.deepcopy(_space(self._wrapper, "action"))
        space.seed(0)
        scenarios = next(draw_scenarios(task, max(_STEPS // task.episode_length, 2), 0))
        own, shown = [], []
        for episode in range(len(scenarios)):
            observations, is_over = stack.reset(scenarios[episode : episode + 1], episode), False
            while not is_over:
                own.append(stack.script.shown[0])
                shown.append(np.array(observations if stack.is_single else observations[0]))
                action = space.sample()
                actions = action if stack.is_single else stack.for_all(action)
                observations, ended = stack.step(actions)
                is_over = bool(ended.any())
        return np.asarray(self._inner.show(np.array(own)), float), np.array(shown, float)


def _space(env: Any, kind: str) -> Any:
    """That of one sub-environment."""
    name = f"single_{kind}_space"
    return getattr(env, name if hasattr(type(env), name) or name in vars(env) else f"{kind}_space")


def _unknown(*_: Any) -> Any:
    raise NotApplicableError("a wrapper has to be stepped, which only a score or a rollout does")
