"""A problem with whole-number states and actions."""

from __future__ import annotations

import base64
import hashlib
import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from exactgym._support.arrays import Floats, frozen
from exactgym.errors import InputError
from exactgym.oracle.core.archive import Arrays, Format, Header, digest, format_of
from exactgym.oracle.finite.tables import Lookup, Ranges, Tables
from exactgym.oracle.finite.tabulate import as_discount, from_functions

_LOOKUPS = "next_state", "costs", "chances", "allowed", "final_cost", "ended"
_ARRAYS = "choices", "start_states", "start_chances"
_NAMES = "noise_names", "cost_names", "hidden"


@dataclass(frozen=True, eq=False, repr=False)
class FiniteProblem:
    """A Markov decision process on whole numbers, with any costs and dynamics.

    The aim is the least expected sum of discountᵗ × cost, over `horizon` stages or for ever. With
    no horizon and no discount, it is the least average cost per step. A problem is an immutable
    value that holds tables and no code.

    Example:
        >>> def step(state, action, noise):
        ...     left = state[0] + action[0] - noise[0]
        ...     return [left.clip(0, 9)], np.maximum(left, -4 * left)
        >>> problem = exactgym.FiniteProblem.from_step(
        ...     step, states={"stock": range(10)}, actions={"order": range(4)},
        ...     noise={"demand": (range(4), None)}, start=[0])
        >>> round(exactgym.solve(problem).bounds[0], 6)
        1.5
        >>> problem.states, problem.actions, problem.state_names, problem.action_names
        ({'stock': range(0, 10)}, {'order': range(0, 4)}, ('stock',), ('order',))
        >>> problem.horizon, problem.discount, problem.hidden, len(problem.fingerprint)
        (None, 1.0, (), 64)
        >>> exactgym.FiniteProblem.from_arrays(*problem.to_arrays(), discount=0.9)
        <FiniteProblem: 10 states, 4 actions, discount 0.9>
        >>> exactgym.FiniteProblem.from_gym(gym.make("FrozenLake-v1"))
        <FiniteProblem: 16 states, 4 actions, horizon 100>
    """

    _tables: Tables

    _is_immutable: ClassVar[bool] = True

    @classmethod
    def from_step(
        cls,
        step: Callable[..., Any],
        *,
        states: Mapping[str, range],
        actions: Mapping[str, range],
        noise: Mapping[str, tuple[Any, Any]] | None = None,
        start: Any,
        allowed: Callable[..., Any] | None = None,
        final_cost: Callable[..., Any] | None = None,
        ended: Callable[..., Any] | None = None,
        hidden: Sequence[str] = (),
        horizon: int | None = None,
        discount: float = 1.0,
    ) -> FiniteProblem:
        """A problem from NumPy functions, which get tuples of integer arrays that broadcast.

        Args:
            step: `step(state, action, noise)` returns the next state as a list, and a cost or a
                dictionary of named costs.
            states: The range of each coordinate.
            actions: The range of each component.
            noise: `(values, chances)` for each independent noise. The chances are a list, None
                for equal ones, or `chances(state, action)`, which returns one array for each value.
            start: A state, or `start(state)`, which gives each state's chance.
            allowed: `allowed(state, action)` says which actions may be taken.
            final_cost: `final_cost(state)` is due after the last stage.
            ended: `ended(state)` says where an episode is over. Nothing more is paid from there,
                not even the final cost.
            hidden: The coordinates that the agent does not see, with up to four values in all.
            horizon: The number of stages. `step`, `allowed` and chances may then take `stage`.
            discount: The weight of the next step's cost against this one's.

        Raises:
            InputError: Something that can occur is invalid, as a next state out of range.
            TooLargeError: The tables would pass 200 million entries.
        """
        functions = allowed, final_cost, ended
        return cls(
            from_functions(
                step, states, actions, noise, start, *functions, hidden, horizon, discount
            )
        )

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        costs: Any,
        start: Any = 0,
        horizon: int | None = None,
        discount: float = 1.0,
    ) -> FiniteProblem:
        """A problem with S states and A actions, each numbered from zero.

        Args:
            transitions: The chance of each next state: [S, A, S], or a sparse [S·A, S].
            costs: [S, A], with `inf` for an action that is not allowed.
            start: A state, or each state's chance.
            horizon: The number of stages.
            discount: The weight of the next step's cost against this one's.
        """
        from exactgym.oracle.finite.exchange import from_arrays

        return cls(from_arrays(transitions, costs, start, horizon, discount))

    @classmethod
    def from_gym(
        cls, env: Any, *, start: Any = None, horizon: int | None = None, discount: float = 1.0
    ) -> FiniteProblem:
        """The problem in an environment's table `P`, as FrozenLake, Taxi and CliffWalking have.

        Costs are minus the rewards, and states keep their numbers. If a state can be entered both
        with and without termination, one more is added for the end. Only what the start can lead
        to counts for that, and values elsewhere mean nothing. Wrappers are not read.

        Args:
            env: The environment.
            start: A state, or each state's chance. By default its `initial_state_distrib`.
            horizon: The number of stages. With no discount, it is by default the time limit.
            discount: The weight of the next step's cost against this one's.
        """
        from exactgym.oracle.finite.exchange import from_gym

        return cls(from_gym(env, start, horizon, discount))

    def to_arrays(self, stage: int = 0) -> tuple[Any, Floats]:
        """The transitions, a sparse [S·A, S], and the expected costs [S, A] of one stage.

        States count through their coordinates, and actions through those that are ever allowed,
        with the last changing fastest. An action that is not allowed costs `inf`. The arrays hide
        nothing, and leave out the final cost.
        """
        from exactgym.oracle.finite.exchange import to_arrays

        return to_arrays(self._tables, stage)

    def fully_seen(self) -> FiniteProblem:
        """The same problem with nothing hidden. Its optimum shows what the hiding costs.

        Example:
            >>> problem = gym.make("exactgym/LostSalesHidden-v0").unwrapped.task.problem
            >>> round(exactgym.solve(problem.fully_seen()).bounds[0], 2)
            8.23
        """
        return FiniteProblem(replace(self._tables, hidden=()))

    @property
    def states(self) -> dict[str, range]:
        """The range of each coordinate."""
        return dict(zip(self._tables.states.names, self._tables.states.ranges, strict=True))

    @property
    def actions(self) -> dict[str, range]:
        """The range of each component."""
        return dict(zip(self._tables.actions.names, self._tables.actions.ranges, strict=True))

    @property
    def state_names(self) -> tuple[str, ...]:
        """The keys of `states`."""
        return self._tables.states.names

    @property
    def action_names(self) -> tuple[str, ...]:
        """The keys of `actions`."""
        return self._tables.actions.names

    @property
    def hidden(self) -> tuple[str, ...]:
        """The coordinates that the agent does not see."""
        return self._tables.hidden

    @property
    def horizon(self) -> int | None:
        """The number of stages, or None if there is no last one."""
        return self._tables.horizon

    @property
    def discount(self) -> float:
        """The weight of the next step's cost against this one's."""
        return self._tables.discount

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the names and tables. Problems are equal if it is."""
        header, arrays = stored(self)
        return hashlib.sha256(f"{json.dumps(header)} {digest(arrays)}".encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FiniteProblem):
            return False
        return self is other or self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, stored(self)

    def __deepcopy__(self, memo: Any) -> FiniteProblem:
        return self

    def __repr__(self) -> str:
        tables = self._tables
        criterion = [f"horizon {self.horizon}"] if self.horizon else []
        criterion += [f"discount {self.discount}"] if self.discount < 1 else []
        return (
            f"<FiniteProblem: {tables.states.count:,} states, {len(tables.choices):,} actions, "
            f"{', '.join(criterion) or 'average cost'}>"
        )


def tables_of(problem: FiniteProblem) -> Tables:
    """All that a simulator needs. `tables.py` says how to read it."""
    return problem._tables


def with_discount(problem: FiniteProblem, discount: float) -> FiniteProblem:
    """The same steps under another discount. The last one's cost includes the same final cost."""
    tables, discount = problem._tables, as_discount(discount)
    final = tables.final_cost
    final = final._replace(values=frozen(final.values * (tables.discount / discount)))
    return FiniteProblem(replace(tables, discount=discount, final_cost=final))


def stored(problem: FiniteProblem) -> tuple[Header, Arrays]:
    """The problem as JSON and arrays, for its fingerprint, its pickle and any file."""
    tables = problem._tables
    header: Header = {"format": _FORMAT.name, "version": _FORMAT.version}
    for name, ranges in ("states", problem.states), ("actions", problem.actions):
        header[name] = [[key, r.start, r.stop, r.step] for key, r in ranges.items()]
    header |= {name: getattr(tables, name) for name in (*_NAMES, "horizon", "discount")}
    arrays = {name: getattr(tables, name) for name in _ARRAYS}
    arrays |= {f"noise.{k}": values for k, values in enumerate(tables.noise_values)}
    for name in _LOOKUPS:
        arrays |= {f"{name}.{part}": a for part, a in getattr(tables, name)._asdict().items()}
    return header, arrays


def restored(header: Header, arrays: Arrays) -> FiniteProblem:
    """The inverse of `stored`. Pickles name this function."""
    format_of(header, _FORMAT)
    for array in arrays.values():
        array.flags.writeable = False
    fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    for name in ("states", "actions"):
        rows = header[name]
        fields[name] = Ranges(tuple(row[0] for row in rows), tuple(range(*row[1:]) for row in rows))
    for name in _LOOKUPS:
        fields[name] = Lookup(*(arrays[f"{name}.{part}"] for part in Lookup._fields))
    fields |= {name: tuple(header[name]) for name in _NAMES}
    fields["noise_values"] = tuple(arrays[f"noise.{k}"] for k in range(len(header["noise_names"])))
    tables = Tables(**fields, horizon=header["horizon"], discount=header["discount"])
    tables.check_shapes()
    return FiniteProblem(tables)


def as_document(problem: FiniteProblem) -> Header:
    """`stored`, all in JSON, for the spec of an environment."""
    (header, arrays), file = stored(problem), io.BytesIO()
    np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
    return header | {"arrays": base64.b64encode(file.getvalue()).decode()}


def from_document(document: Header) -> FiniteProblem:
    """The inverse of `as_document`."""
    try:
        return restored(document, dict(np.load(io.BytesIO(base64.b64decode(document["arrays"])))))
    except Exception as error:  # Damage shows as any of a dozen errors.
        raise InputError(
            f"the dictionary is not a stored problem ({error!r}). The arguments of a new one go to "
            "FiniteProblem.from_step."
        ) from error


_FORMAT = Format("exactgym-finite-problem", 1, restored)
