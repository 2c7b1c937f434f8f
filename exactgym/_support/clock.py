"""The clock of time limits."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    """Seconds, not counting compilation, so that a time limit means the same on the first run."""

    def __init__(self) -> None:
        self._lock, self._stops = threading.RLock(), 0
        self._lost = self._stopped_at = 0.0

    def __call__(self) -> float:
        return self._stopped_at if self._stops else time.monotonic() - self._lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            self._stopped_at, self._stops = self(), self._stops + 1
        try:
            yield
        finally:
            with self._lock:
                self._lost, self._stops = time.monotonic() - self._stopped_at, self._stops - 1


clock = _Clock()
