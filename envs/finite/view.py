"""What an agent observes of a finite problem, and the way back from it."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from gymnasium.spaces import Box, Discrete

from exactgym._support.arrays import Bools, Floats, Ints, frozen
from exactgym.errors import TooLargeError
from exactgym.oracle.finite.tables import Tables, strides_of

Observe: TypeAlias = Literal["scaled", "state", "index"]

_ROUNDING = 2e-7
"""How far a scaled entry, which is at most 1 in size, may be from its true value."""
_MOST_IN_FLOAT32 = 2**22
"""Values of a scaled entry that float32 tells apart with room to spare."""


class FiniteView(NamedTuple):
    """An observation is (offsets + weights @ (stage, the state's digits)) / divisors."""

    weights: Ints
    """[entry, stage and coordinates]"""
    offsets: Ints
    divisors: Ints
    sizes: Ints
    """[stage and coordinates]: the digits that can be seen. The stage has one for the end."""
    state_strides: Ints

    @classmethod
    def of(cls, tables: Tables, observe: Observe) -> "FiniteView":
        states, horizon = tables.states, tables.horizon or 0
        is_shown = np.append(horizon > 0, ~tables.is_hidden)
        sizes = np.where(is_shown, np.append(horizon + 1, states.sizes), 1)
        if observe == "index":
            if math.prod(sizes.tolist()) > 2**53:
                raise TooLargeError('the states are too many to number; use observe="state"')
            weights, zero = frozen(strides_of(sizes)[None] * is_shown), np.zeros(1, dtype=np.int64)
            return cls(weights, frozen(zero), frozen(zero + 1), frozen(sizes), states.strides)
        if observe == "state":
            slopes, offsets = np.append(1, states.steps), np.append(0, states.lows)
            divisors = np.ones_like(sizes)
        else:  # The time left falls from 1 to 0, and each coordinate runs from -1 to 1.
            slopes = np.append(-1, np.full_like(states.sizes, 2))
            offsets, divisors = np.append(horizon, 1 - states.sizes), np.maximum(sizes - 1, 1)
        parts = np.diag(slopes), offsets, divisors
        weights, offsets, divisors = (frozen(part[is_shown]) for part in parts)
        return cls(weights, offsets, divisors, frozen(sizes), states.strides)

    def at(self, digits: Ints) -> Floats:
        """[N, entry], for digits [N, stage and coordinates]."""
        return np.asarray((self.offsets + digits @ self.weights.T) / self.divisors)

    def space(self, observe: Observe, dtype: str) -> Any:
        ends = self.at(np.outer([0, 1], self.sizes - 1))
        if observe == "index":
            return Discrete(int(ends.max()) + 1)
        if observe == "state":
            return Box(*np.sort(ends, axis=0).astype(np.int64), dtype=np.int64)
        if dtype == "float32" and self.divisors.max() > _MOST_IN_FLOAT32:
            raise TooLargeError('float32 cannot tell so many values apart; use dtype="float64"')
        low = np.where(self.weights[:, 0], 0, -1).astype(dtype)
        return Box(low, np.ones_like(low), dtype=low.dtype.type)

    def digits(self, observe: Observe, observations: Floats) -> tuple[Ints, Bools]:
        """The digits that observations [N, entry] show, and which rows are observations at all."""
        sums = np.nan_to_num(observations).clip(-(2.0**53), 2.0**53) * self.divisors - self.offsets
        if observe == "index":
            digits = sums // strides_of(self.sizes) % self.sizes
        else:
            digits = np.rint(sums / self.weights.sum(axis=1)) @ (self.weights != 0)
        digits = digits.clip(0, self.sizes - 1).astype(np.int64)
        slack = _ROUNDING if observe == "scaled" else 0
        return digits, np.abs(self.at(digits) - observations).max(axis=1) <= slack
