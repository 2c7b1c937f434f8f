"""Thinning weighted points without bias, so that the unusual ones survive."""

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost

_PLAIN_SHARE = 0.3
"""The part of the survivors that is chosen by weight alone. It bounds every weight."""
_POWER = 0.9
"""At one, each tenfold step into a tail gets as many survivors. Below, the nearer get more."""
_NEGLIGIBLE = 1e-30
"""A tail is followed no further than to this part of a run's weight."""


def thin(
    weights: Floats,
    features: Floats,
    runs: Ints,
    size: int,
    rng: np.random.Generator,
    shares: Floats | None = None,
) -> tuple[Ints, Floats]:
    """The rows that survive, at most `size` of each run and in order, and their new weights.

    A row's new weight, taken as zero if it does not survive, has its old weight as its mean.

    Args:
        weights: [N], not negative.
        features: [N, k]. Both tails of each column get more than their weight's part of the
            survivors. Only a column's order matters. The draw is stratified along the first.
        runs: [N], ascending: the run of each row. Runs are thinned independently.
        size: How many rows of a run survive.
        rng: Gives one number for each run.
        shares: [k], positive: how much each column counts. By default they count the same.
    """
    counts = np.bincount(runs)
    firsts = np.cumsum(counts) - counts
    if counts.max() <= size:
        return np.arange(len(weights)), weights
    # One line of a table for each run. A short one is filled with its last row, at no weight.
    positions = np.arange(counts.max())
    rows = firsts[:, None] + np.minimum(positions, counts[:, None] - 1)
    table = np.where(positions < counts[:, None], weights[rows], 0.0)
    shares = np.ones(features.shape[1]) if shares is None else shares
    varying = [j for j, column in enumerate(features.T) if (column != column[0]).any()]
    parts = _normalised(table)
    wanted = _PLAIN_SHARE * parts
    for j in varying:
        share = (1 - _PLAIN_SHARE) * shares[j] / shares[varying].sum()
        wanted += share * _normalised(parts / _tails(parts, features[:, j][rows]) ** _POWER)
    chances = _capped(wanted, size)
    order = _ascending(features[:, 0][rows])
    drawn = np.sort(order[_systematic(chances.ravel()[order], rng)])
    return rows.ravel()[drawn], table.ravel()[drawn] / chances.ravel()[drawn]


def _tails(weights: Floats, values: Floats) -> Floats:
    """The weight of a line that is at least as far out as each entry, on its nearer side."""
    tails = np.empty(values.shape)
    _add_from_both_ends(weights.ravel(), values.ravel(), _ascending(values), tails.ravel())
    return tails


@innermost
def _add_from_both_ends(weights: Floats, values: Floats, order: Ints, tails: Floats) -> None:
    """Each tail is summed from its own end: the total less the other one would round."""
    for line in range(len(order)):
        entries = order[line]
        below = above = 0.0
        for place in range(len(entries)):
            below += weights[entries[place]]
            tails[entries[place]] = below
        # Equal values all take the sum from below at the last of them, and from above at the first.
        end = len(entries)
        for place in range(len(entries) - 1, -1, -1):
            above += weights[entries[place]]
            if place == 0 or values[entries[place - 1]] != values[entries[place]]:
                nearer = max(min(tails[entries[end - 1]], above), _NEGLIGIBLE)
                for tied in range(place, end):
                    tails[entries[tied]] = nearer
                end = place


def _capped(wanted: Floats, size: int) -> Floats:
    """Chances in proportion to `wanted`, but at most one, that add up to `size` in each line."""
    ascending = np.sort(wanted, axis=1)
    # If the j largest are certain, the rest share size - j. The least j that works scales most.
    rest = np.cumsum(ascending, axis=1)[:, : -size - 1 : -1]
    scales = (size - np.arange(size)) / np.maximum(rest, _NEGLIGIBLE)
    return np.minimum(wanted * scales.max(axis=1, keepdims=True), 1.0)


def _systematic(chances: Floats, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Which entries are hit by points one apart, when each line's chances are laid end to end."""
    hits = np.floor(np.cumsum(chances, axis=1) + rng.random((len(chances), 1)))
    return np.diff(hits, axis=1, prepend=0.0) > 0


def _ascending(table: Floats) -> Ints:
    """The flat indices that sort each line."""
    return np.argsort(table, axis=1) + np.arange(len(table))[:, None] * table.shape[1]


def _normalised(table: Floats) -> Floats:
    return table / np.maximum(table.sum(axis=1, keepdims=True), np.finfo(np.float64).tiny)
