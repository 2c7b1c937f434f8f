"""One mode's cuts: finding the highest at a point, and adding new ones."""

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.solvers.cuts.algebra import add_row, dot, highest
from exactgym.oracle.solvers.cuts.tables import ACTIVE, WORK, Basis, Programs
from exactgym.oracle.tolerances import CUT_PRIMAL


@inlined
def fix_heights(p: Programs, b: Basis) -> None:
    """Work out the part of each cut that the state alone decides."""
    size, fixed = len(p.moves), b.heights[0]
    if size > 1:
        for k in range(p.n_cuts):
            fixed[k] = p.cuts[size, k]
        for i in range(p.n_moved, size):
            add_row(fixed, dot(p.moves, i, b.z), p.cuts, i, p.n_cuts)
        b.counts[WORK] += p.n_cuts * (1 + size - p.n_moved) // 5


@inlined
def highest_cut(p: Programs, b: Basis, floor: float) -> int:
    """The highest cut at z, which becomes the entering row; -1 if it is not above `floor`."""
    cut = _search(p.cuts, p.n_cuts, p.moves, p.n_moved, b.z, b.heights, floor)
    b.counts[WORK] += 50 if len(p.moves) == 1 else p.n_cuts * (2 + p.n_moved) // 5
    if cut >= 0:
        row = b.rows[b.counts[ACTIVE]]
        for j in range(len(row)):
            row[j] = 0.0
        for i in range(len(p.moves)):
            add_row(row, p.cuts[i, cut], p.moves, i, len(row))
        row[-1] += p.cuts[len(p.moves), cut]
        row[-2] = -1.0
    return cut


@innermost
def _search(
    cuts: Floats, count: int, moves: Floats, moved: int, z: Floats, heights: Floats, floor: float
) -> int:
    place = dot(moves, 0, z)
    if len(moves) == 1:  # By bisection, since the heights rise and then fall.
        cut = 0
        while count > 1:
            half = count // 2
            k = np.uint64(cut + half)
            before = k - np.uint64(1)
            cut += half * ((cuts[0, k] - cuts[0, before]) * place > cuts[1, before] - cuts[1, k])
            count -= half
        return cut if cuts[0, cut] * place + cuts[1, cut] > floor else -1
    fixed, total = heights[0], heights[1]
    for each in range(count):
        total[each] = fixed[each] + place * cuts[0, each]
    for i in range(1, moved):
        add_row(total, dot(moves, i, z), cuts, i, count)
    return highest(total, count, floor)


@innermost
def append(
    table: Floats, count: int, is_used: Bools, cuts: Floats, points: Floats, heights: Floats
) -> int:
    """Add each cut that is the highest at its own point. Returns the new count."""
    size = points.shape[1]
    for item in range(len(points)):
        height = cuts[item, size]
        terms = abs(height)
        for k in range(count):
            heights[k] = table[size, k]
        for i in range(size):
            height += cuts[item, i] * points[item, i]
            terms += abs(cuts[item, i] * points[item, i])
            add_row(heights, points[item, i], table, i, count)
        floor = height - CUT_PRIMAL * terms - 1e-300
        if np.isfinite(height) and highest(heights, count, floor) < 0:
            for i in range(size + 1):
                table[i, count] = cuts[item, i]
            is_used[count] = True
            count += 1
    return count


@innermost
def upper_envelope(lines: Floats, order: Ints, table: Floats) -> int:
    """Keep those of the lines [line, 2], in `order` of slope, that are the highest somewhere."""
    count = 0
    for line in order:
        slope, constant = lines[line, 0], lines[line, 1]
        if not np.isfinite(constant):
            continue
        noise = CUT_PRIMAL * (abs(slope) + abs(constant))
        if count and slope - table[0, count - 1] <= noise:
            if constant <= table[1, count - 1] + noise:
                continue
            count -= 1
        while count > 1:
            share = (table[0, count - 1] - table[0, count - 2]) / (slope - table[0, count - 2])
            if table[1, count - 1] > (1 - share) * table[1, count - 2] + share * constant + noise:
                break
            count -= 1
        table[0, count], table[1, count] = slope, constant
        count += 1
    return count
