"""Finding out, on a copy, whether an agent is a pure function of the observation.

Only such an agent may be asked about states out of order, which is faster, and without which
scenarios cannot be enumerated. The copy does all the work, and stays under watch: it must not
change, draw from a global generator, read its environment or answer a repeated query differently.
If it does, the real agent has not been called yet, and is played the plain way.

An agent that declares itself deterministic is not copied or watched, only asked twice. The wrappers
between it and the task have declared nothing, so they still are.
"""

import datetime
import enum
import functools
import importlib
import numbers
import random
import time
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.copies import Pickled
from exactgym._support.libraries import is_declared_deterministic, is_stock_sb3
from exactgym._support.seeding import generator_states
from exactgym.envs.lookup.idle import idle_in_place_of
from exactgym.scoring.agents.policy import Policy

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CLOSE_CALLS = 12
"""The first calls, after each of which the copy is compared. Memory may not outlast an episode."""
_BATCH_ROUNDING = 1e-4
"""How far an action may move with the batch around it, as float32 sums do. Relative to the
largest action in the batch, or to one."""
_CACHE = type(functools.cache(len))
_SCALARS = (numbers.Number, str, np.generic, enum.Enum, types.NoneType)
_CLOCKS = ("time", "monotonic", "perf_counter", "process_time")
_OUTSIDE = {
    "time": (*_CLOCKS, *(f"{name}_ns" for name in _CLOCKS)),
    "datetime": ("datetime",),
    "os": ("urandom",),
    "uuid": ("uuid4",),
    "secrets": ("choice", "randbelow", "randbits"),
    "random": ("Random", "SystemRandom"),
    "numpy.random": ("default_rng", "RandomState"),
    "numpy": ("random",),
}
"""What brings in chance, and the modules that lead there."""
_SEEDABLE = ("random", "numpy.random")


class Impure(BaseException):
    """The reason why an agent is no pure function. No `except Exception` of its own can hide it."""


class PurePolicy:
    """A policy that has been pure so far. Any method raises `Impure` once it is not.

    Args:
        layers: Those of the environment that the maps leave out, which the copy must not read.
        is_random: The agent may draw its actions. Its `probabilities`, if it has any, must be pure.

    Attributes:
        gives_chances: Whether its answers are those probabilities.
        assumption: What an exact score takes on trust, or "".
        seconds: What the agent's last call took.
    """

    def __init__(self, policy: Policy, layers: Iterable[Any], *, is_random: bool) -> None:
        self._real = self._policy = policy
        self._is_random, self._is_trial, self._has_warmed_up = is_random, False, False
        self.gives_chances, self.seconds = is_random and policy.has_probabilities, 0.0
        self._must_repeat = self.gives_chances or not is_random
        self._is_declared = is_declared_deterministic(policy.agent) and not is_random
        self._answers: list[tuple[int, Floats, Floats]] = []
        self._state: Pickled | None = None
        self._generators: list[Any] = []
        self.is_trusted = policy.built_in and policy.wrapped.is_bare
        is_known = policy.built_in or is_stock_sb3(policy.agent)
        self.assumption = "" if is_known else (_BELIEVED if self._is_declared else _UNSEEN)
        if self.gives_chances and not is_known:
            self.assumption += " It takes the agent's `probabilities` for those of its actions."
        self._subject = "a wrapper" if self._is_declared else "the agent"
        if self.is_trusted or (self._is_declared and policy.wrapped.is_bare):
            return
        with _failing_as_impure("the agent cannot be copied"):
            parts, guard = (policy.agent, policy.wrapped), _guarded if self._must_repeat else None
            self._original = Pickled(parts, swap=idle_in_place_of(layers), guard=guard)
            if self._original.is_opaque:
                raise Impure(f"{self._subject} holds an object whose state cannot be inspected")
            self._policy = self._copy()
            self._state = self._pickled(self._original.names)

    def __call__(self, stage: int, observations: Floats) -> Floats:
        """The actions, or their probabilities."""
        if not self._is_trial:
            return self._watched(stage, observations)
        with _failing_as_impure("a copy of the agent does not work by itself"):
            if not self._answers and self._state is not None:
                self._warm_up(stage, observations)
            compare = len(self._answers) < _CLOSE_CALLS
            answer = self._watched(stage, observations, compare=compare)
        self._answers.append((stage, observations, answer))
        return answer

    def checked(self, stage: int, observations: Floats) -> Floats:
        """As a call, but an agent that cannot be watched is asked twice."""
        answer = self(stage, observations)
        if self._is_declared and not self._real.built_in:
            self._expect(self._policy, stage, observations, answer)
        return answer

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """The queries of this block are put again after it, backwards and by themselves."""
        self._is_trial = True
        yield
        self._is_trial = False
        if not self._must_repeat:
            self._answers.clear()
        with _failing_as_impure("the agent fails when asked out of order"):
            self._replay(self._policy)
            if self._has_warmed_up:
                self._replay(self._copy())  # It may have kept something of its first observation.

    def confirm(self) -> None:
        """The copy was pure wherever it was asked, so now the agent itself can be."""
        if not self._real.built_in:
            agent = Policy(self._real.agent, self._policy.wrapped, batched=self._real.batched)
            for stage, observations, answer in self._answers:
                self._expect(agent, stage, observations, answer)

    def _copy(self) -> Policy:
        policy = Policy(*self._original.copy(), batched=self._real.batched)
        if self._is_declared:
            policy.function = self._exempt(policy.function)
        return policy

    def _pickled(self, names: frozenset[str]) -> Pickled:
        parts = self._policy.agent, self._policy.wrapped
        return Pickled(parts, share=GENERATORS if self._is_random else (), names=names)

    def _warm_up(self, stage: int, observations: Floats) -> None:
        """The first call may import, compile and fill caches, so the watch begins after it."""
        assert self._state is not None
        self._answer(self._policy, stage, observations)
        before, self._state = self._state, self._pickled(self._state.names)
        self._has_warmed_up = before.data != self._state.data
        if self._state.is_opaque:
            raise Impure(f"{self._subject} holds an object whose state cannot be inspected")

    def _watched(self, stage: int, observations: Floats, *, compare: bool = True) -> Floats:
        if self._state is None:
            return self._answer(self._policy, stage, observations)
        try:
            if self.gives_chances:  # Its memory would be written here, and only read below.
                self._policy(stage, observations)
            self._generators = generator_states() if self._must_repeat else []
            answer = self._answer(self._policy, stage, observations)
        except Exception:
            self._compare()  # A read of the environment fails, but the agent is not to blame.
            raise
        self._compare_generators()
        if compare:
            self._compare()
        return answer

    def _answer(self, policy: Policy, stage: int, observations: Floats) -> Floats:
        began = time.perf_counter()
        answer = (policy.probabilities if self.gives_chances else policy)(stage, observations)
        self.seconds = time.perf_counter() - began
        if self._policy.memory is not None:
            raise Impure("the agent carries a recurrent state" if policy.takes_memory else _DROPPED)
        return answer

    def _replay(self, policy: Policy) -> None:
        is_endless = policy.wrapped.task.process.horizon is None
        for stage, observations, answer in reversed(self._answers):
            # Without stages a state can be met first or later, so `episode_start` must not matter.
            self._expect(policy, int(stage == 0) if is_endless else stage, observations, answer)
            if len(observations) > 1:
                moved = np.abs(self._answer(policy, stage, observations[-1:]) - answer[-1:]).max()
                if moved > _BATCH_ROUNDING * max(np.abs(answer).max(), 1):
                    raise Impure("the agent's action depends on the rest of the batch")
        self._compare()

    def _expect(self, policy: Policy, stage: int, observations: Floats, answer: Floats) -> None:
        if not np.array_equal(self._answer(policy, stage, observations), answer):
            raise Impure("the agent gave different actions for the same observation")

    def _compare(self) -> None:
        if self._state is not None and self._pickled(self._state.names).data != self._state.data:
            raise Impure(f"{self._subject} {_CHANGES}")

    def _compare_generators(self) -> None:
        if self._generators and generator_states() != self._generators:
            raise Impure(f"{self._subject} {_CHANGES}")
        self._generators = []

    def _exempt(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, made free to draw in the middle of a watched call."""

        def exempted(*arguments: Any, **options: Any) -> Any:
            is_watched = bool(self._generators)
            self._compare_generators()
            answer = function(*arguments, **options)
            self._generators = generator_states() if is_watched else []
            return answer

        return exempted


_CHANGES = "draws random numbers, changes its own state or reads its environment"
_DROPPED = (
    "the agent returns a second value, which was dropped: only a parameter called `state` gets a "
    "recurrent state back"
)
_UNSEEN = (
    "This assumes that the agent keeps no state in a file, a server, a thread or compiled code."
)
_BELIEVED = "This takes the agent at its word that it is deterministic."


@contextmanager
def _failing_as_impure(reason: str) -> Iterator[None]:
    """If the fault is the agent's own, the plain way will meet it too, and report it."""
    try:
        yield
    except Exception as error:
        raise Impure(f"{reason} ({error})") from error


def _guarded(value: Any) -> Any:
    """A variable of the copy: a clock or a source of entropy gives the agent away when called."""
    if isinstance(value, _CACHE):
        return _with_copied_results(functools.partial(value))  # Or it would be guarded again.
    return _guards().get(id(value), value)


def _with_copied_results(cached: Callable[..., Any]) -> Callable[..., Any]:
    """A `functools.cache` hides what it holds, such as a generator. Copies of that are watched."""
    copies: dict[int, Any] = {}

    def function(*arguments: Any, **options: Any) -> Any:
        result = cached(*arguments, **options)
        is_computed = bool(arguments or options) and isinstance(result, tuple | np.ndarray)
        if is_computed or isinstance(result, _SCALARS):
            return result
        if id(result) not in copies:
            copies[id(result)] = Pickled(result, guard=_guarded).copy()
        return copies[id(result)]

    return function


@functools.cache
def _guards() -> dict[int, Any]:
    guards: dict[int, Any] = {id(__import__): _import_guarded}
    for path, names in _OUTSIDE.items():
        module, twin = importlib.import_module(path), types.ModuleType(path)
        originals = {name: getattr(module, name) for name in names}
        for original in originals.values():
            guards.setdefault(id(original), _guard(original, is_seedable=path in _SEEDABLE))
        vars(twin).update(vars(module), **{n: guards[id(it)] for n, it in originals.items()})
        guards[id(module)] = twin
    return guards


def _import_guarded(*arguments: Any, **options: Any) -> Any:
    return _guarded(__import__(*arguments, **options))


def _guard(source: Any, *, is_seedable: bool) -> Callable[..., Any]:
    if source is datetime.datetime:
        clock = _guard(source.now, is_seedable=False)
        members = dict.fromkeys(("now", "utcnow", "today"), clock)
        return type("datetime", (source,), {**members, "__module__": __name__})

    def guard(*arguments: Any, **options: Any) -> Any:
        if not is_seedable or all(each is None for each in (*arguments, *options.values())):
            raise Impure(f"the agent or a wrapper reads a clock or entropy ({source.__name__})")
        return source(*arguments, **options)

    guard.is_deterministic = True  # type: ignore[attr-defined]  # So that no copy is made of it.
    return guard
