"""Demand in whole units. A law is the chances of a demand of 0, 1, 2 and so on."""

from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.chance import as_probabilities

Periods: TypeAlias = Annotated[int, Field(ge=1, le=24)]
Units: TypeAlias = Annotated[int, Field(ge=1, le=100_000)]
Discount: TypeAlias = Annotated[float, Field(ge=0, le=1)]

_MOST_VALUES = 10_000


def law_of(
    demand: str | list[float], mean: float = 0.0, variation: float = 0.0, tail: float = 1e-13
) -> Floats:
    """A list of chances, or a named law whose last value takes a `tail` that is no likelier."""
    from scipy.special import gammaincc, pdtrc

    if not isinstance(demand, str):
        if not 2 <= len(demand) <= _MOST_VALUES:
            raise InputError(
                f"demand must list from 2 to {_MOST_VALUES:,} chances, of a demand of 0, 1, 2 and "
                f"so on, not {len(demand):,}"
            )
        return as_probabilities(demand, "demand")
    values = np.arange(_MOST_VALUES)
    if demand == "poisson":
        above = pdtrc(values, mean)
    elif demand == "geometric":
        above = (mean / (1 + mean)) ** (values + 1)
    else:
        shape = variation**-2
        above = gammaincc(shape, (values + 0.5) * shape / mean)
    if above[-1] > tail:
        raise TooLargeError(
            f"a {demand} demand with a mean of {mean:g} can pass {_MOST_VALUES:,} units; "
            "count it in larger ones"
        )
    return -np.diff(above[above > tail], prepend=1, append=0).astype(np.float64)


def mean_of(law: Floats) -> float:
    return float(law @ np.arange(len(law)))


def quantile(law: Floats, share: float, periods: int = 1) -> int:
    """The least stock that meets the demand of so many periods with a chance of `share`."""
    most = periods * (len(law) - 1)
    total = np.fft.irfft(np.fft.rfft(law, most + 1) ** periods, most + 1)
    return int(np.count_nonzero(total.cumsum()[:-1] < share - 1e-12))


def order_cap(given: int | None, enough: int, **other_caps: int | None) -> int:
    """The largest order: the one `given`, or else one that is `enough` for the optimal policy.

    A shop that cannot order enough builds up stock or a backlog, for which no bound is known. So
    the `other_caps` then have no default.
    """
    if given is None:
        return enough
    missing = [name for name, cap in other_caps.items() if cap is None]
    if given < enough and missing:
        raise InputError(
            f"max_order is {given}, and the best policy may want up to {enough}. No default for "
            f"{' or '.join(missing)} is then known to leave the optimum as it is. Give "
            f"{' and '.join(missing)}, and check that more does not change the optimum."
        )
    return given
