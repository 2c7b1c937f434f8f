"""Watching calls for anything but their arguments that their answers could depend on."""

import gc
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType, FunctionType
from typing import Any

from exactgym._support.libraries import is_library, is_torch
from exactgym._support.seeding import generator_states
from exactgym._support.snapshot import Code, snapshot

_ENTROPY = {"urandom", "getrandom"}
_CLOCKS = {"now", "utcnow", "today"} | {
    clock + unit
    for clock in ("time", "monotonic", "perf_counter", "process_time", "clock_gettime")
    for unit in ("", "_ns")
}
_SOURCES = _ENTROPY | _CLOCKS | {"seed"}
_COMPILERS = ("jax.", "numba.", "torch._dynamo.", "torch._inductor.")
_CHANGES = "draws random numbers or changes its own state"


class Watch:
    """Keeps an eye on `root`, on the globals of the code that is seen to run, and on chance.

    Attributes:
        lapse: The first thing seen that a pure function does not do, or "".
        widened: Whether the last call ran code for the first time. Its globals are watched only
            from then on, so that call needs repeating.
    """

    def __init__(self, root: Any, entry: Any) -> None:
        """`entry` is the function that will be called, whose globals are watched from the start."""
        self.lapse, self.widened = "", False
        self._root = root
        self._seen: dict[int, Any] = {}
        self._codes: list[Code] = []
        self._snapshot: bytes | None = None
        self._watched: list[Code] = []
        self._generators: list[Any] | None = None
        entry = getattr(entry, "__func__", entry)
        if isinstance(entry, FunctionType) and not is_library(entry.__globals__):
            self._seen[id(entry.__code__)] = entry.__code__
            self._codes.append((entry.__code__, entry.__globals__))

    def begin(self) -> None:
        """Take the present state as the one that must not change."""
        self._watched = list(self._codes)
        self._snapshot = snapshot(self._root, self._watched)

    def inspect(self) -> None:
        if self._snapshot is None:
            self._note("holds an object whose state cannot be inspected")
        elif not self.lapse and snapshot(self._root, self._watched) != self._snapshot:
            self._note(_CHANGES)

    def call(self, function: Callable[[], Any], *, listen: bool) -> Any:
        """`function()`. Listening to every call within it finds clocks and new code, slowly."""
        self._generators = generator_states()
        try:
            with self._listening(listen and not self.lapse):
                answer = function()
            self._check_generators()
        finally:
            self._generators = None
        self.widened = len(self._codes) > len(self._watched)
        if self.widened:
            self.inspect()
            self.begin()
        return answer

    def exempt(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, made free to do as it likes in the middle of a watched call."""

        def exempted(*arguments: Any, **options: Any) -> Any:
            if self._generators is None:
                return function(*arguments, **options)
            listening = sys.getprofile() == self._hear
            if listening:
                sys.setprofile(None)
            self._check_generators()
            try:
                return function(*arguments, **options)
            finally:
                self._generators = generator_states()
                if listening:
                    sys.setprofile(self._hear)

        return exempted

    def _note(self, lapse: str) -> None:
        self.lapse = self.lapse or lapse

    def _check_generators(self) -> None:
        if generator_states() != self._generators:
            self._note(_CHANGES)

    @contextmanager
    def _listening(self, wanted: bool) -> Iterator[None]:
        profiler: Any = sys.getprofile()
        resume = getattr(profiler, "enable", None)  # cProfile's hook is not a Python function.
        if wanted and not (profiler is None or resume or callable(profiler)):
            self._note("cannot be watched while this profiler runs")
            wanted = False
        if not wanted:
            yield
            return
        collecting = gc.isenabled()
        gc.disable()  # A collection runs other people's callbacks and finalisers.
        sys.setprofile(self._hear)
        try:
            yield
        finally:
            sys.setprofile(None if resume else profiler)
            if resume:
                resume()
            if collecting:
                gc.enable()

    def _hear(self, frame: FrameType, event: str, called: Any) -> None:
        if event == "call" and id(frame.f_code) not in self._seen:
            if is_library(frame.f_globals) or _is_generated(frame):
                self._seen[id(frame.f_code)] = frame.f_code
            elif not _is_importing(frame):
                self._seen[id(frame.f_code)] = frame.f_code
                self._codes.append((frame.f_code, frame.f_globals))
        elif event == "c_call" and called.__name__ in _SOURCES and _is_outside(called, frame):
            self._note(f"reads a clock or fresh entropy ({called.__name__})")


def _is_outside(called: Any, frame: FrameType) -> bool:
    """Whether this call may bring chance to the agent. A fresh generator has to be seeded."""
    if called.__name__ in _CLOCKS:  # Libraries time themselves and stamp their logs.
        return not is_library(frame.f_globals) and not _is_importing(frame)
    owner = getattr(called, "__self__", None)
    if called.__name__ == "seed" and not (
        isinstance(owner, random.Random) or is_torch(owner, "Generator")
    ):
        return False
    for caller in _callers(frame):
        if not is_library(caller.f_globals):
            break
        if caller.f_globals["__name__"].startswith(_COMPILERS):  # It names a temporary file.
            return False
    return not _is_importing(frame)


def _is_generated(frame: FrameType) -> bool:
    """Whether a library is running `eval` on text of its own, as torch's compiler does."""
    nameless = frame.f_code.co_name == "<module>" and "__name__" not in frame.f_globals
    return nameless and frame.f_back is not None and is_library(frame.f_back.f_globals)


def _is_importing(frame: FrameType) -> bool:
    return any(caller.f_code.co_name == "_find_and_load" for caller in _callers(frame))


def _callers(frame: FrameType | None) -> Iterator[FrameType]:
    """The frames from this one up to the watched call."""
    while frame is not None and frame.f_code is not Watch.call.__code__:
        yield frame
        frame = frame.f_back
