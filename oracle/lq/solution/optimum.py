"""The optimal cost of an episode: the optimal value, averaged over the start."""

import math
from collections.abc import Callable

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym.oracle.core.sampling.moments import Interval, Moments
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.start_sampling import start_moments

_MAX_FITTED_STATES, _MAX_FITTED_DRAWS = 20, 8192
_RARE = 0.05
_RUNS, _FEWEST_RUNS = 32, 4


def mean_over(
    start: Start, value: Callable[[Ints, Floats], Floats], draws: int
) -> tuple[float, Interval]:
    """The mean of the first stage's value, and its 95% interval if the start has to be sampled.

    The sample is always the same, so every agent's gap has the same denominator.
    """
    if math.isfinite(start.count):
        weights, modes, states = start.outcomes()
        mean = float(weights @ value(modes, states))
        return mean, (mean, mean)
    rng = np.random.default_rng(0)
    modes, states = start.draw(rng, min(draws // 4, _MAX_FITTED_DRAWS))
    weights, next_modes, next_states = _sample(start, draws - len(modes), rng)
    is_fitted = np.arange(len(modes) + len(next_modes)) < len(modes)
    modes, states = np.append(modes, next_modes), np.vstack([states, next_states])
    values = value(modes, states)
    if not np.isfinite(values).all():
        return (mean := float(values.sum())), (mean, mean)
    left = _with_control(start, modes, states, values, is_fitted)[~is_fitted]
    runs = Moments.of((left.reshape(-1, len(weights)) * weights).sum(axis=1))
    return runs.mean, runs.interval()


def _sample(start: Start, draws: int, rng: np.random.Generator) -> tuple[Floats, Ints, Floats]:
    """The weights within one run, and the modes and states of several independent runs.

    Each run holds every listed outcome, however rare, and draws only the rest of it. A start that
    lists nothing but common modes needs none of that, since the control variate sums those.
    """
    zero, cases = start.zero_probabilities, len(start.cases[0])
    rarity = np.minimum(zero, 1 - zero)
    listed = np.flatnonzero((rarity > 0) & ((rarity < _RARE) | (start.low == start.high)))
    if not len(listed) and start.shifts is None and start.cases[0].min() >= _RARE:
        return np.ones(1), *start.draw(rng, draws)
    room = int(math.log2(max(draws / cases / _FEWEST_RUNS, 1)))
    listed = listed[np.argsort(rarity[listed], kind="stable")[:room]]
    chances, modes, shifts = start.cases
    zeros = np.tile(zero, (cases, 1))
    for i in listed:
        chances = np.outer(chances, [1 - zero[i], zero[i]]).ravel()
        modes, shifts, zeros = modes.repeat(2), shifts.repeat(2, axis=0), zeros.repeat(2, axis=0)
        zeros[:, i] = np.arange(len(zeros)) % 2
    runs = int(np.clip(draws // len(chances), _FEWEST_RUNS, _RUNS))
    counts = np.ceil((chances + 1 / len(chances)) * draws / runs / 2).astype(np.int64)
    rows = np.tile(np.arange(len(chances)).repeat(counts), runs)
    place, emptiness = rng.random((2, len(rows), len(zero)))
    states = np.where(emptiness < zeros[rows], 0.0, start.low + place * (start.high - start.low))
    return (chances / counts).repeat(counts), modes[rows], states + shifts[rows]


def _with_control(
    start: Start, modes: Ints, states: Floats, values: Floats, is_fitted: Bools
) -> Floats:
    """Numbers with the mean of the values, and less variance.

    The value is piecewise quadratic, so one quadratic for each mode explains most of its variance,
    and the mean of a quadratic over the start is known. It is fitted to one part of the draws;
    the rest estimate the mean of what it leaves, which keeps the estimate unbiased.
    """
    explained = 0.0
    for mode, mean, covariance in zip(start.modes, *start_moments(start), strict=True):
        here = modes == mode
        y, moments = _standardised(states[here], mean, covariance)
        form = _fit_quadratic(y[is_fitted[here]], values[here & is_fitted])
        values[here] -= np.einsum("ni,ni->n", y @ form, y)
        explained += start.mode_probabilities[mode] * float((form * moments).sum())
    return values + explained


def _standardised(states: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """y, the components that vary with mean zero and variance one and then 1; and E[y y']."""
    varies = np.flatnonzero(covariance.diagonal() > 0)[:_MAX_FITTED_STATES]
    deviations = np.sqrt(covariance.diagonal()[varies])
    moments = np.eye(len(varies) + 1)
    moments[:-1, :-1] = covariance[np.ix_(varies, varies)] / np.outer(deviations, deviations)
    return with_constant((states - mean)[:, varies] / deviations), moments


def _fit_quadratic(y: Floats, values: Floats) -> Floats:
    """M such that y'My is close to the values. With too few for that, only the constant is set."""
    form = np.zeros((y.shape[1], y.shape[1]))
    i, j = np.triu_indices(len(form))
    if len(y) >= 2 * len(i):
        form[i, j] = np.linalg.lstsq(y[:, i] * y[:, j], values, rcond=None)[0]
    elif len(y):
        form[-1, -1] = values.mean()
    return form
