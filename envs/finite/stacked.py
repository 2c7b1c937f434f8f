"""Instances of one model as one task, which is seen as a reference is.

The instance becomes the state's first coordinate, which never changes and is not shown.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from exactgym._support.arrays import frozen, padded
from exactgym.envs.finite.task import FiniteTask
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.finite.tables import Lookup, Ranges, Tables


def shape_of(task: FiniteTask) -> dict[str, Any]:
    """What tasks must share to be stacked."""
    tables = task.tables
    return {
        **{f"range of {name}": it for name, it in task.problem.actions.items()},
        **{f"range of the state {name}": it for name, it in task.problem.states.items()},
        "states": tables.states.names,
        "actions": tables.actions.names,
        "actions that are ever allowed": tables.choices.tolist(),
        "hidden coordinates": tables.hidden,
        "noises": tables.noise_names,
        "named costs": tables.cost_names,
        "horizon": tables.horizon,
        "discount": tables.discount,
    }


def stacked(reference: FiniteTask, instances: Sequence[FiniteTask]) -> FiniteTask:
    """One instance keeps its own problem."""
    if len(instances) == 1:
        return replace(reference, problem=instances[0].problem)
    tables = _stacked_tables([each.tables for each in instances])
    task, view = replace(reference, problem=FiniteProblem(tables)), reference.view
    vars(task)["view"] = view._replace(
        weights=frozen(np.insert(view.weights, 1, 0, axis=1)),
        sizes=frozen(np.insert(view.sizes, 1, 1)),
        state_strides=tables.states.strides,
    )
    return task


def _stacked_tables(instances: Sequence[Tables]) -> Tables:
    first, count = instances[0], len(instances)
    lookups: dict[str, Any] = {}
    for name in ("next_state", "costs", "chances", "allowed", "final_cost", "ended"):
        own = getattr(first, name)
        arrays = [_stacked_table(instances, name, table) for table in range(len(own.offsets))]
        if name == "next_state":
            arrays.insert(0, np.arange(count).reshape(1, count, *[1] * (len(first.sizes) - 1)))
        lookups[name] = Lookup.of(arrays, own.values.dtype)
    noises = zip(*(each.noise_values for each in instances), strict=True)
    starts = [each.start_states + k * first.states.count for k, each in enumerate(instances)]
    return replace(
        first,
        states=Ranges(("(instance)", *first.states.names), (range(count), *first.states.ranges)),
        noise_values=tuple(max(values, key=len) for values in noises),
        start_states=frozen(np.concatenate(starts)),
        start_chances=frozen(np.concatenate([each.start_chances for each in instances]) / count),
        **lookups,
    )


def _stacked_table(instances: Sequence[Tables], name: str, table: int) -> Any:
    """With the instance as its second axis. The values that a noise gains have no chance."""
    arrays = [getattr(each, name).array(table, each.sizes) for each in instances]
    longest = np.max([each.sizes for each in instances], axis=0)
    if name == "chances":
        is_own = np.arange(len(longest)) == instances[0].noise_axes.start + table
        for k, each in enumerate(instances):
            full = np.broadcast_to(arrays[k], np.where(is_own, each.sizes, arrays[k].shape))
            arrays[k] = padded(full, np.where(is_own, longest, full.shape))
    if all(np.array_equal(each, arrays[0]) for each in arrays):
        return arrays[0][:, None]
    shape = np.where(np.max([each.shape for each in arrays], axis=0) > 1, longest, 1)
    return np.stack([padded(each, shape, "edge") for each in arrays], axis=1)
