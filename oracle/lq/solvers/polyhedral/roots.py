"""Compiled algebra on batches of roots [piece, sign, row, n], which NumPy would do slowly.

Most of their rows are zero: all of the second sign's, if the function is convex.
"""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.compiled import innermost
from exactgym.oracle.lq.tolerances import CANCELLATION

_UNDERFLOW = 1e-280
"""A sum of squares below this has lost digits, and is nothing beside terms of order one."""


def triangular(roots: Floats) -> Floats:
    """Square roots of the same function, from tall ones."""
    count, _, height, n = roots.shape
    result = np.zeros((count, 2, n, n))
    _reflect(_blocks(roots), np.empty((n, height)), _blocks(result))
    return result


def squares(roots: Floats) -> Floats:
    """P'P and N'N."""
    result = np.zeros((len(roots), 2, roots.shape[3], roots.shape[3]))
    _square(_blocks(roots), _blocks(result))
    return result


def substituted(roots: Floats, parents: Ints, variable: int, rules: Floats) -> Floats:
    """Each of roots[parents] with `variable` set by its rule, and zero in columns that cancel."""
    result = np.empty((len(parents), *roots.shape[1:]))
    _substitute(_blocks(roots), parents, variable, rules, _blocks(result))
    return result


def _blocks(roots: Floats) -> Floats:
    return np.ascontiguousarray(roots).reshape(2 * len(roots), *roots.shape[2:])


@innermost
def _reflect(tall: Floats, columns: Floats, result: Floats) -> None:
    """The R of Householder's QR, on the rows that are not zero."""
    n = tall.shape[2]
    for block in range(len(tall)):
        height = 0
        for row in range(tall.shape[1]):
            present = False
            for k in range(n):
                columns[k, height] = tall[block, row, k]
                present |= tall[block, row, k] != 0
            height += present
        top = 0
        for k in range(n):
            total = 0.0
            for row in range(top, height):
                total += columns[k, row] * columns[k, row]
            if total < _UNDERFLOW:
                continue
            diagonal = -np.copysign(np.sqrt(total), columns[k, top])
            columns[k, top] -= diagonal
            scale = 1 / (diagonal * columns[k, top])
            result[block, top, k] = diagonal
            for other in range(k + 1, n):
                along = 0.0
                for row in range(np.uint64(top), np.uint64(height)):
                    along += columns[k, row] * columns[other, row]
                along *= scale
                for row in range(np.uint64(top), np.uint64(height)):
                    columns[other, row] += along * columns[k, row]
                result[block, top, other] = columns[other, top]
            top += 1


@innermost
def _square(roots: Floats, result: Floats) -> None:
    for block in range(len(roots)):
        for row in range(roots.shape[1]):
            for i in range(roots.shape[2]):
                entry = roots[block, row, i]
                if entry != 0:
                    for j in range(roots.shape[2]):
                        result[block, i, j] += entry * roots[block, row, j]


@innermost
def _substitute(roots: Floats, parents: Ints, variable: int, rules: Floats, result: Floats) -> None:
    for block in range(len(result)):
        parent, along = 2 * parents[block >> 1] + (block & 1), np.uint64(variable)
        for k in range(roots.shape[2]):
            size, terms, rule = 0.0, 0.0, rules[block >> 1, k]
            for row in range(roots.shape[1]):
                before = roots[parent, row, k]
                after = before + roots[parent, row, along] * rule
                result[block, row, k] = after
                size += after * after
                terms += before * before
            if not size > CANCELLATION**2 * terms:
                for row in range(roots.shape[1]):
                    result[block, row, k] = 0.0
