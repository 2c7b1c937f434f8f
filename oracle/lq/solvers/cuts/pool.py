"""One mode's cuts: finding the highest at a point, and adding new ones.

With thousands of cuts that search is most of a solve, and memory sets its pace. So it runs over a
copy in single precision, and only the cuts that it singles out are worked out in full. To miss one
would cost a little accuracy and never a bound.
"""

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.solvers.cuts.algebra import add_row, dot
from exactgym.oracle.lq.solvers.cuts.tables import ACTIVE, LANES, WORK, Basis, Programs, Singles
from exactgym.oracle.lq.tolerances import CUT_RAISED, CUT_SCREEN


@inlined
def fix_heights(p: Programs, b: Basis, is_stale: bool) -> None:
    """Work out the part of each cut that the state alone decides, unless it is the last state's."""
    size = len(p.moves)
    if size > 1:
        for i in range(p.n_moved, size):
            place = dot(p.moves, i, b.z)
            is_stale |= place != b.after[i]
            b.after[i] = place
        if is_stale:
            b.after[size] = 1.0
            _combine(b.heights[0], b.heights[2], p.screen, p.n_cuts, b.after, p.n_moved, size + 1)
            b.counts[WORK] += p.n_cuts * (2 + size - p.n_moved) // 12


@inlined
def highest_cut(p: Programs, b: Basis, floor: float) -> int:
    """The highest cut at z, which becomes the entering row; -1 if θ = `floor` meets it."""
    unit = p.linear[-2]
    floor *= unit
    for i in range(p.n_moved):
        b.after[i] = dot(p.moves, i, b.z)
    if len(p.moves) == 1:
        cut = _bisect(p.cuts, p.n_cuts, b.after[0], floor)
        b.counts[WORK] += 50
    else:
        _combine(b.heights[1], b.heights[0], p.screen, p.n_cuts, b.after, 0, p.n_moved)
        cut = _single_out(p.cuts, p.n_cuts, b.after, b.heights[1], b.lanes, floor)
        b.counts[WORK] += 50 + 2 * min(p.n_cuts, LANES) + p.n_cuts * (3 + p.n_moved) // 16
    if cut >= 0:
        row = b.rows[b.counts[ACTIVE]]
        for j in range(len(row)):
            row[j] = 0.0
        for i in range(len(p.moves)):
            add_row(row, p.cuts[cut, i] / unit, p.moves, i, len(row))
        row[-1] += p.cuts[cut, len(p.moves)] / unit
        row[-2] = -1.0
    return cut


@innermost
def _bisect(cuts: Floats, count: int, place: float, floor: float) -> int:
    """In order of slope, the heights rise and then fall."""
    cut = 0
    while count > 1:
        half = count // 2
        k = np.uint64(cut + half)
        before = k - np.uint64(1)
        cut += half * ((cuts[k, 0] - cuts[before, 0]) * place > cuts[before, 1] - cuts[k, 1])
        count -= half
    return cut if cuts[cut, 0] * place + cuts[cut, 1] > floor else -1


@innermost
def _combine(
    total: Singles, base: Singles, screen: Singles, count: int, point: Floats, first: int, end: int
) -> None:
    """total = base + point·screen over the rows from `first` to `end`, four at a time."""
    for i in range(first, end, 4):
        j, k, m = min(i + 1, end - 1), min(i + 2, end - 1), min(i + 3, end - 1)
        a, b = np.float32(point[i]), np.float32(point[j] * (j > i))
        c, d = np.float32(point[k] * (k > j)), np.float32(point[m] * (m > k))
        p, q, r, s = screen[i], screen[j], screen[k], screen[m]
        if i == first:
            for n in range(count):
                total[n] = base[n] + ((a * p[n] + b * q[n]) + (c * r[n] + d * s[n]))
        else:
            for n in range(count):
                total[n] += (a * p[n] + b * q[n]) + (c * r[n] + d * s[n])


@innermost
def _single_out(
    cuts: Floats, count: int, point: Floats, heights: Singles, lanes: Singles, floor: float
) -> int:
    """A cut above `floor` that is the highest but for the rounding of `heights`, or -1.

    Lane i has the greatest of every `LANES`-th height from i on, which vector registers can find.
    """
    width = min(count, LANES)
    for i in range(width):
        lanes[i] = heights[i]
    for first in range(LANES, count, LANES):
        block = heights[first:count]
        for i in range(min(len(block), LANES)):
            lanes[i] = max(lanes[i], block[i])
    best, top = 0, lanes[0]
    for i in range(width):
        if lanes[i] > top:
            best, top = i, lanes[i]
    while heights[best] != top and best + LANES < count:
        best += LANES
    if dot(cuts, best, point) > floor:
        return best
    near, best = floor - CUT_SCREEN * _terms(cuts, best, point), -1
    for i in range(width):
        if not lanes[i] < near:
            for cut in range(i, count, LANES):
                if not heights[cut] < near:
                    height = dot(cuts, cut, point)
                    if height > floor:
                        best, floor = cut, height
    return best


@innermost
def _terms(cuts: Floats, cut: int, point: Floats) -> float:
    total = 0.0
    for i in range(cuts.shape[1]):
        total += abs(cuts[cut, i] * point[i])
    return total


@innermost
def append(
    table: Floats,
    screen: Singles,
    count: int,
    is_used: Bools,
    cuts: Floats,
    points: Floats,
    heights: Singles,
    lanes: Singles,
    gain: float,
) -> int:
    """Add each cut that is the highest at its own point (after, 1), by a relative `gain`.

    Returns the new count.
    """
    for item in range(len(points)):
        point = points[item]
        floor = dot(cuts, item, point) - gain * _terms(cuts, item, point) - 1e-300
        _combine(heights[1], heights[2], screen, count, point, 0, len(point))
        if np.isfinite(floor) and (
            count == 0 or _single_out(table, count, point, heights[1], lanes, floor) < 0
        ):
            size = 0.0
            for i in range(len(point)):
                table[count, i] = screen[i, count] = cuts[item, i]
                size += abs(cuts[item, i])
            screen[-1, count] += CUT_RAISED * size
            is_used[count] = True
            count += 1
    return count


@innermost
def upper_envelope(lines: Floats, order: Ints, table: Floats, gain: float) -> int:
    """Keep those of the lines [line, 2], in `order` of slope, that are the highest somewhere."""
    count = 0
    for line in order:
        slope, constant = lines[line, 0], lines[line, 1]
        if not np.isfinite(constant):
            continue
        noise = gain * (abs(slope) + abs(constant))
        if count:  # The rounding of a line from far out says nothing about one from nearby.
            noise = min(noise, gain * (abs(table[count - 1, 0]) + abs(table[count - 1, 1])))
        if count and slope - table[count - 1, 0] <= noise:
            if constant <= table[count - 1, 1] + noise:
                continue
            count -= 1
        while count > 1:
            share = (table[count - 1, 0] - table[count - 2, 0]) / (slope - table[count - 2, 0])
            noise = min(noise, gain * (abs(table[count - 1, 0]) + abs(table[count - 1, 1])))
            base = table[count - 2, 1]
            if table[count - 1, 1] - base > share * (constant - base) + noise:
                break
            count -= 1
        table[count, 0], table[count, 1] = slope, constant
        count += 1
    return count
