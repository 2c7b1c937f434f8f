"""How a model offers its practitioner's rule, for the `rule` baseline to tune."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints

Integers: TypeAlias = tuple[Ints, ...]
"""A finite problem's state, action or noise: an array for each coordinate."""


class Knob(NamedTuple):
    """A rule's parameter: its range and a first guess. Each is a number, or all broadcast.

    In a finite problem it takes only the values that are a whole number of `step`s from `low`.
    """

    low: ArrayLike
    guess: ArrayLike
    high: ArrayLike
    step: float = 0.0


class TunableRule(NamedTuple):
    """A rule of thumb with free parameters. A few dozen numbers in all can be tuned.

    Attributes:
        act: `act(stage, modes [N], x [N, states], **parameters)` gives physical actions
            [N, actions], which are then clipped to what is feasible. It has no memory. In a finite
            problem it is `act(state, stage, **parameters)`, and otherwise like a model's `naive`.
        knobs: The parameters by name.
        variants: Other rules that can be asked for by name.
        remembers: Whether `act` also takes `belief` [N, hidden value].
    """

    act: Callable[..., Any]
    knobs: Mapping[str, Knob]
    variants: Mapping[str, "TunableRule"] = {}
    remembers: bool = False


def between_knots(values: Floats, most: int) -> Floats:
    """[value, knot]: weights that interpolate between at most so many of the values, ascending.

    A parameter can then depend on the mode, with no more numbers to tune for many modes than few.
    """
    knots = np.unique(np.quantile(np.unique(values), np.linspace(0, 1, most), method="nearest"))
    return np.column_stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))])
