"""A Markov chain over a few levels, estimated from a series.

A series is [N, k]: k numbers in each of N periods, NaN where they are not known. It may repeat in a
cycle, as prices do every day. Each place in the cycle then has its own levels and transitions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints

_DIGITS = 6
"""Of a level. More would only lengthen the task file."""
_GRAINS = 10_000
"""Probabilities are multiples of one over this."""
_MOST_PASSES = 100


@dataclass(frozen=True, eq=False)
class Chain:
    levels: Floats
    """[place in the cycle, level, k]"""
    transitions: Floats
    """[place, level, next level]. The last place of a cycle longer than one has none."""
    first: Floats
    """[level]: how often each is met at the first place."""


def estimate(
    series: Floats,
    count: int,
    group: Callable[[Floats, int], Ints],
    *,
    cycle: int = 1,
    harmonic: bool = False,
) -> Chain:
    """The chain with at most `count` levels, each the mean of one group of values.

    A row of transitions is the moves that were seen, plus one more that is spread like the moves
    from that level at all places, or like the levels themselves if it was never left.
    """
    known, places = is_known(series), np.arange(len(series)) % cycle
    labels, means = np.zeros(len(series), dtype=np.int64), []
    power = -1 if harmonic else 1
    for place in range(cycle):
        values = series[rows := known & (places == place)]
        _, own = np.unique(group(values, count), return_inverse=True)
        found = np.array([(values[own == i] ** power).mean(axis=0) for i in range(own.max() + 1)])
        order = np.argsort((found**power).sum(axis=1), kind="stable")
        labels[rows] = np.argsort(order)[own]
        means.append(found[order] ** power)
    count = max(map(len, means))
    levels = np.array([np.pad(each, ((0, count - len(each)), (0, 0)), "edge") for each in means])
    now = moves(series, cycle)
    seen = np.zeros((max(cycle - 1, 1), count, count))
    np.add.at(seen, (places[now], labels[now], labels[now + 1]), 1)
    pooled = seen.sum(axis=0)
    pooled[pooled.sum(axis=1) == 0] = np.bincount(labels[known], minlength=count)
    transitions = as_chances(seen + pooled / pooled.sum(axis=1, keepdims=True))
    first = as_chances(np.bincount(labels[known & (places == 0)], minlength=count))
    return Chain(np.vectorize(rounded)(levels), transitions, first)


def is_known(series: Floats) -> Bools:
    return np.asarray(np.isfinite(series).all(axis=1))


def moves(series: Floats, cycle: int) -> Ints:
    """The known periods that a known one follows, within the same cycle if there are cycles."""
    known = is_known(series)
    now = np.flatnonzero(known[:-1] & known[1:])
    return now if cycle == 1 else now[now % cycle < cycle - 1]


def by_quantile(values: Floats, count: int) -> Ints:
    """Groups of equal size, by the values' sum. Equal values stay together."""
    distinct, labels, sizes = np.unique(values.sum(axis=1), return_inverse=True, return_counts=True)
    if len(distinct) <= count:
        return labels
    middles = np.cumsum(sizes) - sizes / 2
    return (middles * count / len(values)).astype(np.int64)[labels]


def by_cluster(values: Floats, count: int) -> Ints:
    """Groups of small variance: Lloyd's k-means, from quantiles along the widest direction."""
    centred = values - values.mean(axis=0)
    widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    labels = by_quantile((centred * widest * np.sign(widest.sum() or 1)).sum(1)[:, None], count)
    for _ in range(_MOST_PASSES):
        centres = np.array([values[labels == i].mean(axis=0) for i in np.unique(labels)])
        before, labels = labels, nearest(values, centres)
        if np.array_equal(before, labels):
            break
    return labels


def nearest(values: Floats, levels: Floats) -> Ints:
    """For values [..., k], the index of the nearest of the levels [..., level, k]."""
    return ((values[..., None, :] - levels) ** 2).sum(axis=-1).argmin(axis=-1)


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def as_chances(weights: Floats | Ints) -> Floats:
    """Each row as short decimals that add up to one."""
    ends = np.rint(_GRAINS * np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True))
    return np.diff(ends, prepend=0) / _GRAINS
