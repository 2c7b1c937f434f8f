import functools

import pytest

from exactgym.baselines import learned


@pytest.fixture(scope="session")
def trained():
    """`learned.train` for a few updates, once for each set of arguments."""

    @functools.cache
    def train(env, algo="ppo"):
        return learned.train(env, algo, steps=4_000, seed=1)

    return train
