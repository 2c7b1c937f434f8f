"""Refusing a partition that passes the limits."""

from exactgym.errors import TooLargeError
from exactgym.oracle.lq.effort import spend
from exactgym.oracle.lq.solvers.method import Limits


def check_size(limits: Limits, stage: int, regions: int, memory: int) -> None:
    """Raise `TooLargeError` if one partition has too many regions, or all take too many bytes."""
    spend(0)  # Only the clock can end this method: none is quicker.
    if regions > limits.max_regions:
        raise TooLargeError(
            f"the partition has {regions:,} regions at stage {stage}, "
            f"more than max_regions={limits.max_regions:,}"
        )
    if memory > limits.max_memory:
        raise TooLargeError(
            f"the partition at stage {stage} shows that solving takes {memory:,} bytes or more, "
            f"beyond max_memory={limits.max_memory:,}"
        )
