"""The first stage's value, averaged over the start.

A continuous start is split into boxes. The value is convex, so its tangent at a box's mean lies
below it there and has a known mean (Jensen). That keeps the lower bound proven. What the tangents
leave out is estimated from draws, and counts towards the upper bound alone. A proof takes the
values at a box's corners instead.
"""

import math
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, with_constant
from exactgym.oracle.core.sampling.moments import Moments
from exactgym.oracle.lq.problem.chance import choose
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.tables import INFEASIBLE

_SURVEY = 256
"""Draws from which the value's curvature along each component is judged."""


class StartValue(NamedTuple):
    lower: float
    """Proven; `inf` if the start can be infeasible."""
    missed: float
    """An estimate, from above, of how much higher the mean of the first program's value is."""


def start_value(model: CutModel, boxes: int, rng: np.random.Generator) -> StartValue:
    start = start_of(model.problem)
    has_cuts = model.has_cuts[0, start.modes].all()
    if math.isfinite(start.count):
        weights, modes, x = start.outcomes()
        solved = model.solve(0, modes, x)
        if (solved.status == INFEASIBLE).any():
            return StartValue(math.inf, 0.0)
        values = solved.values + model.quadratic_part(0, modes, x)
        return StartValue(float((weights * values).sum()) if has_cuts else -math.inf, 0.0)

    chances, first_modes, shifts = start.cases
    pieces = _split(model, start, boxes // len(chances), rng)
    shape = (len(chances), *map(len, pieces))
    # NumPy's own `unravel_index` stops at 64 axes.
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    case, *places = (np.arange(math.prod(shape))[:, None] // strides % shape).T
    shares, x, variances, _ = np.stack([p[i].T for p, i in zip(pieces, places, strict=True)], -1)
    weights, modes, x = chances[case] * shares.prod(axis=1), first_modes[case], x + shifts[case]
    solved = model.solve(0, modes, x)

    favoured = (weights / weights.sum() + 1 / len(x)) / 2  # Or a rare box would go unseen.
    drawn = np.sort(rng.choice(len(x), max(boxes, len(x)), p=favoured))
    inside = x[drawn].copy()
    for i, (piece, place) in enumerate(zip(pieces, places, strict=True)):
        inside[:, i] += _within(start, i, piece[place[drawn]], rng)
    sampled = model.solve(0, modes[drawn], inside)
    if (solved.status == INFEASIBLE).any() or (sampled.status == INFEASIBLE).any():
        return StartValue(math.inf, 0.0)
    if not (has_cuts and np.isfinite(solved.values).all()):
        return StartValue(-math.inf, 0.0)
    spread = (np.diagonal(model.quadratics[0], axis1=1, axis2=2)[modes] * variances).sum(axis=1)
    lower = weights * (solved.values + model.quadratic_part(0, modes, x) + spread)
    above = sampled.values - np.einsum("ni,ni->n", solved.planes[drawn], with_constant(inside))
    above = np.maximum(above, 0) * (weights / favoured)[drawn]
    return StartValue(float(lower.sum()), max(Moments.of(above).interval()[1], 0.0))


def _pieces(start: Start, i: int, count: int) -> Floats:
    """Component i in so many pieces: [piece, (chance, mean, variance, width or -1 if all)]."""
    low, width, zero = start.low[i], start.high[i] - start.low[i], start.zero_probabilities[i]
    if count == 1:
        middle, kept = low + width / 2, 1 - zero
        return np.array([[1, kept * middle, kept * (width**2 / 12 + zero * middle**2), -1]])
    even = count - (zero > 0)
    middles, width = low + width * (np.arange(even) + 0.5) / even, width / even
    rows = np.column_stack(np.broadcast_arrays((1 - zero) / even, middles, width**2 / 12, width))
    return np.vstack([rows, [zero, 0, 0, 0]]) if zero else rows


def _within(start: Start, i: int, pieces: Floats, rng: np.random.Generator) -> Floats:
    """A draw of component i from each of these pieces, less the piece's mean."""
    place = rng.random(len(pieces))
    if pieces[0, 3] >= 0:
        return (place - 0.5) * pieces[:, 3]
    is_kept = choose(
        np.array([zero := start.zero_probabilities[i], 1 - zero]), rng.random(len(place))
    )
    return is_kept * (start.low[i] + place * (start.high[i] - start.low[i])) - pieces[:, 1]


def _split(model: CutModel, start: Start, boxes: int, rng: np.random.Generator) -> list[Floats]:
    """Each component's pieces. The one along which tangents lose most is split next."""
    modes, x = start.draw(rng, _SURVEY)
    slopes = model.solve(0, modes, x).planes[:, :-1]
    bends = np.abs((slopes * (x - x.mean(axis=0))).mean(axis=0)) / (x.var(axis=0) + 1e-300)
    bends += 1e-3 * bends.max() + 1e-300
    pieces = [_pieces(start, i, 1) for i in range(len(bends))]
    while True:
        losses = bends * [piece[:, 0] @ piece[:, 2] for piece in pieces]
        i, total = int(losses.argmax()), math.prod(map(len, pieces))
        count = min(2 * len(pieces[i]), boxes * len(pieces[i]) // total)
        if losses[i] == 0 or count <= len(pieces[i]):
            return pieces
        pieces[i] = _pieces(start, i, count)
