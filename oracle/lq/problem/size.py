"""Limits on a problem's size, past which it is refused before it is written down."""

from exactgym.errors import TooLargeError

MAX_STAGES = 100_000
MAX_VARIABLES = 200
"""States and actions together."""
MAX_PROBLEM_ENTRIES = 30_000_000
"""Numbers in a problem's arrays, over all stages and modes: 240 MB."""
MAX_OUTCOMES = 20_000
"""Of the noises in one equation, or of those seen before one decision, together."""
MAX_PIECES = 4096
"""Linear pieces of one maximum or constraint, once the maxima within it are multiplied out."""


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


def check_kinks_size(stages: int, modes: int, variables: int, kinks: int, pieces: int) -> None:
    """Likewise for the solvers' form of a problem, which has one more variable for each kink."""
    if variables + kinks > MAX_VARIABLES:
        raise TooLargeError(
            f"the cost of one stage has {kinks:,} separate uses of abs, maximum and minimum, with "
            f"each outcome of the noise in them counted; beside {variables:,} states and actions, "
            f"the limit is {MAX_VARIABLES - variables:,}"
        )
    check_problem_size(stages, modes, 0, variables + kinks, kinks * pieces)
