"""The library's tracked loops on stderr: bars in a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from exactgym._support.progress import displayed_by
from exactgym.experiments.tables import printable

_SECONDS_BEFORE_SHOWN = 0.5
_SECONDS_BETWEEN_LINES = 10.0


@dataclass(eq=False)
class _Loop:
    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def status(self) -> str:
        count = f"{self.done:,}" + ("" if self.total is None else f"/{self.total:,}")
        return f"{count} after {timedelta(seconds=int(self.seconds))}"


class _Loops:
    """The loops now running. They only count; another thread shows them, so tracking is cheap."""

    def __init__(self) -> None:
        self._running: list[_Loop] = []

    def follow(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        loop = _Loop(printable(label), total)
        self._running.append(loop)
        try:
            for item in items:
                yield item
                loop.done += 1
        finally:
            self._running.remove(loop)

    def as_bars(self) -> Table:
        bars = Table.grid(padding=(0, 1))
        for loop in self._long_ones():
            bars.add_row(Text(loop.label), ProgressBar(loop.total, loop.done, 30), loop.status)
        return bars

    def log_until(self, finished: threading.Event) -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            if line := "; ".join(f"{loop.label}: {loop.status}" for loop in self._long_ones()):
                print(line, file=sys.stderr, flush=True)

    def _long_ones(self) -> list[_Loop]:
        return [loop for loop in self._running.copy() if loop.seconds >= _SECONDS_BEFORE_SHOWN]


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the long loops inside the block."""
    loops, console = _Loops(), Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
    with displayed_by(loops.follow):
        if console.is_interactive:
            with Live(console=console, get_renderable=loops.as_bars, transient=True):
                yield
            return
        finished = threading.Event()
        threading.Thread(target=loops.log_until, args=[finished], daemon=True).start()
        try:
            yield
        finally:
            finished.set()
