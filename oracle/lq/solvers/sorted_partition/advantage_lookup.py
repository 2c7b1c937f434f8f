"""Judging a batch of decisions with two searches each, however many branches follow.

With w = (a, b, v) as in `Reduced`, and C the expectation of the next stage's W over the branches,

    Q − V = w @ costs @ w + C(p, q) − W(a, b).

The solver forms C and drops it. Here it is formed again from the stored solution, and kept.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solvers.sorted_partition.frames import DeclinedError
from exactgym.oracle.lq.solvers.sorted_partition.piecewise import Piecewise
from exactgym.oracle.lq.solvers.sorted_partition.queries import SortedBackend
from exactgym.oracle.lq.solvers.sorted_partition.reduction import Reduced, reduce_to_plane

_MAX_LISTS, _MAX_PIECES = 2_000, 1_000_000
"""Past these, the tables would take more than seconds to build, or more than about 100 MB."""
_BLOCK = 256
"""Decisions that are worked on together, so that their numbers stay in the nearest cache."""
_A, _B, _FEEDBACK, _V, _P, _Q, _COST, _QUADRATIC, _RATIO, _U, _X = range(11)
"""The rows of a block: those that are worked out, then the action, and y = (x, 1) from `_X` on."""


_Rows: TypeAlias = NDArray[np.uint64]
_Term: TypeAlias = tuple[tuple[int, int, int], Floats]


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


class _StageTerms(NamedTuple):
    """One stage, with states, actions and costs in the problem's own units.

    Each term adds its coefficient times two rows of a block to a third. Most coefficients are the
    same in every mode, and such a term runs in vector registers.
    """

    terms: Ints
    """[term, (to, first, second, whether the modes differ)], in the order of their use."""
    coefficients: Floats
    """[term, mode]"""
    now: _Padded
    later: _Padded


class SortedAdvantages:
    """An `AdvantageLookup` for a sorted partition."""

    def __init__(self, stages: list[_StageTerms]) -> None:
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
                return cls([_stage_terms(reduced, functions, stage, units) for stage in stages])
            except DeclinedError:
                return None

    def __call__(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats]:
        results, scratch = np.empty((3, len(modes))), np.empty((_X + x.shape[1] + 1, _BLOCK))
        columns = np.ascontiguousarray(x.T), np.ascontiguousarray(u[:, 0])
        found = np.empty(_BLOCK, dtype=np.uint64)
        _advantages(self._stages[stage], modes, *columns, scratch, found, results)
        return results[0][:, None], results[1], results[2]


def _stage_terms(
    reduced: Reduced, functions: list[list[Piecewise]], stage: int, units: Units
) -> _StageTerms:
    frames, modes = reduced.frames, range(len(functions[stage]))
    later = [Piecewise.zero() for _ in modes]
    if stage + 1 < len(functions):
        later = [reduced.expected(stage, mode, functions[stage + 1]) for mode in modes]
    y, action, cost = np.append(units.states, 1.0), float(units.actions[0]), units.cost
    w = np.array([1.0, 1.0, action])
    in_y, in_w = range(_X, _X + len(y)), (_A, _B, _V)
    plane, feedbacks = frames.planes[stage] / y, frames.feedbacks[stage] * action / y
    moves, one = reduced.moves[stage] / w, in_y[-1]
    terms = [
        *_linear(_A, plane[0], in_y, one),
        *_linear(_B, plane[1], in_y, one),
        *_linear(_FEEDBACK, feedbacks, in_y, one),
        *_linear(_V, np.array([1.0, -1.0]), (_U, _FEEDBACK), one),
        *_linear(_P, moves[:, 0], in_w, one),
        *_linear(_Q, moves[:, 1], in_w, one),
        *_quadratic(_COST, reduced.costs[stage] * cost / np.outer(w, w), in_w),
        *_quadratic(_QUADRATIC, frames.quadratics[stage] * cost / np.outer(y, y), in_y),
    ]
    return _StageTerms(
        np.array([(*rows, np.ptp(by_mode) > 0) for rows, by_mode in terms], dtype=np.int64),
        np.array([np.broadcast_to(by_mode, len(modes)) for _, by_mode in terms]),
        _Padded.of(functions[stage], [cost, cost, cost, action, action]),
        _Padded.of(later, [cost] * 3),
    )


def _linear(to: int, forms: Floats, rows: Sequence[int], times: int) -> list[_Term]:
    """The terms, other than zeros, of `forms` [..., row] times one more row."""
    return [((to, row, times), each) for row, each in zip(rows, forms.T, strict=True) if each.any()]


def _quadratic(to: int, matrices: Floats, rows: Sequence[int]) -> list[_Term]:
    upper = np.triu(matrices) + np.triu(matrices.swapaxes(1, 2), 1)
    return [term for i, row in enumerate(rows) for term in _linear(to, upper[:, i], rows, row)]


@innermost
def _add_terms(terms: Ints, coefficients: Floats, modes: Ints, block: Floats) -> None:
    for term in range(len(terms)):
        to, first, second = block[terms[term, 0]], block[terms[term, 1]], block[terms[term, 2]]
        by_mode, shared = coefficients[term], coefficients[term, 0]
        if terms[term, 3]:
            for n in range(len(modes)):
                to[n] += by_mode[np.uint64(modes[n])] * first[n] * second[n]
        else:
            for n in range(len(modes)):
                to[n] += shared * first[n] * second[n]


@innermost
def _search(
    lists: _Padded, modes: Ints, a: Floats, b: Floats, ratios: Floats, found: _Rows
) -> None:
    """The row of each point's piece, or of the nearest. Level by level, so that loads overlap."""
    lows, step = lists.lows, np.uint64(lists.length // 2)
    for n in range(len(modes)):
        ratios[n] = b[n] / (a[n] if a[n] > 0 else 0.0)
        found[n] = modes[n] * lists.length
    while step:
        for n in range(len(modes)):
            found[n] += step * np.uint64(lows[found[n] + step] <= ratios[n])
        step >>= np.uint64(1)


@innermost
def _copy_into(source: Floats, to: Floats) -> None:
    for n in range(len(source)):
        to[n] = source[n]


@inlined
def _value(pieces: Floats, row: int, a: float, b: float) -> float:
    return a * (pieces[row, 0] * a + pieces[row, 1] * b) + pieces[row, 2] * b * b


@innermost
def _advantages(
    stage: _StageTerms,
    modes: Ints,
    x: Floats,
    u: Floats,
    block: Floats,
    found: _Rows,
    out: Floats,
) -> None:
    """Set `out` [best action, value or advantage, N], for x [state, N]."""
    terms, coefficients, now, later = stage
    a, b, p, q, ones = block[_A], block[_B], block[_P], block[_Q], block[-1]
    feedbacks, costs, quadratics = block[_FEEDBACK], block[_COST], block[_QUADRATIC]
    for n in range(len(ones)):
        ones[n] = 1.0
    for first in range(0, len(modes), _BLOCK):
        rows = slice(first, first + _BLOCK)
        some, best, values, advantages = modes[rows], out[0][rows], out[1][rows], out[2][rows]
        for row in range(_RATIO):
            for n in range(len(some)):
                block[row, n] = 0.0
        _copy_into(u[rows], block[_U])
        for state in range(len(x)):
            _copy_into(x[state][rows], block[_X + state])
        _add_terms(terms, coefficients, some, block)
        _search(now, some, a, b, block[_RATIO], found)
        for n in range(len(some)):
            piece, an, bn = found[n], a[n], b[n]
            value = _value(now.pieces, piece, an, bn)
            best[n] = feedbacks[n] + now.pieces[piece, 3] * an + now.pieces[piece, 4] * bn
            values[n], advantages[n] = quadratics[n] + value, costs[n] - value
        _search(later, some, p, q, block[_RATIO], found)
        for n in range(len(some)):
            advantages[n] += _value(later.pieces, found[n], p[n], q[n])
