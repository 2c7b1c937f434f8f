"""Checking probabilities, and drawing from them."""

from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_floats, first_place, subscript
from exactgym.errors import InputError
from exactgym.oracle.lq.tolerances import PROBABILITY


def as_probabilities(value: Any, name: str) -> Floats:
    """`value` as an array whose last axis holds distributions."""
    array = as_floats(value, name)
    if array.ndim == 0:
        raise InputError(f"{name} must be a list of probabilities, not the one number {array}")
    if (array < 0).any():
        place = first_place(array < 0)
        raise InputError(f"{name}{subscript(place)} is {array[place]:g}; it cannot be negative")
    totals = array.sum(axis=-1)
    wrong = np.abs(totals - 1) > PROBABILITY
    if wrong.any():
        place = first_place(wrong)
        raise InputError(f"{name}{subscript(place)} adds up to {totals[place]:.12g}, not to 1")
    # Thirds typed as 0.3333333333 are meant to add up to one; rounding alone is left as it is.
    rounding = 2 * array.shape[-1] * np.finfo(np.float64).eps
    return array / np.where(np.abs(totals - 1) > rounding, totals, 1.0)[..., None]


def choose(probabilities: Floats, uniforms: Floats) -> Ints:
    """The outcome that each uniform number in [0, 1) selects. It never has probability zero."""
    cumulative = np.cumsum(probabilities, axis=-1)
    return (uniforms[..., None] >= cumulative / cumulative[..., -1:]).sum(axis=-1)
