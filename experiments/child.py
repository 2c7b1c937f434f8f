"""A Python process that calls functions for its parent, and whose death is only a `Failure`.

It is a plain subprocess. One from `multiprocessing` would run the user's main script again, and
could not be started by a Dask worker. One from `loky` outlives a parent that is killed, prints into
the parent's stdout, and cannot be started by a daemonic process either.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any, TypeVar

import cloudpickle

from exactgym.errors import ExactGymError

Result = TypeVar("Result")

_retired = threading.Event()

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
# Ctrl-C is the parent's to handle. The pipes move aside before any import can print into them.
_BOOTSTRAP = """
import os, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
requests, answers = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
from exactgym.experiments.child import serve
serve(requests, answers)
"""


@dataclass(frozen=True)
class Failure:
    """Why a job has no result: one line, and the traceback if there was one."""

    reason: str
    details: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        kind = "" if isinstance(error, ExactGymError) else f"{type(error).__name__}: "
        return cls(" ".join(f"{kind}{error}".split()), "".join(traceback.format_exception(error)))


class Child:
    """Starts on first use, and again after a crash. Another thread may `close` it in mid-call."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._group: Hashable = None
        self._closed = False
        self._lock = threading.Lock()

    def call(
        self, function: Callable[[Any], Result], argument: Any, group: Hashable
    ) -> Result | Failure:
        """`function(argument)`. The process serves one group, or one call of the group `None`.

        A call that fails in a used process is made again in a new one, so that no earlier call is
        to blame.
        """
        request = cloudpickle.dumps((function, argument))
        if group != self._group:
            self._group = group
            self._stop()
        while True:
            is_used = self._process is not None
            answer, has_retired = self._exchange(request)
            has_failed = isinstance(answer, Failure)
            if group is None or has_retired or has_failed:
                self._stop()
            if not (has_failed and is_used):
                return answer

    def close(self) -> None:
        self._closed = True
        self._stop()

    def _exchange(self, request: bytes) -> tuple[Any, bool]:
        with self._lock:
            if self._closed:
                return Failure("the run was stopped"), True
            process = self._process = self._process or _start()
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            _send(request, process.stdin)
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=5)
            self._stop()
            return Failure(f"its process {_ending(process.wait())}"), True
        try:
            return pickle.loads(answer)
        except Exception as error:
            return Failure.of(error), True

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:  # Leaving closes the pipes and waits.
                process.kill()


def retire() -> None:
    """In a child: let this call be the last that the process serves."""
    _retired.set()


def serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    """The child's main loop."""
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(requests))
        finally:  # The parent is gone, so nobody wants the job at hand.
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            function, argument = pickle.loads(waiting.get())
            answer = cloudpickle.dumps((function(argument), _retired.is_set()))
        except BaseException as error:
            answer = cloudpickle.dumps((Failure.of(error), True))
        sys.stdout.flush()
        _send(answer, answers)


def _start() -> subprocess.Popen[bytes]:
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOTSTRAP],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
    )


def _send(message: bytes, pipe: IO[bytes]) -> None:
    """Pickled once more, so that a message that cannot be loaded leaves the pipe in step."""
    pickle.dump(message, pipe)
    pipe.flush()


def _ending(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    hint = ", perhaps for lack of memory" if code == -9 else ""
    return f"was killed by signal {-code} ({signal.strsignal(-code)}){hint}"
