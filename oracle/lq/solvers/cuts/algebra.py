"""The few loops of dense linear algebra that a stage program needs, at sizes too small for BLAS."""

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.compiled import inlined, innermost
from exactgym.oracle.lq.tolerances import CUT_FINEST


@inlined
def finer(tolerance: float, fineness: float) -> float:
    return max(tolerance * fineness, CUT_FINEST)


@innermost
def dot(matrix: Floats, row: int, vector: Floats) -> float:
    """In four partial sums, which the processor can work on side by side."""
    width = np.uint64(matrix.shape[1])
    a = b = c = d = 0.0
    for quarter in range(width >> np.uint64(2)):
        k = np.uint64(4) * quarter
        a += matrix[row, k] * vector[k]
        b += matrix[row, k + np.uint64(1)] * vector[k + np.uint64(1)]
        c += matrix[row, k + np.uint64(2)] * vector[k + np.uint64(2)]
        d += matrix[row, k + np.uint64(3)] * vector[k + np.uint64(3)]
    for rest in range(width & ~np.uint64(3), width):
        a += matrix[row, rest] * vector[rest]
    return (a + b) + (c + d)


@inlined
def add_row(total: Floats, weight: float, matrix: Floats, row: int, count: int) -> None:
    if weight != 0:
        for k in range(count):
            total[k] += weight * matrix[row, k]


@inlined
def largest(vector: Floats, count: int, least: float) -> float:
    """The size of the largest among the first entries, or `least`."""
    for j in range(count):
        least = max(least, abs(vector[j]))
    return least


@inlined
def gradient(hessian: Floats, linear: Floats, is_quadratic: Bools, z: Floats, out: Floats) -> None:
    for j in range(len(z)):
        out[j] = linear[j]
    for j in range(len(z)):
        if is_quadratic[j]:
            add_row(out, z[j], hessian, j, len(z))


@innermost
def factorise(matrix: Floats, swaps: Ints, size: int, least: float) -> bool:
    """LU in place, with partial pivoting. Returns whether every pivot is above `least`."""
    for column in range(size):
        pivot, best = column, abs(matrix[column, column])
        for row in range(column + 1, size):
            if abs(matrix[row, column]) > best:
                pivot, best = row, abs(matrix[row, column])
        if not best > least:
            return False
        swaps[column] = pivot
        if pivot != column:
            for k in range(size):
                matrix[column, k], matrix[pivot, k] = matrix[pivot, k], matrix[column, k]
        matrix[column, column] = inverse = 1 / matrix[column, column]
        for row in range(column + 1, size):
            if matrix[row, column] != 0:
                matrix[row, column] = factor = matrix[row, column] * inverse
                for right in range(np.uint64(column + 1), np.uint64(size)):
                    matrix[row, right] -= factor * matrix[column, right]
    return True


@innermost
def substitute(matrix: Floats, swaps: Ints, size: int, vector: Floats) -> None:
    """Solve the factorised system in place."""
    for row in range(size):
        vector[row], vector[swaps[row]] = vector[swaps[row]], vector[row]
    for column in range(size):
        known = vector[column]
        if known != 0:
            for below in range(np.uint64(column + 1), np.uint64(size)):
                vector[below] -= matrix[below, column] * known
    for back in range(size):
        last = np.uint64(size - 1 - back)
        if vector[last] != 0:
            vector[last] = known = vector[last] * matrix[last, last]
            for above in range(last):
                vector[above] -= matrix[above, last] * known
