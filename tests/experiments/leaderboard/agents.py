"""A user's agents, which the tests copy into a folder of their own."""

import os
import time
from pathlib import Path

import numpy as np

GUESS = 0.0
generator = np.random.default_rng(0)


def constant(observation):
    return GUESS


def noisy(observation):
    return 0.01 * (generator.normal() + np.random.normal())  # noqa: NPY002


def from_file(env):
    guess = float(Path("weights.txt").read_text())
    return lambda observation: guess


def raises(observation):
    raise RuntimeError("no luck")


def crashes(observation):
    os._exit(9)


def waits(env):
    """Says which process it runs in and under which, then waits for the test's leave."""
    Path("partial").write_text(f"{os.getpid()} {os.getppid()}")
    Path("partial").replace("waiting")
    while not Path("go").exists():
        time.sleep(0.02)
    return constant
