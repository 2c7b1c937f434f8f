"""Running a kernel over a long batch, in slices and on several cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")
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
    return in_threads(call, slices)


def in_threads(call: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """`call` on each part, in order. The caller's thread takes its share of them."""
    results: dict[int, Result] = {}
    waiting = list(enumerate(parts))[::-1]

    def serve() -> None:
        try:
            while waiting:
                try:
                    index, part = waiting.pop()
                except IndexError:  # Another thread took the last one.
                    return
                results[index] = call(part)
        finally:  # After an error or Ctrl-C, the other threads stop too.
            waiting.clear()

    others = min(thread_count(), len(parts)) - 1 if len(parts) > 1 else 0
    if others == 0:
        serve()
    else:
        with ThreadPoolExecutor(others) as pool:
            futures = [pool.submit(serve) for _ in range(others)]
            serve()
        for future in futures:
            future.result()
    return [results[index] for index in range(len(parts))]
