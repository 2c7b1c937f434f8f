"""Where episodes stand, and the options of `reset` that choose it."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, as_floats, as_integer
from exactgym.errors import InputError


class States(NamedTuple):
    """Where N episodes stand. One that has ended is at the stage after the last."""

    stages: Ints
    modes: Ints
    x: Floats

    def rows(self, chosen: Bools | Ints) -> "States":
        return States(self.stages[chosen], self.modes[chosen], self.x[chosen])

    def groups(self) -> list[tuple[int, slice | Ints]]:
        """As `rows_by_stage`, but with a slice, which copies nothing, if all are in step."""
        stages = self.stages
        if len(stages) and (stages == stages[0]).all():
            return [(int(stages[0]), slice(None))]
        return [*rows_by_stage(stages)]


def rows_by_stage(stages: Ints) -> list[tuple[int, Ints]]:
    """Each stage that is present, with its rows."""
    return [(stage, np.flatnonzero(stages == stage)) for stage in np.unique(stages).tolist()]


def start_options(options: Any, names: Sequence[str], *others: str) -> dict[str, Any]:
    """Those of `reset`'s options that have these `names`. Any but these and `others` is refused."""
    if options and (not isinstance(options, Mapping) or options.keys() - {*names, *others}):
        allowed = ", ".join(name for name in (*names, *others) if name != "minari_autoseed")
        raise InputError(
            f"reset takes a dictionary with the options {allowed}, not {reprlib.repr(options)}. "
            "A model's arguments go to gym.make."
        )
    return {name: options[name] for name in names if name in options} if options else {}


def as_indices(given: Any, name: str, limit: int, count: int) -> Ints:
    """An option that is one index below `limit` for all the episodes, or one for each."""
    if not isinstance(given, list | tuple | range | np.ndarray):
        return np.full(count, as_integer(given, name, 0, limit - 1))
    if as_floats(given, name).shape not in ((), (count,)):
        each = f", or one for each of the {count} sub-environments" * (count > 1)
        raise InputError(f"{name} must be one integer{each}, not {reprlib.repr(given)}")
    indices = np.broadcast_to(given, count)
    for index in np.unique(indices).tolist():
        as_integer(index, name, 0, limit - 1)
    return indices.astype(np.int64)
