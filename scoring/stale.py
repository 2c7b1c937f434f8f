"""Finding code that reads what a wrapper notes at each step, although scoring takes no step."""

import dis
import inspect
from typing import Any

from exactgym._support.snapshot import names_used, reachable

_STEPPING = ("reset", "step", "step_wait", "observation", "observations", "action", "actions")
_READERS = {"old_obs": "get_original_obs", "old_reward": "get_original_reward"}
"""A library's code is not inspected, so `VecNormalize`'s readers are known by name."""


def stale_reading(readers: list[Any], wrappers: list[Any]) -> str:
    """A warning if one of the readers holds one of the wrappers, and names such an attribute."""
    for reader in readers if wrappers else ():
        used = names_used(reader)
        for wrapper in wrappers:
            read = used & _noted_by(type(wrapper))
            if read and any(each is wrapper for each in reachable(reader)):
                return (
                    f"The agent or another wrapper seems to read {type(wrapper).__name__}."
                    f"{min(read)}, which scoring never updates. If it acts on that, the score is "
                    "wrong: act on the observation alone."
                )
    return ""


def _noted_by(wrapper: type) -> set[str]:
    """The attributes that its methods set during an episode."""
    methods = [vars(owner).get(name) for owner in wrapper.__mro__ for name in _STEPPING]
    names = {
        instruction.argval
        for method in filter(inspect.isfunction, methods)
        for instruction in dis.get_instructions(inspect.unwrap(method))
        if instruction.opname == "STORE_ATTR"
    }
    return names | {_READERS[name] for name in names & _READERS.keys()}
