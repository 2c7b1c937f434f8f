import os
import sys
import threading
import time
from contextlib import closing

import psutil
import pytest

from exactgym import InputError
from exactgym.experiments.jobs import Failure, run_jobs


@pytest.mark.slow
def test_every_way_of_failing_costs_only_that_job(capfd):
    def work(job):
        print("chatter")
        return {
            "raises": lambda: 1 / 0,
            "exits": lambda: sys.exit(3),
            "vanishes": lambda: os._exit(3),
            "killed": lambda: psutil.Process().kill(),
            "unsendable": threading.Lock,
            "asks": input,
            "works": lambda: 42,
        }[job]()

    jobs = ["raises", "exits", "vanishes", "killed", "unsendable", "asks", "works"]
    results = dict(run_jobs(work, jobs, workers=1))
    assert results.pop("works") == 42
    assert all(isinstance(result, Failure) for result in results.values())
    assert results["raises"].reason == "ZeroDivisionError: division by zero"
    assert "Traceback" in results["raises"].details
    assert "status 3" in results["vanishes"].reason
    assert "signal 9" in results["killed"].reason or sys.platform == "win32"
    printed = capfd.readouterr()
    assert (printed.out, "chatter" in printed.err) == ("", True)


def test_only_jobs_of_one_group_share_a_process():
    groups = ["a", "a", None, None, "b"]
    pids = dict(run_jobs(lambda job: os.getpid(), range(5), workers=1, group=groups.__getitem__))
    assert pids[0] == pids[1]
    assert len({os.getpid(), *pids.values()}) == 5


def test_closing_the_iterator_ends_the_jobs_at_hand():
    def work(seconds):
        time.sleep(seconds)
        return os.getpid()

    with closing(run_jobs(work, [0, 1000, 1000], workers=1)) as results:
        _, pid = next(results)
    assert not psutil.pid_exists(pid)


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", 10**6])
def test_an_odd_number_of_workers_is_refused_at_once(workers):
    with pytest.raises(InputError, match="workers"):
        run_jobs(abs, [1], workers=workers)


def test_work_that_ends_within_the_head_start_needs_one_process():
    pids = dict(run_jobs(lambda job: os.getpid(), range(4), workers=2, head_start=1000))
    assert len(set(pids.values())) == 1
