"""How a model offers its practitioner's rule, for the `rule` baseline to tune."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats


class Knob(NamedTuple):
    """A rule's parameter: its range and a first guess. Each is a number, or all broadcast."""

    low: ArrayLike
    guess: ArrayLike
    high: ArrayLike


class TunableRule(NamedTuple):
    """A rule of thumb with free parameters. A few dozen numbers in all can be tuned.

    Attributes:
        act: `act(stage, modes [N], x [N, states], **parameters)` gives physical actions
            [N, actions], which are then clipped to what is feasible. It has no memory.
        knobs: The parameters by name.
    """

    act: Callable[..., Floats]
    knobs: Mapping[str, Knob]


def between_knots(values: Floats, most: int) -> Floats:
    """[value, knot]: weights that interpolate between at most so many of the values, ascending.

    A parameter can then depend on the mode, with no more numbers to tune for many modes than few.
    """
    knots = np.unique(np.quantile(np.unique(values), np.linspace(0, 1, most), method="nearest"))
    return np.column_stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))])
