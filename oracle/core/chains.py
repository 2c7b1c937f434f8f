"""The exact cost of a fixed policy, over the states that it reaches.

This is for a process whose states have no real part, so that equal ones can be merged. Without a
horizon the policy makes a Markov chain with a matrix P and costs c. For any h, the least and
greatest entry of  c + γPh − h  bound the cost per step (MacQueen; Odoni), so iterating on h proves
its own result. A chain that mixes slowly, or has several closed classes, is factorised instead.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.errors import NotApplicableError, TooLargeError
from exactgym.oracle.core.protocols import Process, Successors, is_average

Move: TypeAlias = Callable[[int, Ints], tuple[Floats, Successors]]
"""From a stage and some modes to the policy's expected cost in each, and all that may follow."""

MAX_STATES = 5_000_000
_MAX_TRANSITIONS = 60_000_000
_CHUNK_ENTRIES = 4_000_000
_ALWAYS_FACTORISED, _MOST_FACTORISED = 300, 300_000
_SWEEPS, _DAMPING = 3000, 0.8
_ITERATION_ERROR = 1e-11
"""Relative to the cost per step."""
_FACTOR_ERROR = 1e-9
"""The residual of each equation, relative to its terms."""


class PolicyChain(NamedTuple):
    """The modes that a policy reaches, ascending, with its costs and its sparse matrix."""

    modes: Ints
    costs: Floats
    matrix: Any


def policy_cost(process: Process, policy: Callable[[int, Ints, Floats], Floats]) -> float:
    """The cost from the start of a policy (stage, modes, x) → u, by the process's criterion."""
    if process.n_states:
        raise NotApplicableError("the states have a real part, so they cannot be listed")

    def move(stage: int, modes: Ints) -> tuple[Floats, Successors]:
        x = np.empty((len(modes), 0))
        return process.expand(stage, modes, x, policy(stage, modes, x))

    return float(costs_by_stage(process, move, MAX_STATES).sum())


def costs_by_stage(process: Process, move: Move, limit: int, error: float = 0.0) -> Floats:
    """Each stage's part of the cost from the start; without a horizon, the one whole cost.

    `error` is a cost per step that counts as rounding.

    Raises:
        TooLargeError: The policy reaches more than `limit` states, counted at every stage.
    """
    chances, modes, _ = process.start.outcomes()
    if process.horizon is None:
        chain = reached_chain(process, move, modes, limit)
        gains, values = evaluate_chain(chain, process.discount, error)
        costs = gains if is_average(process) else values
        return np.array([chances @ costs[np.searchsorted(chain.modes, modes)]])
    by_stage, count = np.zeros(process.horizon), 0
    for stage in range(process.horizon):
        count += len(modes)
        _check_size(count, limit, "states")
        later = []
        for rows in _chunks(process, len(modes)):
            costs, after = move(stage, modes[rows])
            by_stage[stage] += process.discount**stage * (chances[rows] @ costs)
            later.append(_merged(chances[rows][after.rows] * after.chances, after.modes))
        if stage + 1 < process.horizon:
            chances, modes = _merged(*map(np.concatenate, zip(*later, strict=True)))
    return by_stage


def reached_chain(process: Process, move: Move, roots: Ints, limit: int) -> PolicyChain:
    """All that can follow `roots` in a process without a horizon, found breadth first."""
    from scipy import sparse

    known = new = np.unique(roots)
    parts, transitions = [], 0
    while len(new):
        _check_size(len(known), limit, "states")
        found = []
        for rows in _chunks(process, len(new)):
            costs, after = move(0, new[rows])
            parts.append((new[rows], costs, new[rows][after.rows], after.modes, after.chances))
            found.append(np.unique(after.modes))
            transitions += len(after.rows)
            _check_size(transitions, _MAX_TRANSITIONS, "transitions")
        met = np.unique(np.concatenate(found))
        places = np.searchsorted(known, met)
        is_new = known[np.minimum(places, len(known) - 1)] != met
        new = met[is_new]
        known = np.insert(known, places[is_new], new)
    modes, costs, sources, targets, chances = map(np.concatenate, zip(*parts, strict=True))
    entries = np.searchsorted(known, sources), np.searchsorted(known, targets)
    matrix = sparse.csr_array((chances, entries), shape=(len(known), len(known)))
    return PolicyChain(known, costs[np.argsort(modes)], matrix)


def evaluate_chain(
    chain: PolicyChain, discount: float, error: float = 0.0
) -> tuple[Floats, Floats]:
    """Each state's average cost per step and relative value; with a discount, zero and its value.

    Raises:
        TooLargeError: Neither iteration nor a factorisation gives them accurately.
    """
    count = len(chain.modes)
    if count > _ALWAYS_FACTORISED and (found := _iterated(chain, discount, error)) is not None:
        gain, relative = found
        if discount == 1:
            return np.full(count, gain), relative
        return np.zeros(count), relative + gain / (1 - discount)
    if count > _MOST_FACTORISED:
        raise TooLargeError(f"the policy reaches {count:,} states, among which it mixes slowly")
    gains, values = _factorised(chain, discount)
    residual = chain.costs + discount * (chain.matrix @ values) - values - gains
    terms = np.abs(chain.costs) + chain.matrix @ np.abs(values) + np.abs(values) + np.abs(gains)
    if not (np.abs(residual) <= error + _FACTOR_ERROR * (terms + np.median(terms))).all():
        raise TooLargeError("the policy mixes so slowly that rounding hides its cost")
    return gains, values


def _iterated(chain: PolicyChain, discount: float, error: float) -> tuple[float, Floats] | None:
    """The cost per step and relative values, if the bounds meet. Damping breaks up cycles."""
    values = np.zeros(len(chain.modes))
    for _ in range(_SWEEPS):
        change = chain.costs + discount * (chain.matrix @ values) - values
        low, high = change.min(), change.max()
        if high - low <= max(error, _ITERATION_ERROR * abs(low)):
            return (low + high) / 2, values
        values += _DAMPING * (change - change[0])
    return None


def _factorised(chain: PolicyChain, discount: float) -> tuple[Floats, Floats]:
    """An average is the cost between two visits to a state, over the time between them."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count = len(chain.modes)
    anchors = _anchors(chain.matrix) if discount == 1 else np.empty(0, dtype=np.int64)
    going_on = np.full(count, discount)
    going_on[anchors] = 0
    solve = splu((sparse.eye_array(count) - chain.matrix * going_on).tocsc()).solve
    arriving = np.zeros(count)
    arriving[anchors] = solve(chain.costs)[anchors] / solve(np.ones(count))[anchors]
    gains = solve(chain.matrix @ arriving)
    return gains, solve(chain.costs - gains)


def _anchors(matrix: Any) -> Ints:
    """A state of each closed class. It is one that is visited often, which keeps rounding small."""
    from scipy.sparse.csgraph import connected_components

    _, classes = connected_components(matrix, connection="strong")
    sources, targets = matrix.nonzero()
    left = classes[sources[classes[sources] != classes[targets]]]
    visits = np.ones(len(classes))
    for _ in range(min(len(classes), _SWEEPS // 10)):
        visits += _DAMPING * (matrix.T @ visits - visits)
    order = np.argsort(-visits, kind="stable")
    labels, first = np.unique(classes[order], return_index=True)
    return order[first[~np.isin(labels, left)]]


def _merged(chances: Floats, modes: Ints) -> tuple[Floats, Ints]:
    distinct, places = np.unique(modes, return_inverse=True)
    return np.bincount(places, chances).astype(np.float64), distinct


def _chunks(process: Process, count: int) -> Iterator[slice]:
    size = max(_CHUNK_ENTRIES // process.successor_entries, 1)
    return (slice(first, first + size) for first in range(0, count, size))


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeError(f"the policy reaches more than {limit:,} {what}")
