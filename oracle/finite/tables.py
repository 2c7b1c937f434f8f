"""A finite problem as a few small tables. `problem.tables_of` gives them.

A *digit* is a value's position in its range. A state's *index* counts through the digits of its
coordinates, the last one fastest. A *point* is a row of digits, one on each axis:

    (stage, the state's coordinates, the action's components, the noises)

Every table is read at a point by one gather, which is the same in numba, NumPy, torch and JAX:

    values[offsets + point @ strides.T]

One step from a state that has not ended, under an allowed action, is:

1. Draw each noise's digit. Noise k's chances are table k of `chances`, along the noise's own axis.
   They depend on no other noise.
2. `next_state` gives the next digits, and `costs` the named costs.
3. After the last stage, `final_cost` of the next state is due too, discounted by one more step.

A state where `ended` holds stays as it is and costs nothing, whatever `next_state` and `costs` say.
`allowed` is true there, and `final_cost` zero. Entries that cannot occur, as under a forbidden
action, are in range and finite, but mean nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, first_place, frozen
from exactgym.errors import InputError

LISTED = "listed transitions"
"""The noise of a problem from arrays, which picks one of a row's entries."""


@dataclass(frozen=True)
class Ranges:
    """Named ranges of integers, and all their combinations. Methods work along the last axis."""

    names: tuple[str, ...]
    ranges: tuple[range, ...]

    @cached_property
    def sizes(self) -> Ints:
        return frozen(np.array([len(each) for each in self.ranges], dtype=np.int64))

    @cached_property
    def lows(self) -> Ints:
        return frozen(np.array([each.start for each in self.ranges], dtype=np.int64))

    @cached_property
    def steps(self) -> Ints:
        return frozen(np.array([each.step for each in self.ranges], dtype=np.int64))

    @cached_property
    def strides(self) -> Ints:
        """What one more in each digit adds to the index."""
        return frozen(strides_of(self.sizes))

    @property
    def count(self) -> int:
        return math.prod(len(each) for each in self.ranges)

    def digits(self, index: ArrayLike) -> Ints:
        return np.asarray(index, dtype=np.int64)[..., None] // self.strides % self.sizes

    def integers(self, index: ArrayLike) -> Ints:
        return self.lows + self.steps * self.digits(index)

    def digits_of(self, integers: ArrayLike) -> Ints:
        """The integers must be in range; see `holds`."""
        return (np.asarray(integers).astype(np.int64) - self.lows) // self.steps

    def index_of(self, integers: ArrayLike) -> Ints:
        return self.digits_of(integers) @ self.strides

    def holds(self, numbers: ArrayLike) -> Bools:
        """Whether each number is in its own range."""
        digits = (np.asarray(numbers, dtype=np.float64) - self.lows) / self.steps
        return (digits >= 0) & (digits < self.sizes) & (digits == np.floor(digits))


class Lookup(NamedTuple):
    """Several tables in one read-only array. A stride is zero on an axis that is not read."""

    values: NDArray[Any]
    offsets: Ints
    """[table]"""
    strides: Ints
    """[table, axis]"""

    @classmethod
    def of(cls, arrays: Sequence[NDArray[Any]], dtype: DTypeLike) -> Self:
        """From arrays that have every axis, each with its full length or with length one."""
        values = np.concatenate([array.ravel() for array in arrays], dtype=dtype, casting="unsafe")
        values.flags.writeable = False
        offsets = np.cumsum([0, *(array.size for array in arrays[:-1])], dtype=np.int64)
        shapes = np.array([array.shape for array in arrays])
        strides = np.array([strides_of(shape) * (shape > 1) for shape in shapes])
        return cls(values, frozen(offsets), frozen(strides))

    def at(self, points: Ints) -> NDArray[Any]:
        """[..., table] at points [..., axis]."""
        return self.values[self.offsets + points @ self.strides.T]

    def array(self, table: int, sizes: Sequence[int]) -> NDArray[Any]:
        """One table as `of` took it, given the lengths of the axes."""
        shape = np.where(self.strides[table] > 0, sizes, 1)
        return self.values[self.offsets[table] :][: shape.prod()].reshape(shape)

    def only(self, tables: Bools) -> "Lookup":
        return Lookup(self.values, frozen(self.offsets[tables]), frozen(self.strides[tables]))

    @property
    def reads(self) -> Bools:
        """[axis]: whether any table depends on it."""
        return np.asarray(self.strides.any(axis=0))


@dataclass(frozen=True, eq=False)
class Tables:
    """All that there is to a finite problem. The module's docstring says how to read it."""

    states: Ranges
    actions: Ranges
    noise_names: tuple[str, ...]
    noise_values: tuple[Floats, ...]
    cost_names: tuple[str, ...]
    hidden: tuple[str, ...]
    horizon: int | None
    discount: float
    next_state: Lookup
    """int32 digits, one table for each coordinate."""
    costs: Lookup
    """float64, one table for each of `cost_names`."""
    chances: Lookup
    """float64, one table for each noise."""
    allowed: Lookup
    """One bool table. It reads no noise and nothing hidden."""
    final_cost: Lookup
    """One float64 table, of the state alone."""
    ended: Lookup
    """One bool table, of the visible state alone."""
    choices: Ints
    """[choice, component]: the integers of the actions that are ever allowed, in order."""
    start_states: Ints
    """The indices, ascending, at which an episode may start."""
    start_chances: Floats

    def __post_init__(self) -> None:
        if self.horizon is None and self.discount == 1 and self.can_end:
            raise InputError(
                "a problem whose episodes end needs a horizon or a discount below 1: its average "
                "cost per step would count the free steps after the end"
            )

    def check_shapes(self) -> None:
        """Of tables from a file, since compiled loops read them unchecked. It raises ValueError."""
        counts = len(self.states.names), len(self.cost_names), len(self.noise_names), 1, 1, 1
        lookups = (
            self.next_state,
            self.costs,
            self.chances,
            self.allowed,
            self.final_cost,
            self.ended,
        )
        for lookup, count in zip(lookups, counts, strict=True):
            arrays = [lookup.array(k, self.sizes) for k in range(count)]
            shapes = np.array([array.shape for array in arrays])
            strides = [strides_of(shape) * (shape > 1) for shape in shapes]
            if not np.array_equal(strides, lookup.strides) or lookup.offsets.shape != (count,):
                raise ValueError("its tables have the wrong shape")
            if lookup.offsets.min() < 0:
                raise ValueError("its tables begin out of range")
        digits = [self.next_state.array(k, self.sizes) for k in range(counts[0])]
        pairs = *zip(digits, self.states.sizes, strict=True), (self.start_states, self.states.count)
        is_inside = all(0 <= each.min() <= each.max() < size for each, size in pairs)
        has_choices = self.choices.shape[1:] == self.actions.sizes.shape
        if not (is_inside and has_choices and self.actions.holds(self.choices).all()):
            raise ValueError("its states or actions are out of range")
        if self.start_chances.shape != self.start_states.shape:
            raise ValueError("its start has the wrong shape")

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The length of every axis. Without a horizon, the stage's is one."""
        grids = *self.states.ranges, *self.actions.ranges, *self.noise_values
        return self.horizon or 1, *map(len, grids)

    @property
    def state_axes(self) -> slice:
        return slice(1, 1 + len(self.states.names))

    @property
    def action_axes(self) -> slice:
        return slice(self.state_axes.stop, self.state_axes.stop + len(self.actions.names))

    @property
    def noise_axes(self) -> slice:
        return slice(self.action_axes.stop, len(self.sizes))

    @property
    def can_end(self) -> bool:
        return bool(self.ended.values.any())

    @property
    def is_stationary(self) -> bool:
        """Whether every stage has the same tables."""
        lookups = self.next_state, self.costs, self.chances, self.allowed
        return not any(lookup.reads[0] for lookup in lookups)

    @cached_property
    def cost_unit(self) -> float:
        """A cost of ordinary size. It is a low one, since some may be huge penalties."""
        values = self.costs.values[:: len(self.costs.values) // 100_000 + 1]
        values = abs(np.append(values, self.final_cost.values))
        return float(np.quantile(values[values > 0], 0.1, method="lower")) if values.any() else 1.0

    @cached_property
    def is_hidden(self) -> Bools:
        """[coordinate]"""
        return frozen(np.array([name in self.hidden for name in self.states.names]))

    @cached_property
    def hidden_offsets(self) -> Ints:
        """What each hidden value adds to `visible`, in a belief's order. With none, it is [0]."""
        return frozen(offsets_of(self.states.sizes, self.states.strides, self.is_hidden))

    def visible(self, states: Ints) -> Ints:
        """The indices with their hidden digits set to zero."""
        for axis in np.flatnonzero(self.is_hidden):
            stride = self.states.strides[axis]
            states = states - states // stride % self.states.sizes[axis] * stride
        return states

    def points(self, stage: ArrayLike, states: Ints, actions: ArrayLike | None = None) -> Ints:
        """[N, axis], from states' indices and actions' integers. The other digits are zero."""
        points = np.zeros((len(states), len(self.sizes)), dtype=np.int64)
        points[:, 0] = stage if self.horizon else 0
        points[:, self.state_axes] = self.states.digits(states)
        if actions is not None:
            points[:, self.action_axes] = self.actions.digits_of(actions)
        return points

    def at_choices(self, lookup: Lookup, stage: ArrayLike, states: Ints) -> NDArray[Any]:
        """[N, choice, table], for tables that read no noise."""
        of_states = lookup.offsets + self.points(stage, states) @ lookup.strides.T
        of_choices = self.actions.digits_of(self.choices) @ lookup.strides[:, self.action_axes].T
        return lookup.values[of_states[:, None] + of_choices]

    def masks(self, stage: ArrayLike, states: Ints) -> Bools:
        """[N, choice]: which of `choices` are allowed. `stage` is one for all, or one for each."""
        return self.at_choices(self.allowed, stage, states)[..., 0]

    def has_ended(self, states: Ints) -> Bools:
        if not self.can_end:
            return np.zeros(len(states), dtype=bool)
        return self.ended.at(self.points(0, states))[:, 0]

    def final_costs(self, states: Ints) -> Floats:
        return self.final_cost.at(self.points(0, states))[:, 0]


def as_integers(grid: Ranges, given: ArrayLike, what: str) -> Floats:
    """A user's state or action, or rows of them, checked."""
    numbers = np.atleast_1d(as_floats(given, what))
    if numbers.ndim > 2 or numbers.shape[-1] != len(grid.names):
        raise InputError(
            f"{what} must be [{', '.join(grid.names)}], or rows of that, not {numbers.shape}"
        )
    if not (holds := grid.holds(numbers)).all():
        place = first_place(~holds)
        name, allowed = grid.names[place[-1]], grid.ranges[place[-1]]
        raise InputError(f"{name} is {numbers[place]:g}; it must be a whole number in {allowed}")
    return numbers


def strides_of(sizes: ArrayLike) -> Ints:
    """Of an array of this shape whose last axis changes fastest."""
    sizes = np.asarray(sizes, dtype=np.int64)
    return np.cumprod(sizes[::-1])[::-1] // sizes


def offsets_of(sizes: ArrayLike, strides: Ints, chosen: Bools) -> Ints:
    """digits @ strides, for every combination of digits on the chosen axes, the last fastest."""
    offsets = np.zeros(1, dtype=np.int64)
    for size, stride in zip(np.asarray(sizes)[chosen], strides[chosen], strict=True):
        offsets = np.add.outer(offsets, stride * np.arange(size)).ravel()
    return offsets
