"""Judging a batch of decisions with two searches each, however many branches follow.

With w = (a, b, v) as in `Reduced`, and C the expectation of the next stage's W over the branches,

    Q − V = w @ costs @ w + C(p, q) − W(a, b).

The solver forms C and drops it. Here it is formed again from the stored solution, and kept.
"""

from typing import NamedTuple, Self

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.units import Units
from exactgym.oracle.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.solvers.sorted_partition.queries import SortedBackend
from exactgym.oracle.solvers.sorted_partition.reduction import Reduced, reduce_to_plane

_MAX_LISTS, _MAX_PIECES = 2_000, 1_000_000
"""Past these, the tables would take more than seconds to build, or more than about 100 MB."""
_BLOCK = 256
"""Decisions that are worked on together, so that their numbers stay in the nearest cache."""


class _Padded(NamedTuple):
    """Each mode's list, filled up to the same power of two. No ratio reaches an edge of NaN."""

    lows: Floats
    pieces: Floats
    length: int

    @classmethod
    def of(cls, functions: list[Piecewise], units: list[float]) -> Self:
        length = 1 << (max(len(each.pieces) for each in functions) - 1).bit_length()
        lows = np.full((len(functions), length), np.nan)
        pieces = np.zeros((*lows.shape, len(units)))
        for mode, (edges, own) in enumerate(functions):
            lows[mode, : len(own)], pieces[mode, : len(own)] = edges[:-1], own * units
        return cls(lows.ravel(), pieces.reshape(-1, len(units)), length)


class _StageTables(NamedTuple):
    """One stage. States, actions and costs are in the problem's own units."""

    plane: Floats
    feedbacks: Floats
    quadratics: Floats
    """[mode, y, y], or empty if they are all zero."""
    forms: Floats
    """[mode, 12]: the cost's terms in aa, ab, av, bb, bv and vv; then p and q as forms in w."""
    now: _Padded
    later: _Padded


class SortedAppraiser:
    """An `Appraiser` for a sorted partition."""

    def __init__(self, stages: list[_StageTables]) -> None:
        self._stages = stages

    @classmethod
    def of(cls, backend: SortedBackend, problem: Problem, units: Units) -> Self | None:
        """None if the tables would be large, or the solution was made in other frames."""
        lists = problem.n_stages * problem.n_modes
        branches = problem.probabilities.shape[2]
        if lists > _MAX_LISTS or backend.piece_count * branches > _MAX_PIECES:
            return None
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            try:
                reduced = reduce_to_plane(units.rescale(problem))
                ours, stored = reduced.frames.to_arrays(), backend.frames.to_arrays()
                if not all(np.array_equal(ours[name], stored[name]) for name in ours):
                    return None
                stages, modes = range(problem.n_stages), range(problem.n_modes)
                functions = [[backend.function(stage, mode) for mode in modes] for stage in stages]
                return cls([_tables(reduced, functions, stage, units) for stage in stages])
            except DeclinedError:
                return None

    def __call__(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats]:
        results, scratch = np.empty((3, len(modes))), np.empty((7, _BLOCK))
        columns = np.ascontiguousarray(x.T), np.ascontiguousarray(u[:, 0])
        found = np.empty(_BLOCK, dtype=np.uint64)
        _appraise(self._stages[stage], modes, *columns, scratch, found, results)
        return results[0][:, None], results[1], results[2]


def _tables(
    reduced: Reduced, functions: list[list[Piecewise]], stage: int, units: Units
) -> _StageTables:
    frames, modes = reduced.frames, range(len(functions[stage]))
    later = [Piecewise.zero() for _ in modes]
    if stage + 1 < len(functions):
        later = [reduced.expected(stage, mode, functions[stage + 1]) for mode in modes]
    y, action, cost = np.append(units.states, 1.0), float(units.actions[0]), units.cost
    w = np.array([1.0, 1.0, action])
    costs = reduced.costs[stage] * cost / np.outer(w, w)
    terms = (np.triu(costs) + np.triu(costs.swapaxes(1, 2), 1))[:, *np.triu_indices(3)]
    quadratics = frames.quadratics[stage] * cost / np.outer(y, y)
    return _StageTables(
        np.ascontiguousarray(frames.planes[stage] / y),
        np.ascontiguousarray(frames.feedbacks[stage] * action / y),
        np.ascontiguousarray(quadratics if quadratics.any() else quadratics[:0]),
        np.ascontiguousarray(np.hstack([terms, (reduced.moves[stage] / w).reshape(-1, 6)])),
        _Padded.of(functions[stage], [cost, cost, cost, action, action]),
        _Padded.of(later, [cost] * 3),
    )


@innermost
def _search(lists: _Padded, modes: Ints, a: Floats, b: Floats, ratios: Floats, found: Ints) -> None:
    """The row of each point's piece, or of the nearest. Level by level, so that loads overlap."""
    lows, step = lists.lows, np.uint64(lists.length // 2)
    for n in range(len(modes)):
        ratios[n] = b[n] / (a[n] if a[n] > 0 else 0.0)
        found[n] = modes[n] * lists.length
    while step:
        for n in range(len(modes)):
            found[n] += step * np.uint64(lows[found[n] + step] <= ratios[n])
        step >>= np.uint64(1)


@inlined
def _quadratic(pieces: Floats, row: int, a: float, b: float) -> float:
    return a * (pieces[row, 0] * a + pieces[row, 1] * b) + pieces[row, 2] * b * b


@innermost
def _appraise(
    tables: _StageTables,
    all_modes: Ints,
    x: Floats,
    all_u: Floats,
    scratch: Floats,
    found: Ints,
    results: Floats,
) -> None:
    """Set `results` [best action, value or advantage, N], for x [state, N]."""
    plane, feedbacks, quadratics, forms, now, later = tables
    a, b, fed, p, q = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    ratios, sums, states = scratch[5], scratch[6], len(x)
    for first in range(0, len(all_modes), _BLOCK):
        rows = slice(first, first + _BLOCK)
        modes, u = all_modes[rows], all_u[rows]
        best, values, advantages = results[0][rows], results[1][rows], results[2][rows]
        for n in range(len(modes)):
            a[n], b[n] = plane[0, states], plane[1, states]
            fed[n] = feedbacks[np.uint64(modes[n]), states]
        for state in range(states):
            entries, for_a, for_b = x[state][rows], plane[0, state], plane[1, state]
            for n in range(len(modes)):
                a[n] += for_a * entries[n]
                b[n] += for_b * entries[n]
            if _any(feedbacks[:, state]):
                for n in range(len(modes)):
                    fed[n] += feedbacks[np.uint64(modes[n]), state] * entries[n]
        _search(now, modes, a, b, ratios, found)
        for n in range(len(modes)):
            row, mode, an, bn, v = found[n], np.uint64(modes[n]), a[n], b[n], u[n] - fed[n]
            value = _quadratic(now.pieces, row, an, bn)
            best[n], values[n] = fed[n] + now.pieces[row, 3] * an + now.pieces[row, 4] * bn, value
            cost = an * (forms[mode, 0] * an + forms[mode, 1] * bn + forms[mode, 2] * v)
            cost += bn * (forms[mode, 3] * bn + forms[mode, 4] * v) + forms[mode, 5] * v * v
            advantages[n] = cost - value
            p[n] = forms[mode, 6] * an + forms[mode, 7] * bn + forms[mode, 8] * v
            q[n] = forms[mode, 9] * an + forms[mode, 10] * bn + forms[mode, 11] * v
        _search(later, modes, p, q, ratios, found)
        for n in range(len(modes)):
            advantages[n] += _quadratic(later.pieces, found[n], p[n], q[n])
        if len(quadratics):
            _add_quadratics(quadratics, modes, x, first, sums, values)


@innermost
def _any(numbers: Floats) -> bool:
    found = False
    for number in numbers:
        found |= number != 0
    return found


@innermost
def _add_quadratics(
    quadratics: Floats, modes: Ints, x: Floats, first: int, sums: Floats, values: Floats
) -> None:
    """Add y @ quadratics[mode] @ y for the states from `first` on."""
    states = len(x)
    for n in range(len(modes)):
        values[n] += quadratics[np.uint64(modes[n]), states, states]
    for i in range(states):
        for n in range(len(modes)):
            mode = np.uint64(modes[n])
            sums[n] = quadratics[mode, i, states] + quadratics[mode, states, i]
        for j in range(states):
            if _any(quadratics[:, i, j]):
                entries = x[j][first:]
                for n in range(len(modes)):
                    sums[n] += quadratics[np.uint64(modes[n]), i, j] * entries[n]
        entries = x[i][first:]
        for n in range(len(modes)):
            values[n] += sums[n] * entries[n]
