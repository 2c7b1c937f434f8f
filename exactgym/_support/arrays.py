"""Array types, and the checks that turn a user's numbers into arrays."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def as_floats(value: Any, name: str, *, finite: bool = True) -> Floats:
    """`value` as a float64 array, or an `InputError` that names it and the place at fault."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = given.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be real numbers in a regular array, not {_brief(value)}"
        ) from None
    if finite and not np.isfinite(array).all():
        place = first_place(~np.isfinite(array))
        raise InputError(f"{name}{subscript(place)} is {array[place]}; it must be a finite number")
    return array


def as_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """`value` as an int from `low` to `high`, both included."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be an integer {allowed}, not {_brief(value)}")
    return int(value)


def first_place(mask: Bools) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def subscript(place: tuple[int, ...]) -> str:
    """An index as a user would type it: `[1][0]`."""
    return "".join(f"[{i}]" for i in place)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous read-only copy."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def with_constant(*parts: Floats) -> Floats:
    """Join the parts along the last axis and append a 1: (x, u) becomes z = (x, u, 1)."""
    return np.concatenate([*parts, np.ones((*parts[0].shape[:-1], 1))], axis=-1)


def unit_rows(rows: Floats) -> Floats:
    """Each row over its norm. Rows of zeros stay as they are."""
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1.0)


def first_of_each(items: NDArray[Any]) -> tuple[Ints, Ints]:
    """Where each distinct item along the first axis first stands, and which of these each is."""
    seen: dict[bytes, int] = {}
    which = np.array([seen.setdefault(item.tobytes(), len(seen)) for item in items])
    return np.unique(which, return_index=True)[1], which


def probe(length: int) -> Floats:
    """A fixed vector in general position: rows that have the same product with it are equal."""
    return 1 + np.sin(np.arange(1.0, length + 1) ** 2) / 2


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def padded_stack(arrays: Sequence[NDArray[Any]], mode: Any = "constant") -> NDArray[Any]:
    """`np.stack`, once each axis is padded at its end to the longest: with zeros, or by "edge"."""
    shape = np.max([each.shape for each in arrays], axis=0)
    return np.stack([padded(each, shape, mode) for each in arrays])


def padded(array: NDArray[Any], shape: Any, mode: Any = "constant") -> NDArray[Any]:
    widths = [(0, size - own) for size, own in zip(shape, array.shape, strict=True)]
    return np.pad(array, widths, mode) if np.any(widths) else array
