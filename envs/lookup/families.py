"""Building a family from the arguments of `Family-v0`."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, as_integer
from exactgym.envs.family import LARGEST_CONTEXT, STACKING, FamilyTask
from exactgym.envs.models.base import as_plain
from exactgym.envs.registry import FAMILY_ID, model_class
from exactgym.errors import ExactGymError, InputError, TooLargeError

_MOST_INSTANCES = 10_000
_OWN = "task", "instances", "reference", "context", "only"


def family_of(given: dict[str, Any], named_task: Callable[[Any, dict[str, Any]], Any]) -> Any:
    """`named_task` makes the reference and each instance. Any further arguments go to them all."""
    arguments = {key: as_plain(value, key) for key, value in given.items()}
    target, listed, reference, context, only = _checked(arguments)
    shared = reference | {key: it for key, it in arguments.items() if key not in _OWN}
    base = named_task(target, shared)
    names = sorted({name for each in listed for name in each}, key=str)
    if fixed := [name for name in names if name in (*model_class(base.name).task_arguments, *_OWN)]:
        raise InputError(f"{FAMILY_ID}: {fixed[0]} cannot vary by instance; put it in reference")
    if context and base.observation_space.dtype.kind != "f":
        raise InputError(f'{FAMILY_ID}: context=True needs observe="scaled"')
    instances, contexts = [], []
    for k in range(len(listed)) if only is None else [only]:
        try:
            instances.append(named_task(target, shared | listed[k]))
            _check_shape(instances[-1], base)
            contexts.append(_context(instances[-1], base, names if context else []))
        except ExactGymError as error:
            place = f"instances[{k}], {reprlib.repr(listed[k])}"
            raise type(error)(f"{FAMILY_ID}: {place}: {error}") from None
    return FamilyTask(arguments, base, tuple(instances), np.array(contexts), only or 0)


def _checked(arguments: Mapping[str, Any]) -> tuple[Any, list[Any], dict[str, Any], bool, Any]:
    target, listed, reference, context, only = map(arguments.get, _OWN)
    if target is None or (isinstance(target, str) and target.endswith(FAMILY_ID)):
        raise InputError(f'{FAMILY_ID} needs the id of its instances, as in task="LOB-v0"')
    if not (isinstance(listed, list) and listed and all(isinstance(it, dict) for it in listed)):
        raise InputError(
            f"{FAMILY_ID}: instances cannot be {reprlib.repr(listed)}: it must list a dictionary "
            'of arguments for each, as in [{"volatility": 1}, {"volatility": 3}]'
        )
    if len(listed) > _MOST_INSTANCES:
        raise TooLargeError(f"{FAMILY_ID} takes {_MOST_INSTANCES:,} instances, not {len(listed):,}")
    if not isinstance(reference, dict | None) or (reference or {}).keys() & set(_OWN):
        raise InputError(
            f"{FAMILY_ID}: reference cannot be {reprlib.repr(reference)}: it must be a dictionary "
            "of the id's arguments"
        )
    if not isinstance(context, bool | None):
        raise InputError(f"{FAMILY_ID}: context must be True or False, not {reprlib.repr(context)}")
    if only is not None:
        only = as_integer(only, "only", 0, len(listed) - 1)
    return target, listed, reference or {}, bool(context), only


def _check_shape(instance: Any, base: Any) -> None:
    if instance.kind != base.kind:
        raise InputError("it is another kind of problem than the reference")
    own, wanted = (STACKING[base.kind].shape_of(each) for each in (instance, base))
    for name in (name for name in wanted if name in own and own[name] != wanted[name]):
        raise InputError(
            f"it differs from the reference in its {name}: {reprlib.repr(own[name])}, not "
            f"{reprlib.repr(wanted[name])}. Instances must have one shape: fix the arguments "
            "that set it in `reference`."
        )


def _context(instance: Any, base: Any, names: list[str]) -> Floats:
    """The entries of each argument, over the largest size that it has in the reference."""
    parts = [np.zeros(0)]
    for name in names:
        own, usual = _numbers(instance, name), _numbers(base, name)
        if own.shape != usual.shape:
            raise InputError(f"{name} has {own.size} entries, and {usual.size} in the reference")
        parts.append(own / (np.abs(usual).max(initial=0) or 1.0))
    if np.abs(context := np.concatenate(parts)).max(initial=0) > LARGEST_CONTEXT:
        raise InputError("it is too far from the reference to be shown as a context")
    return context


def _numbers(task: Any, name: str) -> Floats:
    field = model_class(task.name).model_fields[name]
    value = task.arguments.get(name, field.get_default(call_default_factory=True))
    if not all(isinstance(leaf, int | float) for leaf in _leaves(value)):
        raise InputError(
            f"with context=True, {name} must be numbers in the reference and in every instance, "
            f"not {reprlib.repr(value)}"
        )
    return np.array(_leaves(value), dtype=np.float64)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    return (
        [leaf for each in value for leaf in _leaves(each)] if isinstance(value, list) else [value]
    )
