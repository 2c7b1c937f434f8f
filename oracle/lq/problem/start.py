"""Where episodes begin."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer, frozen
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.chance import as_probabilities, choose

_MAX_MODES = 100_000
_MAX_OUTCOMES = 4096
"""A start with more is sampled, unless the user has listed them all."""


@dataclass(frozen=True, eq=False, init=False)
class Start:
    """The distribution of the first state and mode.

    `Start([100, 0])` is one state in mode 0. With `high`, each component is uniform between
    `state` and `high`; with `zero_probabilities`, it is instead zero with that chance. `mode` is
    an index, or a probability for each mode. These parts are independent.

    `shifts` lists rows, of which one is drawn and added to the state: by `shift_probabilities`,
    or all equally likely. Both may have a first axis by mode. This is how a problem holds the
    noise that is seen before its first decision.

    Attributes:
        low, high: The ends of each component's range.
        zero_probabilities, mode_probabilities, shifts, shift_probabilities: As above, in full.

    Example:
        >>> exactgym.Start([100, 0]).state.tolist()
        [100.0, 0.0]
        >>> start = exactgym.Start([0], mode=[0.5, 0, 0.5], high=[4])
        >>> start.modes.tolist(), np.ravel(start.box).tolist()
        ([0, 2], [0.0, 4.0])
        >>> modes, states = start.draw(np.random.default_rng(0), 100)
        >>> modes, states = start.from_uniforms(np.full((1, start.uniform_count), 0.75))
        >>> modes.tolist(), states.tolist()
        ([2], [[3.0]])
    """

    low: Floats
    high: Floats
    zero_probabilities: Floats
    mode_probabilities: Floats
    shifts: Floats | None = None
    """[mode, outcome, state]"""
    shift_probabilities: Floats | None = None
    """[mode, outcome]"""

    def __init__(
        self,
        state: ArrayLike,
        mode: int | ArrayLike = 0,
        *,
        high: ArrayLike | None = None,
        zero_probabilities: ArrayLike | None = None,
        shifts: ArrayLike | None = None,
        shift_probabilities: ArrayLike | None = None,
    ) -> None:
        low = as_floats(state, "the start's state")
        if low.ndim != 1:
            raise InputError(f"the start's state must be a list of numbers, not shape {low.shape}")
        upper = low if high is None else as_floats(high, "the start's high")
        if upper.shape != low.shape or (upper < low).any():
            raise InputError(f"the start's high, {upper}, must be at least its state, {low}")
        zero = np.zeros_like(low)
        if zero_probabilities is not None:
            zero = as_floats(zero_probabilities, "the start's zero_probabilities")
        if zero.shape != low.shape or ((zero < 0) | (zero > 1)).any():
            raise InputError(
                f"the start's zero_probabilities must be {len(low)} numbers from 0 to 1, not {zero}"
            )
        fields = {"low": low, "high": upper, "zero_probabilities": zero}
        fields["mode_probabilities"] = chances = _mode_probabilities(mode)
        if shifts is not None or shift_probabilities is not None:
            fields |= _shifts(shifts, shift_probabilities, len(chances), len(low))
        for name, array in fields.items():
            object.__setattr__(self, name, frozen(array))

    def check_against(self, state_names: Sequence[str], modes: int) -> None:
        """Refuse a start that does not fit a problem of these states and so many modes."""
        if len(self.low) != len(state_names):
            raise InputError(
                f"the start has {len(self.low)} components; "
                f"it needs one for each of {', '.join(state_names)}"
            )
        if self.modes[-1] >= modes:
            raise InputError(
                f"the start can be in mode {self.modes[-1]}, "
                f"but the modes run from 0 to {modes - 1}"
            )

    def to_arrays(self) -> dict[str, Floats]:
        """The fields that are set."""
        fields = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return {name: array for name, array in fields if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """The inverse of `to_arrays`."""
        rest = dict(arrays)
        return cls(rest.pop("low"), rest.pop("mode_probabilities"), **rest)

    @property
    def cases(self) -> tuple[Floats, Ints, Floats]:
        """The probability, mode and shift of each pair of mode and shift that can come first."""
        if self.shifts is None or self.shift_probabilities is None:
            modes = self.modes
            return self.mode_probabilities[modes], modes, np.zeros((len(modes), len(self.low)))
        chances = self.mode_probabilities[:, None] * self.shift_probabilities
        return chances[chances > 0], np.nonzero(chances)[0].copy(), self.shifts[chances > 0]

    @property
    def unshifted_box(self) -> tuple[Floats, Floats]:
        """`box` before any shift. Each of its corners, plus each shift, can come first."""
        always, ever = self.zero_probabilities == 1, self.zero_probabilities > 0
        low = np.where(ever, np.minimum(self.low, 0), self.low)
        high = np.where(ever, np.maximum(self.high, 0), self.high)
        return np.where(always, 0, low), np.where(always, 0, high)

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The lowest and highest value that each component can take."""
        (low, high), shifts = self.unshifted_box, self.cases[2]
        return low + shifts.min(axis=0), high + shifts.max(axis=0)

    @property
    def state(self) -> Floats | None:
        """The first state, or None if it is random. The mode may be random either way."""
        low, high = self.box
        return low if np.array_equal(low, high) else None

    @property
    def modes(self) -> Ints:
        """The modes that can come first."""
        return np.flatnonzero(self.mode_probabilities)

    @property
    def count(self) -> float:
        """How many first modes and states there are; `inf` for a continuum or too many to list."""
        if ((self.low < self.high) & (self.zero_probabilities < 1)).any():
            return math.inf
        count = len(self.cases[0]) * math.prod(map(len, self._values()))
        return count if count <= max(_MAX_OUTCOMES, len(self.cases[0])) else math.inf

    def outcomes(self) -> tuple[Floats, Ints, Floats]:
        """The probability, mode and state of each outcome of a start whose `count` is finite."""
        return combinations(self, self._values())

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Ints, Floats]:
        """`count` first modes and states."""
        return self.from_uniforms(rng.random((count, self.uniform_count)))

    @property
    def uniform_count(self) -> int:
        """How many uniform numbers decide one start."""
        return 1 + 2 * len(self.low)

    def from_uniforms(self, uniforms: Floats) -> tuple[Ints, Floats]:
        """The modes and states that rows of `uniform_count` numbers in [0, 1) select."""
        place, emptiness = np.split(uniforms[:, 1:], 2, axis=1)
        states = self.low + place * (self.high - self.low)
        states[emptiness < self.zero_probabilities] = 0.0
        chances, modes, shifts = self.cases
        case = choose(chances, uniforms[:, 0])
        return modes[case], states + shifts[case]

    def _values(self) -> list[list[tuple[float, float]]]:
        """For each component, the values that it takes and their probabilities."""
        return [
            [(low, 1.0)] if low == 0 else [o for o in [(low, 1 - zero), (0.0, zero)] if o[1] > 0]
            for low, zero in zip(self.low, self.zero_probabilities, strict=True)
        ]


def combinations(start: Start, by_component: Sequence[ArrayLike]) -> tuple[Floats, Ints, Floats]:
    """The chance, mode and state of each case with each choice among rows (value, chance)."""
    chances, modes, states = start.cases
    for i, rows in enumerate(map(np.asarray, by_component)):
        chances, modes = np.outer(chances, rows[:, 1]).ravel(), modes.repeat(len(rows))
        states = states.repeat(len(rows), axis=0)
        states[:, i] += np.resize(rows[:, 0], len(states))
    return chances, modes, states


def _shifts(shifts: Any, probabilities: Any, modes: int, states: int) -> dict[str, Floats]:
    """Both by mode, up to the last mode that can come first."""
    rows = as_floats([] if shifts is None else shifts, "the start's shifts")
    rows = np.broadcast_to(rows, (modes, *rows.shape)) if rows.ndim == 2 else rows[:modes]
    if rows.ndim != 3 or rows.shape[::2] != (modes, states) or rows.size == 0:
        raise InputError(f"the start's shifts must be rows of {states} numbers, or such by mode")
    count = rows.shape[1]
    given = np.full(count, 1 / count) if probabilities is None else probabilities
    chances = as_probabilities(given, "the start's shift_probabilities")
    chances = np.tile(chances, (modes, 1)) if chances.ndim == 1 else chances[:modes]
    if chances.shape != (modes, count):
        raise InputError(f"the start's shift_probabilities must be one for each of {count} shifts")
    return {"shifts": rows, "shift_probabilities": chances}


def _mode_probabilities(mode: int | ArrayLike) -> Floats:
    """The distribution of the first mode, up to the last mode that can come first."""
    if as_floats(mode, "the start's mode").ndim == 0:
        return np.append(np.zeros(as_integer(mode, "the start's mode", 0, _MAX_MODES)), 1.0)
    probabilities = as_probabilities(mode, "the start's mode")
    if probabilities.ndim != 1:
        raise InputError("the start's mode must be an index or one list of probabilities")
    return np.trim_zeros(probabilities, "b")
