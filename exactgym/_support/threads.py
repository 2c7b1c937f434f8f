"""Running a kernel over a long batch, in slices and on several cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_MAX_THREADS = 8
_LEAST_WORK = 20_000
_MOST_WORK = 1_000_000
"""A slice is worth a thread from the first of these, and short enough to hear Ctrl-C up to the
second. One unit of work is about a tenth of a microsecond."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The cores that this process may use, or `OMP_NUM_THREADS` if that is set."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(asked), 1) if asked.isdecimal() else min(available_cores(), _MAX_THREADS)


def in_slices(call: Callable[[slice], Result], count: int, work: int) -> list[Result]:
    """`call` on one or more slices that cover `count` items, each of so much `work`, in order."""
    total = count * max(work, 1)
    if total < 2 * _LEAST_WORK:
        return [call(slice(0, count))]
    threads = thread_count()
    share = min(max(total // (4 * threads), _LEAST_WORK), _MOST_WORK)
    step = max(share * count // total, 1)
    slices = [slice(first, first + step) for first in range(0, count, step)]
    if threads == 1:
        return [call(part) for part in slices]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, slices))
