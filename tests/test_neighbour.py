"""Importing and using exactgym leaves the settings of the user's process as they were."""

import subprocess
import sys

SCRIPT = """
import logging, os, pickle, random, sys
import gymnasium as gym, numba, numpy as np

def settings():
    root = logging.getLogger()
    return {
        "logging": (root.level, root.handlers[:], root.manager.disable, logging.getLoggerClass()),
        "numba": {name: it for name, it in vars(numba.config).items() if name.isupper()},
        "environment": dict(os.environ),
        "generators": pickle.dumps((random.getstate(), np.random.get_state())),
        "errors": np.geterr(),
        "hooks": (sys.getprofile(), sys.excepthook),
    }

before = settings()
import exactgym
env = gym.make("exactgym/MultiVenueLOB-v0")
env.reset()
env.step(np.zeros(3))
exactgym.score(lambda o: np.random.uniform(-1, 1, 3), env, episodes=5)
after = settings()
assert not (changed := [name for name in before if before[name] != after[name]]), changed
"""


def test_a_first_score_changes_no_setting_of_logging_numba_or_chance():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
