"""What surrounds every command's work: progress, notices, mistakes and Ctrl-C, all on stderr."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import NoReturn

import typer

from exactgym.cli.output import printable_lines
from exactgym.cli.progress import showing_progress
from exactgym.oracle.errors import ExactGymError

FAILED = 1
"""The work was done, and a check or a job in it failed."""
REFUSED = 2
INTERRUPTED = 130

logger = logging.getLogger("exactgym")


@contextmanager
def working(if_interrupted: str = "") -> Iterator[None]:
    """The part of a command that computes. Whatever a user's agent prints in it goes to stderr."""
    try:
        with redirect_stdout(sys.stderr), _showing_notices(), showing_progress():
            yield
    except KeyboardInterrupt:
        stop(f"Interrupted. {if_interrupted}".strip(), INTERRUPTED)
    except (ExactGymError, OSError, MemoryError) as error:
        if os.environ.get("EXACTGYM_TRACEBACK"):
            raise
        stop(f"Error: {_explain(error)}", REFUSED)


def stop(message: str, status: int) -> NoReturn:
    typer.echo(printable_lines(message), err=True)
    raise typer.Exit(status)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"this machine ran out of memory. {error}".strip()
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename2 or error.filename}: {error.strerror}"
    return str(error)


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
