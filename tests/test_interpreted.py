"""A kernel that runs as Python cannot be told from the compiled one."""

import os
import subprocess
import sys

import numpy as np
import pytest

from exactgym._support.interpreted import as_python, for_work
from exactgym.oracle.lq.geometry import cones, projection

FIRST_STEP = """
import gymnasium as gym
import exactgym
from exactgym.oracle.lq.geometry import projection

env = gym.make("exactgym/MultiVenueLOBDay-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
print(len(projection.centres.signatures) + len(projection.facets.signatures))
"""


@pytest.mark.parametrize("seed", range(20))
def test_the_geometry_is_the_same_to_the_last_bit(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, rng.integers(3, 12), rng.integers(2, 7)))
    rows[::2] = rows[::2].round()  # These have equal, opposite and dependent rows.
    batch, each = cones.normalised(rows), np.arange(len(rows))
    for kernel, arguments in [
        (projection.centres, (batch, each, batch[:, :0].copy(), each)),
        (projection.facets, (batch, 0)),
    ]:
        assert as_python(kernel)(*arguments).tobytes() == kernel(*arguments).tobytes()


def test_much_small_work_turns_to_the_kernel_for_good():
    def kernel():
        pass

    is_kernel = [for_work(kernel, 1000) is kernel for _ in range(1000)]
    assert is_kernel == sorted(is_kernel)
    assert set(is_kernel) == {False, True}


def test_a_first_step_needs_no_compiled_geometry():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "0"}
    printed = subprocess.check_output([sys.executable, "-c", FIRST_STEP], env=environment)
    assert int(printed) == 0
