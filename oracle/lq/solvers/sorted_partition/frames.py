"""The coordinates in which a problem's value is a fixed quadratic plus a function on a plane."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.problem import Problem


class DeclinedError(Exception):
    """The problem is one for another solver. This never reaches a user."""


@dataclass(frozen=True, eq=False)
class Frames:
    """With y = (x, 1) and (a, b) = planes[t] @ y, at stage t in mode s:

        the value is   y @ quadratics[t, s] @ y + W(a, b),
        the action is  feedbacks[t, s] @ y + v(a, b).

    Every feasible state has a >= 0. On each interval of the ratio r = b / a, W is a quadratic
    c0·a² + c1·a·b + c2·b² and v is linear, k0·a + k1·b. Where a is the constant 1 the intervals are
    parallel slabs; otherwise they lie between rays.
    """

    planes: Floats
    quadratics: Floats
    feedbacks: Floats

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        stages, modes, width = problem.n_stages, problem.n_modes, problem.n_states + 1
        return cls(
            stored_floats(arrays, "planes", (stages, 2, width)),
            stored_floats(arrays, "quadratics", (stages, modes, width, width)),
            stored_floats(arrays, "feedbacks", (stages, modes, width)),
        )


def stored_floats(
    arrays: Mapping[str, NDArray[Any]], name: str, shape: tuple[int, ...], *, finite: bool = True
) -> Floats:
    """A writable copy of a stored array, or a `ValueError` if it is not what was written."""
    array = arrays[name]
    if array.dtype != np.float64 or array.shape != shape:
        raise ValueError(f"{name} is {array.dtype} {array.shape}; it must be float64 {shape}")
    if not (np.isfinite(array) if finite else ~np.isnan(array)).all():
        raise ValueError(f"{name} holds entries that are not finite numbers")
    return np.array(array, order="C")
