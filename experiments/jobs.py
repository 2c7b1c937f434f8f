"""Independent jobs, on this machine or on a Dask cluster.

Either way a job runs in a child process with one thread. So its result is the same in both, and
a job that crashes takes neither other jobs nor a Dask worker with it.
"""

import logging
import queue
import threading
from collections.abc import Callable, Generator, Hashable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from exactgym._support.arrays import as_integer
from exactgym._support.extras import require_extra
from exactgym._support.threads import available_cores
from exactgym.errors import InputError
from exactgym.experiments.child import Child, Failure

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Failure", "run_jobs"]

Job = TypeVar("Job")
Result = TypeVar("Result")

_CONNECT_SECONDS = 20


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    *,
    workers: int | None = None,
    cluster: str | None = None,
    group: Callable[[Job], Hashable] = lambda job: "all",
    head_start: float = 0.0,
) -> Generator[tuple[Job, Result | Failure], None, None]:
    """Each job with its result, in order of finishing. Closing the iterator stops the rest.

    Args:
        function: What to call on each job.
        jobs: They start in this order.
        workers: How many run at once on this machine; by default one for each core.
        cluster: The address of a Dask scheduler, to run there instead.
        group: Only jobs of one group share a process, and those of the group `None` never do.
            On a cluster every job has its own.
        head_start: For so many seconds one worker goes alone, which spares short work the rest.
    """
    if cluster is None:
        count = available_cores() if workers is None else as_integer(workers, "workers", 1, 1024)
        return _run_here(function, list(jobs), count, group, head_start)
    if workers is not None:
        raise InputError("give workers or cluster, not both: a cluster has its own workers")
    return _run_on_cluster(function, list(jobs), _connect(cluster))


def _run_here(
    function: Callable[[Job], Result],
    jobs: list[Job],
    workers: int,
    group: Callable[[Job], Hashable],
    head_start: float,
) -> Generator[tuple[Job, Result | Failure], None, None]:
    waiting, stopped = jobs[::-1], threading.Event()
    finished: queue.SimpleQueue[tuple[Job, Result | Failure]] = queue.SimpleQueue()

    def work(child: Child, delay: float) -> None:
        stopped.wait(delay)
        with suppress(IndexError):  # No job is waiting.
            while not stopped.is_set():
                job = waiting.pop()
                try:
                    finished.put((job, child.call(function, job, group(job))))
                except Exception as error:  # Such as a process that could not be started.
                    finished.put((job, Failure.of(error)))

    children = [Child() for _ in jobs[:workers]]
    try:
        for place, child in enumerate(children):
            threading.Thread(target=work, args=(child, head_start if place else 0)).start()
        for _ in jobs:
            yield finished.get()
    finally:
        stopped.set()
        for child in children:
            child.close()


def _connect(address: str) -> "Client":
    require_extra("cluster", "Running on a cluster")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None
    if not client.nthreads():
        logging.getLogger("exactgym").warning("Waiting for workers to join %s.", address)
    return client


def _run_on_cluster(
    function: Callable[[Job], Result], jobs: list[Job], client: "Client"
) -> Generator[tuple[Job, Result | Failure], None, None]:
    import distributed

    with client:
        # A job is wrapped in a closure, or Dask would look inside it for tasks and keys.
        futures = {
            client.submit(_in_own_child(function, job), pure=False, priority=-place): job
            for place, job in enumerate(jobs)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # Its workers kept dying, or the scheduler is gone.
                result = Failure.of(error)
            yield futures.pop(future), result


def _in_own_child(function: Callable[[Job], Result], job: Job) -> Callable[[], Result | Failure]:
    def exactgym_job() -> Result | Failure:
        return Child().call(function, job, group=None)

    return exactgym_job
