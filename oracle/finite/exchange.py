"""Problems as a matrix of transitions, the form of QuantEcon and of Gymnasium's toy text."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, as_integer
from exactgym.errors import InputError
from exactgym.oracle.finite.expansion import Expansion
from exactgym.oracle.finite.tables import LISTED, Ranges, Tables
from exactgym.oracle.finite.tabulate import TableAxes, checked, refuse_entries

_CHUNK_ENTRIES = 500_000


def from_arrays(
    transitions: Any, costs: Any, start: Any, horizon: int | None, discount: float
) -> Tables:
    """`FiniteProblem.from_arrays` describes the arguments."""
    costs = _as_numbers(costs, "costs")
    if costs.ndim != 2 or costs.size == 0:
        raise InputError(f"costs must have the shape [states, actions], not {costs.shape}")
    states, actions = costs.shape
    if not sparse.issparse(transitions):
        transitions = _as_numbers(transitions, "transitions")
    shapes = (states, actions, states), (costs.size, states)
    if transitions.shape not in shapes:
        raise InputError(
            f"costs has {states} states and {actions} actions, so transitions must have the shape "
            f"{shapes[0]} or {shapes[1]}, not {transitions.shape}"
        )
    allowed = costs != np.inf
    matrix = sparse.csr_matrix(transitions.reshape(shapes[1]))
    entries = (
        each[: matrix.nnz] for each in (matrix.indices, _as_numbers(matrix.data, "transitions"))
    )
    next_state, chances = _padded(costs.shape, np.diff(matrix.indptr), *entries)
    ended = np.zeros(states, dtype=bool)
    return _tables(next_state, chances, costs[..., None], allowed, ended, start, horizon, discount)


def from_gym(env: Any, start: Any, horizon: int | None, discount: float) -> Tables:
    """`FiniteProblem.from_gym` describes the arguments."""
    inner = getattr(env, "unwrapped", env)
    try:
        table = inner.P
        shape = len(table), len(table[0])
        rows = [
            (row, *outcome)
            for row, (state, action) in enumerate(np.ndindex(shape))
            for outcome in table[state][action]
        ]
        row, chance, after, reward, ends = np.array(rows, dtype=np.float64).T
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            "from_gym needs an environment with a table P, in which P[state][action] lists "
            f"(chance, next state, reward, terminated), such as FrozenLake-v1; it got {env!r:.80}"
        ) from None
    if getattr(inner, "fickle_passenger", False):
        raise InputError("the table P of Taxi leaves out fickle_passenger; make it without that")
    if start is None and (start := getattr(inner, "initial_state_distrib", None)) is None:
        raise InputError("the environment has no initial_state_distrib, so give `start`")
    if horizon is None and discount == 1:
        horizon = getattr(getattr(env, "spec", None), "max_episode_steps", None)
    if not np.isin(after, range(shape[0])).all():
        raise InputError(f"every next state in P must be a whole number in {range(shape[0])}")
    row, after, ends = row.astype(np.int64), after.astype(np.int64), (ends != 0) & (chance > 0)
    start = _as_start(start, shape[0])

    # In P it is a transition that ends an episode, and here a state.
    goes_on = ~ends & (chance > 0)
    is_live = _reached(start > 0, row[goes_on] // shape[1], after[goes_on])
    ended = np.isin(range(shape[0]), after[ends]) & ~is_live
    if (is_unclear := ends & is_live[after]).any():
        after[is_unclear], shape = shape[0], (shape[0] + 1, shape[1])
        ended, start = np.append(ended, True), np.append(start, 0.0)
    lengths = np.bincount(row, minlength=shape[0] * shape[1])
    next_state, chances, costs = _padded(shape, lengths, after, chance, -reward)
    return _tables(next_state, chances, costs, np.ones(shape), ended, start, horizon, discount)


def to_arrays(tables: Tables, stage: int) -> tuple[Any, Floats]:
    """`FiniteProblem.to_arrays` describes the results."""
    stage = as_integer(stage, "stage", 0, (tables.horizon or 1) - 1)
    tables, count, width = replace(tables, hidden=()), tables.states.count, len(tables.choices)
    refuse_entries(count * width, "the costs of every state and action")
    expansion = Expansion.of(tables, tables.states.strides, tables.costs)
    digits, chunk = tables.actions.digits_of(tables.choices), _CHUNK_ENTRIES // expansion.width + 1
    parts, costs, entries = [], [], 0
    for first in range(0, count * width, chunk):
        states, choices = np.divmod(np.arange(first, min(first + chunk, count * width)), width)
        found = expansion.outcomes(stage, states, np.ones((len(states), 1)), digits[choices])
        entries += len(found.modes)
        refuse_entries(entries * count * width // (first + len(states)), "the transitions")
        csr = found.chances[:, 0].copy(), found.modes.copy(), found.ends
        parts.append(sparse.csr_matrix(csr, shape=(len(states), count)))
        costs.append(found.costs)
    transitions = sparse.vstack(parts, format="csr")
    transitions.sort_indices()
    allowed = tables.masks(stage, np.arange(count))
    return transitions, np.where(allowed, np.concatenate(costs).reshape(allowed.shape), np.inf)


def _as_numbers(given: Any, what: str) -> Floats:
    try:
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers, not {given!r:.80}") from None


def _as_start(start: Any, count: int) -> Floats:
    if not np.iterable(start):
        return 1.0 * (np.arange(count) == as_integer(start, "start", 0, count - 1))
    if (chances := as_floats(start, "start")).shape != (count,):
        raise InputError(f"start must be a state, or a chance for each of the {count} states")
    return chances


def _reached(is_start: Bools, sources: Ints, targets: Ints) -> Bools:
    graph = sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), (len(is_start),) * 2)
    distances = csgraph.dijkstra(graph, indices=np.flatnonzero(is_start), min_only=True)
    return np.asarray(np.isfinite(distances))


def _padded(shape: tuple[int, ...], lengths: Ints, *columns: Any) -> list[Any]:
    """[state, action, outcome] for each column of entries, from rows of these `lengths`."""
    count, width = len(lengths), max(int(lengths.max()), 1)
    refuse_entries(count * width, f"{count:,} rows, each as long as the longest, of {width:,},")
    is_entry = (np.arange(width) < lengths[:, None]).reshape(*shape, width)
    arrays = [np.zeros(is_entry.shape, dtype=column.dtype) for column in columns]
    for array, column in zip(arrays, columns, strict=True):
        array[is_entry] = column
    return arrays


def _tables(
    next_state: Ints,
    chances: Floats,
    costs: Floats,
    allowed: Any,
    ended: Bools,
    start: Any,
    horizon: int | None,
    discount: float,
) -> Tables:
    """The noise's values are all zero, for it has no mean."""
    states, actions, outcomes = next_state.shape
    grids = Ranges(("state",), (range(states),)), Ranges(("action",), (range(actions),))
    return checked(
        TableAxes(*grids, {LISTED: np.zeros(outcomes, dtype=np.int64)}, horizon),
        next_state=[next_state[None]],
        costs={"cost": costs[None]},
        chances=[chances[None]],
        allowed=allowed[None, ..., None],
        final_cost=np.zeros((1, 1, 1, 1)),
        ended=ended.reshape(1, -1, 1, 1),
        start=_as_start(start, states).reshape(1, -1, 1, 1),
        hidden=(),
        discount=discount,
    )
