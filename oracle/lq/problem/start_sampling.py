"""The moments of a start, and weighted states that take its place."""

import math

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.oracle.lq.problem.chance import choose
from exactgym.oracle.lq.problem.start import Start, combinations

_RAREST = 1e-7
"""How close to an end of its range a component is pushed, as a part of that range."""


def weighted_starts(
    start: Start, count: int, rng: np.random.Generator
) -> tuple[Floats, Ints, Floats]:
    """Weights, modes and states whose weighted sum of any function is unbiased for its mean.

    A start with at most `count` outcomes is listed. Otherwise half of `count` draws are plain, and
    in each of the others one part is drawn so as to favour its rare values: all pairs of mode
    and shift equally often, a component zero half of the time, or one near an end of its range.
    """
    if start.count <= count:
        return start.outcomes()
    (chances, modes, shifts), zero = start.cases, start.zero_probabilities
    spread = np.flatnonzero((start.low < start.high) & (zero < 1))
    sometimes = np.flatnonzero((zero > 0) & (zero < 1))
    parts = (len(chances) > 1) + len(spread) + len(sometimes)
    pushed = rng.integers(2 * parts, size=(count, 1)) == np.arange(parts)
    for_place, for_zero, for_case = np.split(pushed, np.cumsum([len(spread), len(sometimes)]), 1)

    uniforms = rng.random((count, start.uniform_count))
    place, emptiness = np.split(uniforms[:, 1:], 2, axis=1)  # Views, which write through.
    place[:, spread] = np.where(for_place, _towards_ends(place[:, spread]), place[:, spread])
    even = np.where(emptiness[:, sometimes] < 0.5, 0.0, zero[sometimes])
    emptiness[:, sometimes] = np.where(for_zero, even, emptiness[:, sometimes])
    _, states = Start(start.low, high=start.high, zero_probabilities=zero).from_uniforms(uniforms)
    cases = choose(chances, uniforms[:, 0])
    cases = np.where(for_case.any(axis=1), rng.integers(len(chances), size=count), cases)

    # How much likelier each draw is under each push than it is in truth.
    is_zero = emptiness[:, sometimes] < zero[sometimes]
    ratios = _density(place[:, spread]).sum(axis=1)
    ratios += (0.5 / np.where(is_zero, zero[sometimes], 1 - zero[sometimes])).sum(axis=1)
    ratios += for_case.shape[1] / (len(chances) * chances[cases])
    return 2 / (1 + ratios / parts) / count, modes[cases], states + shifts[cases]


def corners(start: Start, count: int) -> tuple[Floats, Ints, Floats]:
    """Weights, modes and states whose weighted sum of a convex function is at least its mean.

    They are the corners of about `count` boxes, with the weights of the trapezoid rule.
    """
    spread = (start.low < start.high) & (start.zero_probabilities < 1)
    pieces = max(int((count / len(start.cases[0])) ** (1 / max(spread.sum(), 1))) - 1, 1)
    by_component = []
    for low, high, zero in zip(start.low, start.high, start.zero_probabilities, strict=True):
        shares = np.convolve(np.ones(pieces), [0.5, 0.5]) / pieces if low < high else np.ones(1)
        rows = np.column_stack([np.linspace(low, high, len(shares)), (1 - zero) * shares])
        rows = np.vstack([rows, [0, zero]])
        by_component.append(rows[rows[:, 1] > 0])
    return combinations(start, by_component)


def start_moments(start: Start) -> tuple[Floats, Floats]:
    """The mean [mode, state] and covariance [mode, state, state] of the first state.

    The modes are those that can come first.
    """
    low, high, kept = start.low, start.high, 1 - start.zero_probabilities
    middle = (low + high) / 2
    own = np.diag(kept * ((high - low) ** 2 / 12 + (1 - kept) * middle**2))
    if start.shifts is None or start.shift_probabilities is None:
        count = len(start.modes)
        return np.tile(kept * middle, (count, 1)), np.tile(own, (count, 1, 1))
    chances, shifts = start.shift_probabilities[start.modes], start.shifts[start.modes]
    means = np.einsum("lk,lki->li", chances, shifts)
    apart = shifts - means[:, None]
    return kept * middle + means, own + np.einsum("lk,lki,lkj->lij", chances, apart, apart)


def _towards_ends(uniforms: Floats) -> Floats:
    """Numbers in [0, 1] whose distance from the nearer end is about uniform in its logarithm."""
    nearer = np.minimum(uniforms, 1 - uniforms)
    distance = _RAREST * np.expm1(2 * nearer * math.log1p(0.5 / _RAREST))
    return np.where(uniforms < 0.5, distance, 1 - distance)


def _density(positions: Floats) -> Floats:
    """That of `_towards_ends`."""
    return 0.5 / math.log1p(0.5 / _RAREST) / (np.minimum(positions, 1 - positions) + _RAREST)
