"""The random numbers that follow from an episode's key."""

import numpy as np

from exactgym._support.compiled import inlined

_GOLDEN = 0x9E3779B97F4A7C15


@inlined
def mixed(key: np.uint64, count: np.int64) -> np.uint64:
    """Number `count` of the SplitMix64 stream that begins at `key` (Steele, Lea and Flood)."""
    bits = key + np.uint64(count + 1) * np.uint64(_GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def uniform(key: np.uint64, count: np.int64) -> float:
    """The same as a number in [0, 1). Number 0 is kept for the next episode's key."""
    return float(np.int64(mixed(key, count) >> np.uint64(11)) * 2.0**-53)
