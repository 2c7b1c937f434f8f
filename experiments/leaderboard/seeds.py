"""What a few training seeds say about all the others. Where they say too little, it is None."""

import math

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.core.sampling.moments import CONFIDENCE, Interval, t_quantile

_FEWEST_SEEDS = 10
"""For an interquartile mean's interval. Five seeds all miss the worst quarter one time in four."""
_RESAMPLES = 5000
_ALIKE = 2.0
"""Regrets within this factor of each other are taken for normal."""
_FARTHEST = 100.0
"""An upper end this many times the mean says only that the seeds are too few."""
_NO_SHARE = 1e-12
"""The rounding error of a sum of weights."""


def deviation(regrets: Floats) -> float:
    """The standard deviation, which for equal regrets is exactly zero."""
    return float(np.std(regrets, ddof=1)) if np.ptp(regrets) > 0 else 0.0


def seed_margin(*agents: Floats) -> float:
    """Half of Welch's interval for a sum or difference of these agents' mean regrets."""
    varying = [regrets for regrets in agents if deviation(regrets) > 0]
    if not varying:
        return 0.0
    counts = np.array([len(regrets) for regrets in varying])
    variances = np.array([deviation(regrets) for regrets in varying]) ** 2 / counts
    freedom = 1 / np.sum((variances / variances.sum()) ** 2 / (counts - 1))
    return t_quantile(freedom) * math.sqrt(variances.sum())


def long_tail(regrets: Floats) -> float | None:
    """How far the mean's upper end lies beyond Student's, since a few seeds do far worse.

    That end is a lognormal mean's. The logarithms' mean and half their variance each have an exact
    upper margin, and the two are added in squares.
    """
    if regrets.max() <= _ALIKE * regrets.min():
        return 0.0
    if regrets.min() <= 0:
        return None
    from scipy.special import chdtri

    logs, count, mean = np.log(regrets), len(regrets), float(regrets.mean())
    variance = float(logs.var(ddof=1))
    highest = variance * (count - 1) / chdtri(count - 1, (1 + CONFIDENCE) / 2)
    end = logs.mean() + variance / 2 + math.hypot(seed_margin(logs), (highest - variance) / 2)
    if end > math.log(_FARTHEST * mean):
        return None
    return max(math.exp(end) - mean - seed_margin(regrets), 0.0)


def interquartile_mean(*strata: Floats, axis: int = -1) -> Floats:
    """The mean of the middle half, along the last axis, where every stratum weighs the same.

    A value that straddles a quartile counts in part. So one run of a deterministic agent gives the
    same as five equal runs would. Infinite values matter only if they reach the middle half.
    """
    assert axis == -1  # SciPy's bootstrap insists on the parameter.
    values = np.concatenate(strata, axis=-1)
    sizes = [stratum.shape[-1] for stratum in strata]
    order = np.argsort(values, axis=-1)
    weights = np.repeat(1 / np.array(sizes) / len(sizes), sizes)[order]
    shares = np.diff(np.clip(np.cumsum(weights, axis=-1), 0.25, 0.75), prepend=0.25, axis=-1)
    counted = np.where(shares > _NO_SHARE, np.take_along_axis(values, order, axis=-1), 0.0)
    return 2 * np.sum(shares * counted, axis=-1)


def interquartile_interval(strata: list[Floats]) -> Interval | None:
    """A percentile bootstrap that draws seeds again within each stratum.

    Plain percentiles are too close for a small sample, as if its variance were known and had been
    divided by n. These are moved out to undo both (Hesterberg's expanded percentiles).
    """
    counts = [len(stratum) for stratum in strata if np.ptp(stratum) > 0]
    if not counts:
        return (float(interquartile_mean(*strata)),) * 2
    if (fewest := min(counts)) < _FEWEST_SEEDS:
        return None
    from scipy.stats import bootstrap

    reach = t_quantile(fewest - 1) * math.sqrt(fewest / (fewest - 1))
    # SciPy wants two values in each sample, and a lone one twice is the same stratum.
    samples = [np.resize(stratum, max(len(stratum), 2)) for stratum in strata]
    low, high = bootstrap(
        samples,
        interquartile_mean,
        n_resamples=_RESAMPLES,
        batch=500,
        confidence_level=math.erf(reach / math.sqrt(2)),
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)
