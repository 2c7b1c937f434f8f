"""Limits on a problem's size, past which it is refused before it is written down."""

from exactgym.errors import TooLargeError

MAX_STAGES = 100_000
MAX_VARIABLES = 200
"""States and actions together."""
MAX_PROBLEM_ENTRIES = 30_000_000
"""Numbers in a problem's arrays, over all stages and modes: 240 MB."""


def check_problem_size(
    stages: int, modes: int, states: int, actions: int, constraints: int = 0, branches: int = 1
) -> None:
    """Refuse a problem of these dimensions if it is too large, before anything is allocated."""
    if stages > MAX_STAGES:
        raise TooLargeError(f"{stages:,} stages are too many; the limit is {MAX_STAGES:,}")
    if states + actions > MAX_VARIABLES:
        raise TooLargeError(
            f"{states:,} states and {actions:,} actions are too many; "
            f"the limit is {MAX_VARIABLES} together"
        )
    width = states + actions + 1
    entries = stages * modes * (width * (width + constraints) + branches * (states * width + 2))
    if entries > MAX_PROBLEM_ENTRIES:
        raise TooLargeError(
            f"{stages:,} stages of {modes:,} modes with {branches:,} branches each take "
            f"{entries:,} numbers to write down; the limit is {MAX_PROBLEM_ENTRIES:,}. "
            "Use fewer periods, modes or outcomes."
        )
