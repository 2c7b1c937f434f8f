"""Warnings that would otherwise repeat for every kernel, job or sub-environment."""

import functools
import logging


@functools.cache
def say_once(message: str) -> None:
    """Log a warning, unless this process has done so already."""
    logging.getLogger("exactgym").warning(message)
