"""What every benchmark shares: a row of the table, and a fair way to time a call."""

import time
from collections.abc import Callable
from dataclasses import dataclass

AGREEMENT = 1e-6
"""How near a peer's value must be to the oracle's, relative to it."""


@dataclass(frozen=True)
class Row:
    """One measurement, with a peer's time for the same work in the same run if there is one."""

    case: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    goal: str = ""
    peak_bytes: int | None = None
    note: str = ""


def best_time(
    call: Callable[[], object],
    *,
    repeats: int = 7,
    budget: float = 3.0,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """The least time of `repeats` calls, or of as many as begin within `budget` seconds.

    Compile first, by a call on a small case: a slow call is timed only once.
    """
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        began = clock()
        call()
        times.append(clock() - began)
    return min(times)
