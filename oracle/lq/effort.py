"""Giving up: at the time limit, or early if another method would be quicker.

The second is decided by counted work and never by the clock, so every machine chooses alike. Work
is in about the nanoseconds that two cores take.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from exactgym._support.clock import clock
from exactgym.errors import TooLargeError
from exactgym.oracle.core.options import as_seconds

_LEEWAY = 3.0
"""By what factor an attempt may overrun the work that it projected."""
_GRACE, _GRACE_SECONDS = 0.05, 0.25
"""So far past a time limit, as a share of it and in seconds, unfinished work is given up."""
_FEW_STAGES = 60
"""A pass of cuts over so few is worth finishing, since it gives bounds."""

_deadlines = ContextVar("deadlines", default=(math.inf, math.inf))
"""Without the grace, and with it."""
_current: ContextVar["Attempt | None"] = ContextVar("attempt", default=None)


@contextmanager
def time_limit(seconds: object, since: float | None = None) -> Iterator[float]:
    """Count a block, and the time `since`, against a limit or None, which it gives as a number.

    Of blocks within each other the earliest end holds, so a limit counts from the outermost call.
    """
    limit, began = as_seconds(seconds), clock() if since is None else since
    ends = began + limit, began + limit * (1 + _GRACE) + _GRACE_SECONDS
    token = _deadlines.set(min(_deadlines.get(), ends))
    try:
        yield limit
    finally:
        _deadlines.reset(token)


def seconds_left() -> float:
    return max(_deadlines.get()[0] - clock(), 1e-9)


def check_time(doing: str, stages: float = math.inf) -> None:
    """Raise `TooLargeError` if the time limit is well past, unless a sweep has few `stages`."""
    if stages > _FEW_STAGES and clock() > _deadlines.get()[1]:
        raise TooLargeError(f"time_limit passed while {doing}. Use fewer periods, or raise it.")


@dataclass
class Attempt:
    """One method's try at a problem.

    Attributes:
        patience: Gives the seconds that the next method would take, or `inf` if there is none.
        seconds: The time that is left. Half of it is kept for the next method, if there is one.
        trial: The work after which it must promise to end sooner than the next method would.
        is_impatient: Whether it was given up only because it made no such promise.
    """

    patience: Callable[[], float]
    seconds: float
    trial: float
    is_impatient: bool = False
    _began: float = field(default_factory=clock)
    _by_stage: list[float] = field(default_factory=lambda: [0.0])
    _spent: float = 0.0
    _projected: float = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def spend(self, work: float) -> None:
        self._spent += work
        self._by_stage[-1] += work
        used = (clock() + work / 1e9 - self._began) / self.seconds
        if used > 1 or (used > 0.5 and math.isfinite(self.patience())):
            raise TooLargeError(
                "it would pass time_limit. Use fewer periods, modes or actions, or raise the limit."
            )
        if self._spent > self.trial:
            allowed = 1e9 * self.patience()
            is_overrun = self._spent > _LEEWAY * self._projected and math.isfinite(allowed)
            if is_overrun or self._projected > allowed:
                self.is_impatient = True
                raise TooLargeError("it would take too long.")

    def end_stage(self, stages_left: int) -> None:
        self._projected = self._spent + _work_ahead(self._by_stage, stages_left)
        self._by_stage.append(0.0)


def spend(work: float) -> None:
    """Announce some work to the running attempt, if any, which may raise `TooLargeError`."""
    if (attempt := _current.get()) is not None:
        attempt.spend(work)


def end_stage(stages_left: int) -> None:
    """Tell the running attempt that it has one more stage's work to project from."""
    if (attempt := _current.get()) is not None:
        attempt.end_stage(stages_left)


def _work_ahead(by_stage: list[float], stages_left: int) -> float:
    """The work grows on as a power of the stages done, or geometrically if it has not slowed."""
    done, span = len(by_stage), max(len(by_stage) // 4, 1)
    if done <= 2 * span:
        return by_stage[-1] * stages_left
    early, middle, last = np.log(np.array(by_stage[-1 - 2 * span :: span]) + 1)
    growth, ahead = max(last - middle, 0.0), np.arange(1, stages_left + 1)
    logs = growth * np.log1p(ahead / done) / math.log(done / (done - span))
    if growth > max(0.9 * (middle - early), math.log(2)):
        logs = growth * ahead / span
    return by_stage[-1] * float(np.exp(np.minimum(logs, 100)).sum())
