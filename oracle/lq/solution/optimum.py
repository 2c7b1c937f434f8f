"""The optimal cost of an episode: the optimal value, averaged over the start."""

import math
from collections.abc import Callable

import numpy as np

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym.oracle.core.sampling.moments import Interval, Moments
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.start_sampling import start_moments

_MAX_FITTED_STATES = 20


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
    modes, states = start.draw(np.random.default_rng(0), draws)
    values = value(modes, states)
    if not np.isfinite(values).all():
        return (mean := float(values.sum())), (mean, mean)
    return _estimate(start, modes, states, values)


def _estimate(start: Start, modes: Ints, states: Floats, values: Floats) -> tuple[float, Interval]:
    """Monte Carlo with a control variate.

    The value is piecewise quadratic, so one quadratic for each mode explains most of its variance,
    and the mean of a quadratic over the start is known. It is fitted to one part of the draws;
    the rest estimate the mean of what it leaves, which keeps the estimate unbiased.
    """
    for_fit = np.arange(len(modes)) < min(len(modes) // 4, 8192)
    explained = 0.0
    for mode, mean, covariance in zip(start.modes, *start_moments(start), strict=True):
        here = modes == mode
        y, moments = _standardised(states[here], mean, covariance)
        form = _fit_quadratic(y[for_fit[here]], values[here & for_fit])
        values[here] -= np.einsum("ni,ni->n", y @ form, y)
        explained += start.mode_probabilities[mode] * float((form * moments).sum())
    left = Moments.of(values[~for_fit] + explained)
    return left.mean, left.interval()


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
