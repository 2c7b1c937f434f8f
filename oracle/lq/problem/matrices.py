"""Writing a problem in the matrices of the paper's formulations (1), (2) and (5)."""

from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, as_floats, first_place, subscript
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.size import check_problem_size


def arrays_from_matrices(
    A: Any, B: Any, C: Any, F: Any, G: Any, P: Any, *, D: Any, c: Any, d: Any, f: Any, g: Any
) -> dict[str, Any]:
    """The fields of the `Problem` that `Problem.from_matrices` describes."""
    A, C = as_floats(A, "A"), as_floats(C, "C")
    if A.ndim != 4 or C.ndim != 4 or 0 in C.shape or not 0 < A.shape[-1] < C.shape[-1]:
        raise InputError(
            "A must have shape [stage, mode, m, m] and C [stage, mode, p + m, p + m], "
            f"for m states and p actions; they have {A.shape} and {C.shape}"
        )
    stages, modes = C.shape[:2]
    m, p = A.shape[-1], C.shape[-1] - A.shape[-1]
    check_problem_size(stages, modes, m, p, branches=modes)

    def steps(array: Floats, name: str, last: Floats) -> Floats:
        """Dynamics, which the last stage may leave out."""
        if array.shape[:1] == (stages - 1,):
            array = _shaped(array, name, (stages - 1, *last.shape))
            return np.concatenate([array, last[None]])
        return _shaped(array, name, (stages, *last.shape))

    shift = np.zeros((stages, modes, m)) if d is None else as_floats(d, "d")
    parts = [
        steps(A, "A", np.tile(np.eye(m), (modes, 1, 1))),
        steps(as_floats(B, "B"), "B", np.zeros((modes, m, p))),
        steps(shift, "d", np.zeros((modes, m, 1))),
    ]
    chain = as_floats(P, "P")
    chain = as_probabilities(steps(chain, "P", np.eye(modes)), "P")

    # The paper's order is (u, x); ours is (x, u, 1).
    order = np.r_[p : p + m, :p]
    costs = np.zeros((stages, modes, m + p + 1, m + p + 1))
    costs[..., :-1, :-1] = _shaped(C, "C", (stages, modes, m + p, m + p))[..., order, :][..., order]
    if c is not None:
        costs[..., :-1, -1] = _shaped(as_floats(c, "c"), "c", (stages, modes, m + p))[..., order]

    weights = np.tile(np.eye(p), (stages, modes, 1, 1)) if D is None else as_floats(D, "D")
    rows = weights.shape[2] if weights.ndim == 4 else 1
    weights = _shaped(weights, "D", (stages, modes, rows, p))
    lower = _bounds(weights, m, F, f, ("F", "f"), missing=-np.inf)
    upper = _bounds(weights, m, G, g, ("G", "g"), missing=np.inf)
    return {
        "state_names": tuple(f"x{i}" for i in range(m)),
        "action_names": tuple(f"u{i}" for i in range(p)),
        "costs": costs,
        "inequalities": np.concatenate([lower, -upper], axis=2),
        "equalities": np.zeros((stages, modes, 0, m + p + 1)),
        "probabilities": chain,
        "next_modes": np.tile(np.arange(modes), (stages, modes, 1)),
        "dynamics": np.repeat(np.concatenate(parts, axis=-1)[:, :, None], modes, axis=2),
    }


def _shaped(array: Floats, name: str, shape: tuple[int, ...]) -> Floats:
    """`array` in the given shape. After [stage, mode], axes of length one may be left out."""

    def essential(axes: tuple[int, ...]) -> tuple[int, ...]:
        return axes[:2] + tuple(length for length in axes[2:] if length != 1)

    if essential(array.shape) != essential(shape) and not array.size == 0 == shape[0]:
        raise InputError(f"{name} has shape {array.shape}; it must have shape {essential(shape)}")
    return array.reshape(shape)


def _bounds(
    weights: Floats, m: int, slope: Any, offset: Any, names: tuple[str, str], missing: float
) -> Floats:
    """Rows in z of `slope·x + offset - weights·u`. A missing bound is a row of zeros."""
    leading = weights.shape[:3]
    if slope is None and offset is None:
        return np.zeros((*leading[:2], 0, m + weights.shape[-1] + 1))
    slopes = _bound_part(slope, names[0], (*leading, m))
    offsets = _bound_part(offset, names[1], (*leading, 1))
    if (offsets == -missing).any():
        place = subscript(first_place(offsets == -missing)[:2])
        raise InputError(
            f"{names[1]}{place} is {-missing}, which no action meets; "
            f"write {missing} or None for a missing bound"
        )
    rows = np.concatenate([slopes, -weights, offsets], axis=-1)
    return np.where(np.isfinite(rows).all(axis=-1, keepdims=True), rows, 0.0)


def _bound_part(value: Any, name: str, shape: tuple[int, ...]) -> Floats:
    """One of F, G, f, g. An entry that is not finite marks a missing bound."""
    if value is None:
        return np.zeros(shape)

    def read(item: Any, where: str, part: tuple[int, ...]) -> Floats:
        if item is None:
            return np.full(part, np.nan)
        if _holds_none(item) and part and len(item) == part[0]:
            return np.array([read(x, f"{where}[{i}]", part[1:]) for i, x in enumerate(item)])
        if _holds_none(item) and part[:1] == (1,):
            return read(item, where, part[1:])[None]
        array = as_floats(item, where, finite=False)
        if np.isnan(array).any():
            place = subscript(first_place(np.isnan(array)))
            raise InputError(f"{where}{place} is not a number; write None for a missing bound")
        outer = (1,) * (len(shape) - len(part))
        return _shaped(array.reshape(outer + array.shape), where, outer + part).reshape(part)

    return read(value, name, shape)


def _holds_none(item: Any) -> bool:
    listed = isinstance(item, list | tuple) or (
        isinstance(item, np.ndarray) and item.dtype == object and item.ndim > 0
    )
    return listed and any(inner is None or _holds_none(inner) for inner in item)
