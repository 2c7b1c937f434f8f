"""The optimal cost of an episode: the optimal value, averaged over the start."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from exactgym._support.arrays import Floats, with_constant
from exactgym.baselines.moments import start_moments, start_of
from exactgym.experiments.scoring.advantages import Nodes, values_of
from exactgym.oracle.sampling.moments import Interval, Moments
from exactgym.oracle.solution import Solution, is_lookup

_LOOKED_UP, _SOLVED = 2**17, 2**11
"""Starts that are valued for an estimate, by how a query is answered."""
_MAX_FITTED_STATES = 20

_known: WeakKeyDictionary[Solution, tuple[float, Interval]] = WeakKeyDictionary()


def optimum_of(solution: Solution) -> tuple[float, Interval]:
    """The optimal cost and an interval that holds it.

    The interval has a width only if the solution is bounded or the start has to be sampled. The
    sample is always the same, so every agent's gap has the same denominator.
    """
    if solution not in _known:
        if math.isfinite(start_of(solution.problem).count):
            roots = all_starts(solution)
            value = low = high = float(roots.weights @ roots.values)
        else:
            value, (low, high) = _estimate(solution)
        _known[solution] = value, (low - solution.error_bound, high + solution.error_bound)
    return _known[solution]


def all_starts(solution: Solution) -> Nodes:
    """Every first mode and state of a start that has few enough to list."""
    weights, modes, states = start_of(solution.problem).outcomes()
    return Nodes(0, weights, modes, states, values_of(solution, 0, modes, states))


def _estimate(solution: Solution) -> tuple[float, Interval]:
    """Monte Carlo with a control variate.

    The value is piecewise quadratic, so one quadratic for each mode explains most of its variance,
    and the mean of a quadratic over the start is known. It is fitted to one part of the draws;
    the rest estimate the mean of what it leaves, which keeps the estimate unbiased.
    """
    start = start_of(solution.problem)
    draws = _LOOKED_UP if is_lookup(solution) else _SOLVED
    modes, states = start.draw(np.random.default_rng(0), draws)
    values = values_of(solution, 0, modes, states)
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
