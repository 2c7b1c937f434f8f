"""Locks on the caches, which may save work but never hang or fail a user."""

import errno
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from exactgym._support import locks
from exactgym._support.locks import first_or_after

HOLDER = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"

pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def entry(tmp_path, monkeypatch):
    """Unless a test says otherwise, a waiter is so patient that the test would time out."""
    monkeypatch.setattr(locks, "_SECONDS_OF_PATIENCE", 1000)
    return tmp_path / "entry.data"


@pytest.fixture
def holder(entry):
    """Another process, which holds the lock for ever, as if it were suspended."""
    command = [sys.executable, "-c", HOLDER, entry.with_suffix(".lock")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process
        process.kill()


def fill(entry, seconds=0.0):
    """Whether this call did the work."""
    with first_or_after(entry):
        if is_missing := not entry.exists():
            time.sleep(seconds)
            entry.touch()
    return is_missing


def test_a_holder_is_waited_for_and_leaves_no_file(entry):
    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(fill, [entry] * 3, [0.5] * 3)) == 1
    assert list(entry.parent.iterdir()) == [entry]


def test_after_a_failure_those_that_waited_go_on_side_by_side(entry):
    together = threading.Barrier(2, timeout=60)

    def wait():
        with first_or_after(entry):
            return together.wait()

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ZeroDivisionError), first_or_after(entry):  # noqa: PT012
            waiting = [pool.submit(wait) for _ in range(2)]
            while not all(each.running() for each in waiting):
                time.sleep(0.01)
            time.sleep(0.5)
            raise ZeroDivisionError
        assert {each.result() for each in waiting} == {0, 1}


def test_a_killed_holder_is_not_waited_for(entry, holder):
    threading.Timer(0.1, holder.kill).start()
    assert fill(entry)
    assert holder.wait() != 0


def test_a_suspended_holder_is_waited_for_only_once(entry, holder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(locks, "_SECONDS_OF_PATIENCE", 0.1)
        assert fill(entry)
    assert not fill(entry)
    assert holder.poll() is None


def test_ctrl_c_ends_a_wait_and_leaves_the_lock_to_its_holder(entry, holder, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(time, "sleep", interrupt)
        fill(entry)
    assert [path.suffix for path in entry.parent.iterdir()] == [".lock"]


def test_a_holder_does_not_wait_for_itself(entry):
    with first_or_after(entry):
        assert fill(entry)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_only_costs_time(entry, monkeypatch, recwarn, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert [fill(entry), fill(entry)] == [True, False]
    assert not recwarn.list


@pytest.mark.parametrize("number", [errno.EROFS, errno.ENOSPC, errno.EACCES])
def test_a_lock_that_cannot_be_made_only_costs_time(entry, monkeypatch, number):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert fill(entry)
