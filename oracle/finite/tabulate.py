"""From a user's functions to tables, and the checks that every finite problem passes.

Each function is called with every coordinate on an axis of its own, so the shape of a result says
what it depends on. That is right only if the function works entry by entry, so the tables are then
compared with calls at single points.
"""

import inspect
import math
import numbers
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints, as_floats, as_integer, frozen
from exactgym._support.seeding import generator_states
from exactgym.errors import ExactGymError, InputError, TooLargeError
from exactgym.oracle.finite.tables import Lookup, Ranges, Tables

MAX_ENTRIES = 200_000_000
"""In all the tables of one function."""
_MAX_STATES, _MAX_ACTIONS, _MAX_OUTCOMES, _MAX_HORIZON = 2**40, 10**6, 10**6, 10**6
_MAX_AXES = 31
"""NumPy broadcasts 32, and the stage takes one."""
MAX_HIDDEN = 4
_CHANCE_ERROR = 1e-9
"""By how much chances may miss a sum of one. They are then divided by their sum."""
_FEWEST_CHECKS, _MOST_CHECKS = 24, 100
"""Calls at single points. They meet every value of each range that is no longer than the second."""

Array: TypeAlias = NDArray[Any]
_Results: TypeAlias = dict[str, Any]


class _Parts(tuple[Array, ...]):
    """A state, action or noise. With a plain tuple, `state == 5` would be False in silence."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("it uses a whole tuple as one array; take its parts, as in state[0]")

    __eq__ = __ne__ = __array_function__ = _refuse


@dataclass(frozen=True)
class TableAxes:
    """The axes of the tables: the stage, the state, the action and the noise."""

    states: Ranges
    actions: Ranges
    noise: dict[str, Array]
    horizon: int | None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            as_integer(self.horizon, "horizon", 1, _MAX_HORIZON)
        for count, limit, what in (
            (len(self.names) - 1, _MAX_AXES, "coordinates, components and noises"),
            (self.states.count, _MAX_STATES, "states"),
            (self.actions.count, _MAX_ACTIONS, "actions"),
            (math.prod(map(len, self.noise.values())), _MAX_OUTCOMES, "outcomes of the noise"),
        ):
            if count > limit:
                raise TooLargeError(f"{count:,} {what} are too many; the limit is {limit:,}")

    @property
    def names(self) -> list[str]:
        return ["stage", *self.states.names, *self.actions.names, *self.noise]

    @property
    def values(self) -> list[Sequence[Any] | Array]:
        ranges = range(self.horizon or 1), *self.states.ranges, *self.actions.ranges
        return [*ranges, *self.noise.values()]

    @property
    def first_action(self) -> int:
        return 1 + len(self.states.names)

    @property
    def first_noise(self) -> int:
        return self.first_action + len(self.actions.names)

    def spread(self, values: Sequence[Any]) -> list[Array]:
        """Each axis's values, as a read-only array along that axis."""
        return [frozen(array) for array in np.ix_(*values)]

    def describe(self, point: Sequence[int] | Ints, stop: int | None = None) -> str:
        """The values at a point, on the axes before `stop`."""
        values = [each[digit] for each, digit in zip(self.values, point, strict=True)]
        pairs = [f"{name}={value}" for name, value in zip(self.names, values, strict=True)]
        return ", ".join(pairs[self.horizon is None : stop])


def from_functions(
    step: Callable[..., Any],
    states: Any,
    actions: Any,
    noise: Any,
    start: Any,
    allowed: Callable[..., Any] | None,
    final_cost: Callable[..., Any] | None,
    ended: Callable[..., Any] | None,
    hidden: Any,
    horizon: int | None,
    discount: float,
) -> Tables:
    """`FiniteProblem.from_step` describes the arguments."""
    laws = _as_laws(noise)
    values = {name: law[0] for name, law in laws.items()} or {"none": np.zeros(1, dtype=np.int64)}
    axes = TableAxes(_as_grid(states, "states"), _as_grid(actions, "actions"), values, horizon)
    if final_cost is not None and horizon is None:
        raise InputError("final_cost needs a horizon")

    def table(function: Any, name: str, arguments: int, default: Any = None) -> Array:
        if function is None:
            return np.full([1] * len(axes.names), default)
        return _tabulate(axes, function, name, arguments, lambda result: {name: result})[name]

    def of_step(state: Any, action: Any, noise: Any, **stage: Any) -> Any:
        return step(state, action, noise if laws else (), **stage)

    of_step.__wrapped__ = step  # type: ignore[attr-defined]
    results = _tabulate(axes, of_step, "step", 3, lambda result: _step_results(axes, result))
    next_state = [results.pop(f"the next {name}") for name in axes.states.names]
    costs = {name.removeprefix("the cost "): array for name, array in results.items()}
    chances = [_chances(axes, name, laws.get(name, (None, None))[1]) for name in values]
    return checked(
        axes,
        next_state=next_state,
        costs=costs,
        chances=chances,
        allowed=table(allowed, "allowed", 2, True),
        final_cost=table(final_cost, "final_cost", 1, 0.0),
        ended=table(ended, "ended", 1, False),
        start=table(start, "start", 1) if callable(start) else _as_state(axes.states, start),
        hidden=hidden,
        discount=discount,
    )


def _as_grid(ranges: Any, what: str) -> Ranges:
    if not isinstance(ranges, Mapping) or not ranges or not all(isinstance(n, str) for n in ranges):
        raise InputError(f"{what} must be a dictionary such as {{'stock': range(10)}}")
    return Ranges(tuple(ranges), tuple(_as_range(r, f"{what}[{n!r}]") for n, r in ranges.items()))


def _as_range(given: Any, what: str) -> range:
    each = given
    if isinstance(given, list | tuple | np.ndarray) and len(given):
        values = np.asarray(given, dtype=object)
        if values.ndim == 1 and all(isinstance(value, numbers.Integral) for value in values):
            step = max(values[1] - values[0], 1) if len(values) > 1 else 1
            spaced = range(values[0], values[0] + step * len(values), step)
            each = spaced if list(spaced) == list(values) else None
    if not isinstance(each, range) or not each or each.step < 0:
        raise InputError(f"{what} must be a rising range of whole numbers, not {given!r:.80}")
    if max(abs(each.start), abs(each.stop)) >= 2**31:
        raise TooLargeError(f"{what} is {each}; its values must fit in 32 bits")
    return range(each[0], each[-1] + 1, each.step)


def as_discount(discount: Any) -> float:
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) <= 1:
        raise InputError(f"discount must be a number from 0 to 1, not {discount!r}")
    return float(discount)


def refuse_entries(count: int, what: str, advice: str = "") -> None:
    if count > MAX_ENTRIES:
        raise TooLargeError(
            f"{what} would take {count:,} entries; the limit is {MAX_ENTRIES:,}. {advice}".strip()
        )


def _as_laws(noise: Any) -> dict[str, tuple[Array, Any]]:
    if noise is not None and not isinstance(noise, Mapping):
        raise InputError("noise must be a dictionary such as {'demand': (values, chances)}")
    laws = {}
    for name, law in (noise or {}).items():
        if not isinstance(law, tuple | list) or len(law) != 2 or not hasattr(law[0], "__len__"):
            raise InputError(f"noise[{name!r}] must be a pair (values, chances)")
        is_long = isinstance(law[0], range) and law[0][_MAX_OUTCOMES:]  # `len` can overflow.
        if is_long or not 0 < len(law[0]) <= _MAX_OUTCOMES:
            raise InputError(f"noise[{name!r}] must have from 1 to {_MAX_OUTCOMES:,} values")
        values = as_floats(law[0], f"the values of {name}")
        if values.ndim != 1:
            raise InputError(f"the values of {name} must be a list of numbers")
        is_whole = (values == np.floor(values)).all() and abs(values).max() < 2**53
        laws[str(name)] = values.astype(np.int64) if is_whole else values, law[1]
    return laws


def _as_state(states: Ranges, start: Any) -> int:
    if isinstance(start, Mapping) and start.keys() == set(states.names):
        start = [start[name] for name in states.names]
    state = np.atleast_1d(as_floats(start, "start"))
    if state.shape != states.sizes.shape or not states.holds(state).all():
        ranges = dict(zip(states.names, states.ranges, strict=True))
        raise InputError(f"start must be a state in {ranges}, or a function; it is {start!r}")
    return int(states.index_of(state))


def _step_results(axes: TableAxes, result: Any) -> _Results:
    names = axes.states.names
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError("step must return two things: the next state and the cost")
    state, cost = result
    if not isinstance(state, tuple | list):
        state = [state]
    if len(state) != len(names):
        raise InputError(f"step must return the next state as a list: [{', '.join(names)}]")
    costs = cost if isinstance(cost, Mapping) and cost else {"cost": cost}
    results = {f"the next {name}": array for name, array in zip(names, state, strict=True)}
    return results | {f"the cost {name}": array for name, array in costs.items()}


def _chances(axes: TableAxes, name: str, given: Any) -> Array:
    axis, count = axes.first_noise + list(axes.noise).index(name), len(axes.noise[name])

    def split(chances: Any) -> _Results:
        if not isinstance(chances, list | tuple | np.ndarray) or len(chances) != count:
            raise InputError(f"{name} has {count} values, so it needs a list of {count} chances")
        return {f"chance {k} of {name}": chance for k, chance in enumerate(chances)}

    if callable(given):
        arrays = list(_tabulate(axes, given, f"the chances of {name}", 2, split).values())
        shape = np.max([array.shape for array in arrays], axis=0)
        refuse_entries(count * math.prod(shape.tolist()), f"the chances of {name}")
        return np.concatenate([np.broadcast_to(a, shape) for a in arrays], axis, dtype=np.float64)
    chances = np.full(count, 1 / count) if given is None else as_floats(given, f"{name}'s chances")
    if chances.shape != (count,):
        raise InputError(f"{name} has {count} values, so it needs a list of {count} chances")
    return chances.reshape([count if other == axis else 1 for other in range(len(axes.names))])


def _tabulate(
    axes: TableAxes, function: Any, name: str, arguments: int, split: Callable[[Any], _Results]
) -> dict[str, Array]:
    """The tables of a function of the state and, if it takes more `arguments`, action and noise."""
    try:
        takes_stage = arguments > 1 and "stage" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function, not {function!r}") from None

    def call(values: Sequence[Any]) -> dict[str, Array]:
        stage, *spread = axes.spread(values)
        action, noise = axes.first_action - 1, axes.first_noise - 1
        parts = _Parts(spread[:action]), _Parts(spread[action:noise]), _Parts(spread[noise:])
        extra = {"stage": stage} if takes_stage and axes.horizon else {}
        results = split(_called(function, name, parts[:arguments], extra))
        return {what: _as_table(array, what, values) for what, array in results.items()}

    _refuse_large(axes, name, call)
    # Another thread may draw during one call, but hardly during every one.
    firsts = [each[:1] for each in axes.values]
    if all(_draws(function, lambda: call(firsts)) for _ in range(_FEWEST_CHECKS)):
        raise InputError(f"{name} draws random numbers. It must draw nothing: give them as noise.")
    tables = call(axes.values)
    sizes, rng = np.array([len(each) for each in axes.values]), np.random.default_rng(0)
    count = np.clip(sizes.max(), _FEWEST_CHECKS, _MOST_CHECKS)
    drawn = np.stack([rng.choice(max(n, count), count, replace=False) % n for n in sizes], axis=1)
    for point in (0 * sizes, sizes - 1, *drawn):
        alone = call([each[d : d + 1] for each, d in zip(axes.values, point, strict=True)])
        for what, table in tables.items():
            direct, entry = alone[what].item(), table[tuple(point % table.shape)].item()
            if not math.isclose(direct, entry, rel_tol=1e-9, abs_tol=1e-12) and entry == entry:
                raise InputError(
                    f"at {axes.describe(point)}, {what} is {direct}, but it is {entry} when "
                    f"{name} gets all values at once. It must work entry by entry, and draw "
                    "nothing itself: write sum(state) and np.maximum, not np.sum or np.max."
                )
    return tables


def _draws(function: Any, call: Callable[[], Any]) -> bool:
    """Whether the call moves a global generator, or one that the function names."""
    named = []
    with suppress(TypeError, ValueError):  # It is some other callable.
        variables = inspect.getclosurevars(inspect.unwrap(function))
        named = [*variables.nonlocals.values(), *variables.globals.values()]
    own = [each for each in named if isinstance(each, np.random.Generator | np.random.RandomState)]

    def states() -> bytes:
        return pickle.dumps([own, generator_states()])

    before = states()
    call()
    return states() != before


def _called(function: Any, name: str, arguments: Sequence[Any], extra: dict[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments, **extra)
    except (ExactGymError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}\nIt gets tuples of read-only arrays "
            "that broadcast, with every combination of values. Write np.where for `if`, "
            "np.minimum for min, & for `and`, sum(state) for np.sum, and x = x + y for x += y."
        ) from error


def _as_table(result: Any, what: str, values: Sequence[Any]) -> Array:
    is_array = isinstance(result, np.ndarray | np.generic | numbers.Real)
    if not is_array or (array := np.asarray(result)).dtype.kind not in "biuf":
        raise InputError(f"{what} must be a number or an array of numbers, not {result!r:.80}")
    if array.dtype.kind == "f":
        array = array.astype(np.float64, copy=False)
    if array.size == 1:
        return array.reshape([1] * len(values))
    sizes = [len(each) for each in values]
    if array.ndim != len(sizes) or any(n not in (1, m) for n, m in zip(array.shape, sizes)):  # noqa: B905
        raise InputError(
            f"{what} has the shape {array.shape}, which does not follow from its arguments'. "
            "Compute it entry by entry, without adding, dropping or stacking axes."
        )
    return array


def _refuse_large(axes: TableAxes, name: str, call: Callable[[Any], dict[str, Array]]) -> None:
    """Find each result's shape from calls with two values on one axis, and one on the others."""
    read: dict[str, list[int]] = {}
    for axis in range(len(axes.names)):
        few = [each[: 1 + (other == axis)] for other, each in enumerate(axes.values)]
        for what, array in call(few).items():
            read.setdefault(what, []).extend([axis] * (array.size > 1))
    entries = {what: math.prod(len(axes.values[a]) for a in read[what]) for what in read}
    largest = max(entries, key=entries.__getitem__)
    advice = (
        f"The largest is {largest}, which reads {', '.join(axes.names[a] for a in read[largest])}. "
        "Narrow those ranges, or split a cost into named parts that each read fewer."
    )
    refuse_entries(sum(entries.values()), f"the tables of {name}", advice)
    if (longest := max(map(len, axes.values))) > MAX_ENTRIES:
        refuse_entries(longest, "one of the ranges")


def checked(
    axes: TableAxes,
    *,
    next_state: list[Array],
    costs: dict[str, Array],
    chances: list[Array],
    allowed: Array,
    final_cost: Array,
    ended: Array,
    start: Array | int,
    hidden: Any,
    discount: Any,
) -> Tables:
    """Tables from arrays that have every axis. Only what can occur needs to be valid."""
    allowed, ended = _as_truth(allowed, "allowed"), _as_truth(ended, "ended")
    shape = np.max([allowed.shape, ended.shape, final_cost.shape], axis=0)
    refuse_entries(math.prod(shape.tolist()) * bool(ended.any()), "allowed, ended and final_cost")
    action_axes = tuple(range(axes.first_action, axes.first_noise))
    has_action = np.asarray(allowed.any(axis=action_axes, keepdims=True))
    if (point := _first(~has_action, ~ended)) is not None:
        raise InputError(f"no action is allowed at {axes.describe(point, axes.first_action)}")
    is_open = allowed & ~ended
    chances = [_as_chances(axes, k, array, is_open) for k, array in enumerate(chances)]
    occurs = is_open, *(array > 0 for array in chances)

    def valid(array: Array, is_valid: Array, what: str, rule: str) -> Array:
        if is_valid.all():
            return array
        if (point := _first(~is_valid, *occurs)) is not None:
            value = array[tuple(point % array.shape)]
            raise InputError(f"{what} is {value} at {axes.describe(point)}; it must be {rule}")
        return np.where(is_valid, array, array[is_valid][0] if is_valid.any() else 0)

    digits = []
    for name, each, array in zip(axes.states.names, axes.states.ranges, next_state, strict=True):
        inside = (array >= each.start) & (array < each.stop)
        if each.step > 1 or array.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                inside &= (array - np.float64(each.start)) % each.step == 0
        array = valid(array, inside, f"the next {name}", f"a whole number in {each}")
        if (each.start, each.step) != (0, 1):
            array = ((array.astype(np.int64) - each.start) // each.step).clip(0, len(each) - 1)
        digits.append(array)
    finite = "finite. To forbid an action, use `allowed`"
    parts = [valid(c, abs(c) < 1e100, f"the cost {name!r}", finite) for name, c in costs.items()]
    final_cost = np.where(ended, 0.0, final_cost)
    if (point := _first(~(abs(final_cost) < 1e100))) is not None:
        raise InputError(f"final_cost is not finite at {axes.describe(point, axes.first_action)}")
    ever = (is_open if is_open.any() else allowed).any(axis=tuple(range(axes.first_action)))
    ever = np.broadcast_to(ever.reshape(ever.shape[: len(action_axes)]), tuple(axes.actions.sizes))
    start_states, start_chances = _as_start(axes, start)
    tables = Tables(
        states=axes.states,
        actions=axes.actions,
        noise_names=tuple(axes.noise),
        noise_values=tuple(frozen(each.astype(np.float64)) for each in axes.noise.values()),
        cost_names=tuple(costs),
        hidden=_as_hidden(axes.states, hidden),
        horizon=None if axes.horizon is None else int(axes.horizon),
        discount=as_discount(discount),
        next_state=_packed(digits, np.int32),
        costs=_packed(parts, np.float64),
        chances=_packed(chances, np.float64),
        allowed=_packed([allowed | ended], np.bool_),
        final_cost=_packed([final_cost], np.float64),
        ended=_packed([ended], np.bool_),
        choices=frozen(axes.actions.integers(np.flatnonzero(ever))),
        start_states=frozen(start_states),
        start_chances=frozen(start_chances),
    )
    for name, lookup in ("ended", tables.ended), ("allowed", tables.allowed):
        if (lookup.reads[tables.state_axes] & tables.is_hidden).any():
            raise InputError(f"{name} depends on a hidden coordinate, which it would give away")
    return tables


def _packed(arrays: list[Array], dtype: type) -> Lookup:
    return Lookup.of([_narrowed(array) for array in arrays], dtype)


def _narrowed(array: Array) -> Array:
    """With length one on the axes along which it does not change."""
    for axis in np.flatnonzero(np.array(array.shape) > 1):
        before = (slice(None),) * axis
        first, last = array[(*before, slice(1))], array[(*before, slice(-1, None))]
        if (first == last).all() and (first == array).all():
            array = first
    return array


def _first(*conditions: Array) -> Ints | None:
    """The first point at which all of them hold, found without broadcasting them together."""
    if not all(condition.any() for condition in conditions):
        return None
    axes, point = list(range(conditions[0].ndim)), []
    arrays = [condition.astype(np.float32) for condition in conditions]
    for axis in axes:
        operands: list[Any] = [part for array in arrays for part in (array, axes)]
        counts = np.einsum(*operands, [axis], optimize=True)
        if not counts.any():
            return None
        point.append(int(np.argmax(counts > 0)))
        arrays = [array.take([point[-1] % array.shape[axis]], axis) for array in arrays]
    return np.array(point)


def _as_truth(array: Array, name: str) -> Array:
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must give True or False")
    return _narrowed(array.astype(bool))


def _as_chances(axes: TableAxes, k: int, chances: Array, is_open: Array) -> Floats:
    axis = axes.first_noise + k
    total = chances.sum(axis=axis, keepdims=True)
    is_valid = abs(total - 1) <= _CHANCE_ERROR
    if chances.min() >= 0 and is_valid.all():
        return np.asarray(chances / total)
    is_valid &= (chances >= 0).all(axis=axis, keepdims=True)
    if (point := _first(~is_valid, is_open)) is not None:
        row = np.moveaxis(chances, axis, -1)[tuple(np.delete(point % chances.shape, axis))]
        where = f" at {axes.describe(point, axes.first_noise)}" if total.size > 1 else ""
        raise InputError(
            f"the chances of {axes.names[axis]}{where} sum to {row.sum():.12g}, and the least is "
            f"{row.min():g}; they must sum to 1, and none may be negative"
        )
    return np.where(is_valid, chances / np.where(is_valid, total, 1), 1 / chances.shape[axis])


def _as_start(axes: TableAxes, start: Array | int) -> tuple[Ints, Floats]:
    if isinstance(start, int):
        return np.array([start], dtype=np.int64), np.ones(1)
    refuse_entries(axes.states.count, "the chances of the start", "Start from one state.")
    start = start.reshape(start.shape[1 : axes.first_action])
    chances = np.broadcast_to(start, tuple(axes.states.sizes)).astype(np.float64).ravel()
    if not (abs(chances.sum() - 1) <= _CHANCE_ERROR and chances.min() >= 0):
        raise InputError(
            f"the chances of the start sum to {chances.sum():.12g} over all states, and the least "
            f"is {chances.min():g}; they must sum to 1, and none may be negative"
        )
    states = np.flatnonzero(chances)
    return states, chances[states] / chances.sum()


def _as_hidden(states: Ranges, hidden: Any) -> tuple[str, ...]:
    names = [hidden] if isinstance(hidden, str) or not np.iterable(hidden) else list(hidden)
    if unknown := [name for name in names if name not in states.names]:
        raise InputError(f"hidden names {unknown[0]!r}, which is not one of {list(states.names)}")
    is_hidden = np.isin(states.names, names)
    if (count := int(states.sizes[is_hidden].prod())) > MAX_HIDDEN:
        raise TooLargeError(f"{count:,} hidden values are too many; the limit is {MAX_HIDDEN}")
    return tuple(name for name in states.names if name in names)
