"""Rows and matrices as text, from which the parser of equations gets every number back exactly."""

import re
from collections.abc import Sequence

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem.file.equations import PLAIN_NAME


def format_quadratic(matrix: Floats, names: Sequence[str]) -> str:
    """z'Mz as text, where z holds the named variables and then 1."""
    factors = [*map(_format_name, names), ""]
    terms = []
    for i, j in zip(*np.nonzero(np.triu(matrix)), strict=True):
        if i == j:
            terms.append((matrix[i, i], factors[i] and f"{factors[i]}^2"))
        else:
            terms.append((2 * matrix[i, j], "*".join(filter(None, [factors[i], factors[j]]))))
    return _format_sum(terms)


def format_linear(row: Floats, names: Sequence[str]) -> str:
    """r·z as text."""
    factors = [*map(_format_name, names), ""]
    return _format_sum([(row[i], factors[i]) for i in np.flatnonzero(row)])


def format_constraint(row: Floats, names: Sequence[str], comparison: str) -> str:
    """r·z <= 0 or r·z == 0 as text, with each term on the side where it is positive."""
    left, right = (format_linear(np.maximum(side, 0), names) for side in (row, -row))
    return f"{left} {comparison} {right}"


def format_kink(pieces: Floats, is_squared: bool, names: Sequence[str]) -> str:
    """The largest of some rows, or its square, as text."""
    listed = ", ".join(format_linear(piece, names) for piece in pieces)
    return f"maximum({listed})" + "^2" * is_squared


def _format_name(name: str) -> str:
    return name if re.fullmatch(PLAIN_NAME, name) else "`" + name.replace("`", "``") + "`"


def _format_sum(terms: Sequence[tuple[float, str]]) -> str:
    parts: list[str] = []
    for coefficient, factors in terms:
        # `repr` gives the shortest digits that read back as the same float.
        size = repr(abs(float(coefficient))).removesuffix(".0")
        term = factors if factors and size == "1" else "*".join(filter(None, [size, factors]))
        sign = "-" if coefficient < 0 else "+"
        parts.append(f"{sign} {term}" if parts else sign.strip("+") + term)
    return " ".join(parts) or "0"
