"""Progress of long loops. They only count; another thread shows them, so tracking is cheap."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeAlias, TypeVar

Item = TypeVar("Item")
Display: TypeAlias = Callable[[Iterable[Any], str, int | None], Iterable[Any]]

_SECONDS_BEFORE_SHOWN, _SECONDS_BEFORE_WATCHED, _SECONDS_BETWEEN_UPDATES = 0.5, 2.0, 0.5

_display: ContextVar[Display | None] = ContextVar("display", default=None)


class Status(str):
    """An item of a tracked loop that is shown in place of the count."""


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, under `label` on the current display if there is one."""
    display = _display.get()
    if display is None:
        return items
    if total is None and isinstance(items, Collection):
        total = len(items)
    return display(items, label, total)


@contextmanager
def displayed_by(display: Display) -> Iterator[None]:
    """Pass every tracked loop inside the block through `display(items, label, total)`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@dataclass(eq=False)
class Loop:
    label: str
    total: int | None
    done: int = 0
    said: str = ""
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def status(self) -> str:
        count = f"{self.done:,}" + ("" if self.total is None else f"/{self.total:,}")
        return f"{self.said or count} after {timedelta(seconds=int(self.seconds))}"


class Loops:
    """The loops now running. `follow` is a `Display`."""

    def __init__(self) -> None:
        self._running: list[Loop] = []

    def follow(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        loop = Loop(label, total)
        self._running.append(loop)
        try:
            for item in items:
                loop.said = item if isinstance(item, Status) else ""
                yield item
                loop.done += 1
        finally:
            self._running.remove(loop)

    def long_ones(self) -> list[Loop]:
        return [loop for loop in self._running.copy() if loop.seconds >= _SECONDS_BEFORE_SHOWN]

    def __str__(self) -> str:
        return "; ".join(f"{loop.label}: {loop.status}" for loop in self.long_ones())


@contextmanager
def shown_if_watched() -> Iterator[None]:
    """In a terminal or a notebook, keep one line on stderr up to date while the block is slow."""
    if _display.get() is not None or not _is_watched():
        yield
        return
    loops, finished = Loops(), threading.Event()
    writer = threading.Thread(target=_rewrite_line, args=[loops, finished], daemon=True)
    writer.start()
    try:
        with displayed_by(loops.follow):
            yield
    finally:
        finished.set()
        writer.join()


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):  # Stderr may be None, or closed.
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


def _rewrite_line(loops: Loops, finished: threading.Event) -> None:
    width, is_over = 0, finished.wait(_SECONDS_BEFORE_WATCHED)
    with suppress(OSError, ValueError):
        while not is_over:
            line = str(loops)[: shutil.get_terminal_size((120, 1)).columns - 1]
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
            is_over = finished.wait(_SECONDS_BETWEEN_UPDATES)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
