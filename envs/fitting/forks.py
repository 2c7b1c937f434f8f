"""Polars's threads do not survive a fork, so a forked process has a new one read its tables."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

_FIRST_PROCESS = os.getpid()
_PROGRAM = """
import pickle, sys
sys.path[:], job = pickle.load(sys.stdin.buffer)
try:
    answer = pickle.loads(job)()
except Exception as error:
    answer = error
pickle.dump(answer, sys.stdout.buffer)
"""


def is_forked() -> bool:
    is_worker = multiprocessing.parent_process() and multiprocessing.get_start_method() == "fork"
    return bool(is_worker) or os.getpid() != _FIRST_PROCESS


def in_new_process(job: Callable[[], Any]) -> Any:
    """A pool's worker may not start a `multiprocessing.Process`, so this is a plain one."""
    question = pickle.dumps((sys.path, pickle.dumps(job)))
    answer = pickle.loads(subprocess.check_output([sys.executable, "-c", _PROGRAM], input=question))
    if isinstance(answer, Exception):
        raise answer
    return answer
