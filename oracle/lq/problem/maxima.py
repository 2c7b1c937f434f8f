"""From the maxima in an expression to as few tables of linear pieces as will hold them.

Each table in a cost is one more variable for the solvers. So maxima within maxima are multiplied
out, and all that bend along the same direction are added up into one. That sum is also where
convexity is judged: in `3 * maximum(u, 0) + 2 * minimum(u, 0)` the first term makes up for the
second.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, as_floats
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.kinks import never_negative
from exactgym.oracle.lq.problem.size import MAX_PIECES
from exactgym.oracle.lq.problem.terms import Maximum, Monomial, Terms, label, matrix_of, row_of
from exactgym.oracle.lq.tolerances import CANCELLATION, SAME_KINK_DIGITS

_DRIFT = 1e-10
"""How far rounding may move a coefficient of a sum of kinks. Relative to one plus its size."""


class Kink(NamedTuple):
    """`weight` times the largest of `pieces` [piece, z], or times its square."""

    pieces: Floats
    weight: float
    is_squared: bool
    text: str


def cost_parts(terms: Terms, names: Sequence[str]) -> tuple[Floats, list[Kink]]:
    """The matrix of a cost's quadratic part, and its kinks."""
    smooth, kinks = _split(terms, names)
    return gathered(matrix_of(smooth, names), kinks)


def pieces_of(terms: Terms, names: Sequence[str]) -> Floats:
    """Rows in z, of which a convex expression of degree one is the largest."""
    smooth, kinks = _split(terms, names)
    rows = row_of(smooth, names)[None]
    for kink in _merged(kinks):
        if kink.is_squared:
            raise InputError(f"the square of {kink.text} can stand in a cost only")
        _check_count(len(rows) * len(kink.pieces), kink.text)
        rows = highest((rows[:, None] + kink.weight * kink.pieces).reshape(-1, rows.shape[1]))
    return rows


def gathered(matrix: Floats, kinks: Iterable[Kink]) -> tuple[Floats, list[Kink]]:
    """The same cost with the fewest kinks, each of weight one. The matrix takes what is smooth."""
    matrix, kept = matrix.copy(), []
    for pieces, weight, is_squared, text in _merged(kinks):
        first = pieces[0]
        if is_squared and (len(pieces) == 1 or np.array_equal(pieces[1:], [-first])):
            matrix += weight * np.outer(first, first)
        elif len(pieces) == 1:
            matrix[-1] += weight * first / 2
            matrix[:, -1] += weight * first / 2
        elif is_squared and not never_negative(pieces):
            raise InputError(
                f"the square of {text.lstrip('-')} is not convex where that changes sign; "
                "put 0 among its operands, as in `maximum(0, x)**2`"
            )
        else:
            kept.append(Kink(pieces * (weight**0.5 if is_squared else weight), 1, is_squared, text))
    return matrix, kept


def highest(rows: Floats) -> Floats:
    """Of rows that differ only in their constant, the one with the largest."""
    best: dict[bytes, Floats] = {}
    for row in rows + 0.0:
        if row[-1] > best.setdefault(key := row[:-1].tobytes(), row)[-1]:
            best[key] = row
    return np.array(list(best.values()))


def _split(terms: Terms, names: Sequence[str]) -> tuple[Terms, list[Kink]]:
    smooth: dict[Monomial, float] = {}
    kinks = []
    for monomial, weight in terms.items():
        factor = next((f for f in monomial if isinstance(f, Maximum)), None)
        if factor is None:
            smooth[monomial] = weight
            continue
        text = label(factor)
        rows = np.vstack([pieces_of(piece, names) for piece in factor.pieces])
        pieces = highest(as_floats(rows, f"a coefficient of {text}"))
        _check_count(len(pieces), text)
        weight = float(as_floats(weight, f"the factor of {text}"))
        kinks.append(Kink(pieces, weight, len(monomial) > 1, text))
    return smooth, kinks


def _merged(kinks: Iterable[Kink]) -> list[Kink]:
    """Kinks with the same sum, of which none that bends has a negative weight."""
    groups: dict[Hashable, list[Kink]] = {}
    for kink in kinks:
        direction = None if kink.is_squared else _direction(kink.pieces)
        groups.setdefault(direction or (kink.is_squared, kink.pieces.tobytes()), []).append(kink)
    merged = []
    for first, *others in groups.values():
        if any(not np.array_equal(first.pieces, other.pieces) for other in others):
            merged.append(_along_one_direction([first, *others]))
        elif len(first.pieces) == 1:
            merged += [first, *others]
        elif weight := _net([(kink.weight, kink.text) for kink in (first, *others)]):
            merged.append(first._replace(weight=weight))
    return merged


def _direction(pieces: Floats) -> tuple[str, ...] | None:
    """The one direction in which the pieces' slopes differ, if there is just one."""
    steps = (pieces[1:] - pieces[0])[:, :-1]
    keys = {tuple(map(_rounded, step / step[_lead(step)])) for step in steps if step.any()}
    return keys.pop() if len(keys) == 1 else None


def _along_one_direction(kinks: Sequence[Kink]) -> Kink:
    """Their sum: from the leftmost pieces, each bend in turn adds its change of slope."""
    lead = _lead(kinks[0].pieces[1] - kinks[0].pieces[0])
    leftmost = np.zeros(kinks[0].pieces.shape[1])
    bends: dict[float, list[tuple[Floats, str]]] = {}
    envelopes = []
    for kink in kinks:
        envelope = _envelope(kink.pieces, lead)
        leftmost += kink.weight * envelope[0]
        own = []
        for step in np.diff(envelope, axis=0):
            own.append(float(_rounded(-step[-1] / step[lead])))
            bends.setdefault(own[-1], []).append((kink.weight * step, kink.text))
        envelopes.append((own, kink.weight * envelope))
    places = [at for at in sorted(bends) if _net([(step[lead], text) for step, text in bends[at]])]
    steps = [np.sum([step for step, _ in bends[place]], axis=0) for place in places]
    rows = np.cumsum([leftmost, *steps], axis=0)
    # Past a huge penalty that running sum has lost the gentle slopes. Elsewhere it is kept, since
    # a problem's fingerprint rests on its last digits.
    direct = sum(it[np.searchsorted(own, [-np.inf, *places], "right")] for own, it in envelopes)
    rows = np.where(np.isclose(rows, direct, _DRIFT, _DRIFT), rows, direct)
    return Kink(highest(rows), 1.0, False, kinks[0].text)


def _envelope(pieces: Floats, lead: int) -> Floats:
    """The pieces that are the largest somewhere, by rising slope in the column `lead`."""

    def crossing(left: Floats, right: Floats) -> float:
        return float((left[-1] - right[-1]) / (right[lead] - left[lead]))

    kept: list[Floats] = []
    for piece in pieces[np.argsort(pieces[:, lead])]:
        while len(kept) > 1 and crossing(kept[-1], piece) <= crossing(kept[-2], kept[-1]):
            kept.pop()
        kept.append(piece)
    return np.array(kept)


def _net(weights: Sequence[tuple[float, str]]) -> float:
    """The sum of the weights of one bend, which must not be negative."""
    total = sum(weight for weight, _ in weights)
    if abs(total) <= CANCELLATION * max(abs(weight) for weight, _ in weights):
        return 0.0
    if total < 0:
        raise InputError(
            f"this use of {min(weights)[1].lstrip('-')} is concave, which cannot be expressed. "
            "abs and maximum may be added to a cost or stand on the smaller side of a constraint; "
            "minimum may be subtracted from a cost or stand on the larger side."
        )
    return total


def _lead(step: Floats) -> int:
    return int(np.flatnonzero(step)[0])


def _rounded(number: float) -> str:
    return f"{number + 0.0:.{SAME_KINK_DIGITS}g}"


def _check_count(pieces: int, text: str) -> None:
    if pieces > MAX_PIECES:
        raise TooLargeError(
            f"multiplied out, the sum that holds {text.lstrip('-')} has more than {MAX_PIECES:,} "
            "linear pieces. Give its terms actions of their own: `size >= abs(u)`, and then "
            "`size.sum()` in place of `abs(u).sum()`."
        )
