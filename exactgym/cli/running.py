"""What surrounds every command's work: progress, notices, mistakes and Ctrl-C, all on stderr."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from traceback import walk_stack
from types import FrameType

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from exactgym._support.files import keeping_work
from exactgym._support.progress import Loops, displayed_by
from exactgym.cli.output import INTERRUPTED, REFUSED, printable_lines, stop
from exactgym.errors import ExactGymError
from exactgym.experiments.tables import printable

_SECONDS_BEFORE_RESENDING = 0.02

logger = logging.getLogger("exactgym")
_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def working(if_interrupted: str = "") -> Iterator[None]:
    """The part of a command that computes. Whatever a user's agent prints in it goes to stderr."""
    try:
        with (
            _hearing_ctrl_c(),
            keeping_work(),
            redirect_stdout(sys.stderr),
            _showing_notices(),
            showing_progress(),
        ):
            yield
    except KeyboardInterrupt:
        stop(f"Interrupted. {if_interrupted}".strip(), INTERRUPTED)
    except (ExactGymError, OSError, MemoryError) as error:
        if os.environ.get("EXACTGYM_TRACEBACK"):
            raise
        stop(f"Error: {_explain(error)}", REFUSED)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"this machine ran out of memory. {error}".strip()
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename2 or error.filename}: {error.strerror}"
    return str(error)


@contextmanager
def _hearing_ctrl_c() -> Iterator[None]:
    """LLVM's callbacks swallow exceptions, so a Ctrl-C that arrives among them is sent again."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        modules = (each.f_globals.get("__name__") or "" for each, _ in walk_stack(frame))
        if not any(name.startswith("llvmlite.binding") for name in modules):
            raise KeyboardInterrupt
        threading.Timer(_SECONDS_BEFORE_RESENDING, signal.raise_signal, [number]).start()

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A progress display replaces sys.stderr, so that lines appear above it.
        print(printable_lines(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def _showing_notices() -> Iterator[None]:
    handler, level, propagate = _Notices(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the long loops inside the block: bars in a terminal, a line now and then in a log."""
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
