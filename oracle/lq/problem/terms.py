"""The terms of an expression: products of variables, noise and maxima, each with a coefficient.

A factor is a string, so that products sort and hash as tuples of names do. A plain string is a
variable. The other two kinds add a digest of their content, which tells equal labels apart.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.tolerances import CANCELLATION, ROUNDED_INPUT

Monomial: TypeAlias = tuple[str, ...]
Terms: TypeAlias = Mapping[Monomial, float]

_LONGEST_LABEL = 70
_DEEPEST = 6
_DECIMALS, _COARSEST = 8, 1e-3
"""A matrix may have been rounded to so many decimals, if that moved it by less than this share."""


@dataclass(frozen=True)
class Source:
    """One random event. Two of the same name and numbers are the same event."""

    name: str = field(compare=False)
    is_seen_before: bool = field(compare=False)
    probabilities: tuple[float, ...] = field(compare=False)
    digest: str


class Draw(str):
    """A number that takes one of `values`, by the outcome of its source."""

    source: Source
    values: Floats

    @classmethod
    def of(cls, text: str, source: Source, values: Floats) -> Draw:
        draw = cls(_tagged(text, source.digest, values.tolist()))
        draw.source, draw.values = source, values
        return draw


class Maximum(str):
    """The largest of its pieces, which are linear in variables and in other maxima."""

    pieces: tuple[Terms, ...]
    depth: int
    """How many maxima stand one within another here."""

    @classmethod
    def of(cls, text: str, pieces: Sequence[Terms]) -> Maximum:
        maximum = cls(_tagged(text, [sorted(piece.items()) for piece in pieces]))
        inner = (f for piece in pieces for key in piece for f in key if isinstance(f, Maximum))
        maximum.pieces, maximum.depth = tuple(pieces), 1 + max((f.depth for f in inner), default=0)
        if maximum.depth > _DEEPEST:
            raise TooLargeError(f"abs, maximum and minimum are nested more than {_DEEPEST} deep")
        return maximum


def digest_of(*content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()


def label(factor: str) -> str:
    """A factor as a person would write it."""
    return factor.rpartition("\0")[0] if isinstance(factor, Draw | Maximum) else factor


def spelled(terms: Terms) -> str:
    text = ""
    for monomial, value in terms.items():
        # A minimum is held as the maximum that is its negative, and labelled `-minimum(...)`.
        flipped = [isinstance(f, Maximum) and f.startswith("-") for f in monomial]
        factors = [label(f)[flip:] for f, flip in zip(monomial, flipped, strict=True)]
        size = [f"{abs(value):g}"] if abs(value) != 1 or not factors else []
        text += (" - " if (value < 0) != sum(flipped) % 2 else " + ") + "*".join(size + factors)
    return ("-" if text.startswith(" -") else "") + text[3:] or "0"


def degree(terms: Iterable[Monomial]) -> int:
    """A maximum counts as a variable does, and noise as a number."""
    return max((sum(not isinstance(f, Draw) for f in monomial) for monomial in terms), default=0)


def factors_in(terms: Terms) -> Iterator[str]:
    """Every factor, those within maxima too, with repeats."""
    for monomial in terms:
        for factor in monomial:
            yield factor
            if isinstance(factor, Maximum):
                for piece in factor.pieces:
                    yield from factors_in(piece)


def draws_in(*all_terms: Terms) -> list[Draw]:
    return list({f: None for terms in all_terms for f in factors_in(terms) if isinstance(f, Draw)})


def product(first: Terms, second: Terms) -> Terms:
    terms: dict[Monomial, float] = {}
    for left, a in first.items():
        for right, b in second.items():
            monomial = _product(left, right) if left and right else left or right
            terms[monomial] = terms.get(monomial, 0.0) + a * b
    return {key: value for key, value in terms.items() if value != 0}


def row_of(terms: Terms, names: Sequence[str]) -> Floats:
    """r such that the terms add up to r·z, where z holds the named factors and then 1."""
    row = np.zeros(len(names) + 1)
    for monomial, coefficient in terms.items():
        if len(monomial) > 1 or (monomial and isinstance(monomial[0], Maximum)):
            held = "*".join(map(label, monomial))
            raise InputError(f"{spelled(terms)} must be linear, but holds {held}")
        row[_positions(monomial, names)[0]] = coefficient
    return row


def matrix_of(terms: Terms, names: Sequence[str]) -> Floats:
    """The symmetric M such that the terms add up to z'Mz, with z as in `row_of`."""
    matrix = np.zeros((len(names) + 1, len(names) + 1))
    for monomial, coefficient in terms.items():
        matrix[_positions(monomial, names)] = coefficient
    return (matrix + matrix.T) / 2


def convex_if_rounded(terms: Terms) -> Terms:
    """x'Qx, with a slightly larger diagonal if only rounding keeps Q from being semidefinite."""
    if max(map(len, terms), default=0) != 2:
        return terms
    names = sorted({factor for monomial in terms for factor in monomial})
    size = len(names) + (min(map(len, terms)) < 2)
    matrix = matrix_of(terms, names)[:size, :size]
    squares = matrix.diagonal()
    if not np.isfinite(matrix).all() or (squares <= 0).any():
        return terms
    lowest = np.linalg.eigvalsh(matrix / np.outer(squares**0.5, squares**0.5))[0]
    rounding = ROUNDED_INPUT
    if np.allclose(matrix, matrix.round(_DECIMALS), rtol=CANCELLATION, atol=0):
        rounding += min(size * 10.0**-_DECIMALS / squares.min(), _COARSEST)
    if not CANCELLATION < -lowest <= rounding:
        return terms
    diagonal = {(), *((name, name) for name in names)}
    return {
        key: value * (1 - 2 * float(lowest) * (key in diagonal)) for key, value in terms.items()
    }


def _product(left: Monomial, right: Monomial) -> Monomial:
    monomial = tuple(sorted(left + right))
    match [factor for factor in monomial if not isinstance(factor, Draw)]:
        case [_, _, _, *_]:
            raise InputError(f"{'*'.join(map(label, monomial))} has degree above two")
        case [a, b] if a != b and (isinstance(a, Maximum) or isinstance(b, Maximum)):
            raise InputError(
                f"cannot multiply {label(a)} by {label(b)}: abs, maximum and minimum may be "
                "multiplied by numbers, by noise and by themselves only"
            )
    return monomial


def _positions(monomial: Monomial, names: Sequence[str]) -> tuple[int, int]:
    """The monomial's two factors as places in z, the constant standing in for a missing one."""
    for name in monomial:
        if name not in names:
            known = ", ".join(map(label, names))
            raise InputError(f"{label(name)!r} cannot be used here; the variables are {known}")
    first, second, *_ = [*map(names.index, monomial), len(names), len(names)]
    return first, second


def _tagged(text: str, *content: object) -> str:
    short = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 4] + "...)"
    return f"{short}\0{digest_of(*content)}"
