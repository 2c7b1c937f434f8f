"""The library's tracked loops on stderr: bars in a terminal, and a line now and then in a log."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from exactgym._support.progress import Loops, displayed_by
from exactgym.experiments.tables import printable

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the long loops inside the block."""
    loops, console = Loops(), Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
    with displayed_by(loops.follow):
        if console.is_interactive:
            with Live(console=console, get_renderable=lambda: _bars(loops), transient=True):
                yield
            return
        finished = threading.Event()
        threading.Thread(target=_log, args=[loops, finished], daemon=True).start()
        try:
            yield
        finally:
            finished.set()


def _bars(loops: Loops) -> Table:
    bars = Table.grid(padding=(0, 1))
    for loop in loops.long_ones():
        bar = ProgressBar(loop.total, loop.done, 30)
        bars.add_row(Text(printable(loop.label)), bar, loop.status)
    return bars


def _log(loops: Loops, finished: threading.Event) -> None:
    while not finished.wait(_SECONDS_BETWEEN_LINES):
        if line := str(loops):
            print(printable(line), file=sys.stderr, flush=True)
