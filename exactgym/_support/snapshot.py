"""Seeing whether a call changed anything that a later call could read."""

import gc
import hashlib
import io
import logging
import pickle
import random
import sys
import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from exactgym._support.libraries import is_library, is_sb3, is_sb3_vector

_INERT = (logging.Logger, io.TextIOWrapper)
_OUTSIDE_SOURCES = {"urandom", "getrandom", "now", "utcnow"} | {
    clock + unit
    for clock in ("time", "monotonic", "perf_counter", "process_time")
    for unit in ("", "_ns")
}


def snapshot(root: Any) -> bytes | None:
    """A hash of all that `root` can reach and of the global random generators.

    It follows attributes, closures and defaults everywhere, and the globals and class attributes
    of code that is not an installed library. `None` means that some part cannot be read.
    """
    torch = sys.modules.get("torch")
    generators = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    if torch is not None:
        generators.append(torch.get_rng_state().numpy())
        if torch.cuda.is_initialized():
            generators += [state.numpy() for state in torch.cuda.get_rng_state_all()]
    reader = _Reader()
    return reader.digest.digest() if reader.read((root, generators)) else None


def reaches(root: Any, target: Any) -> bool:
    """Whether `target` is among what `snapshot` would follow from `root`."""
    reader = _Reader()
    reader.read(root)
    return id(target) in reader.visited


@contextmanager
def outside_reads() -> Iterator[set[str]]:
    """Collects the names of the clocks and sources of entropy that the block calls.

    A generator made afresh in each call leaves no state behind, but it has to be seeded.
    """
    found: set[str] = set()

    def listen(frame: types.FrameType, event: str, called: Any) -> None:
        if event == "c_call" and called.__name__ in _OUTSIDE_SOURCES:
            found.add(called.__name__)
        elif event == "call" and frame.f_code is random.Random.seed.__code__:
            found.add("random.seed")

    if sys.getprofile() is not None:  # A profiler is running, and could not be put back.
        yield found
        return
    collecting = gc.isenabled()
    gc.disable()  # A collection runs other people's callbacks and finalisers, which read clocks.
    sys.setprofile(listen)
    try:
        yield found
    finally:
        sys.setprofile(None)
        if collecting:
            gc.enable()


class _Reader(pickle.Pickler):
    """Walks over objects as pickle does, but into code too. Its output is hashed, never loaded."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.visited: set[int] = set()
        super().__init__(types.SimpleNamespace(write=self.digest.update), protocol=5)

    def read(self, root: Any) -> bool:
        """Walk from `root`, and say whether everything could be read."""
        try:
            with warnings.catch_warnings(action="ignore"):
                self.dump(root)
        except Exception:
            return False
        return True

    def reducer_override(self, item: Any) -> Any:
        self.visited.add(id(item))
        if item is tuple:
            return NotImplemented
        contents = _contents(item)
        # As the "state" of an empty tuple the contents come after the memo, so cycles end.
        return NotImplemented if contents is None else (tuple, (), contents)


def _contents(item: Any) -> list[Any] | None:
    """What an object holds, or `None` to leave it to pickle."""
    if isinstance(item, type):
        if is_library(item.__module__):
            return None
        return [item.__bases__, _plain(vars(item)), vars(item).get("__call__")]
    if isinstance(item, types.ModuleType):
        return [] if is_library(item.__name__) else [_plain(vars(item))]
    if getattr(type(item), "_is_immutable", False):
        return []
    if isinstance(item, _INERT) or is_sb3(item) or _declared_pure(item):
        return []
    if is_sb3_vector(item, "VecNormalize"):  # Pickle fails on one that has no environment.
        return [vars(item).get("obs_rms")]
    if isinstance(item, types.FunctionType):
        return _function_contents(item)
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, types.MappingProxyType):
        return [dict(item)]
    return None


def _function_contents(function: types.FunctionType) -> list[Any] | None:
    if is_library(function.__globals__.get("__name__")) and "<" not in function.__qualname__:
        # Pickle insists on finding its own helpers by name; other functions may not be there.
        return None if _has_name(function) else []
    contents = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            contents.append(cell.cell_contents)
    if not is_library(function.__globals__.get("__name__")):
        contents += [function.__globals__.get(name) for name in _names(function.__code__)]
    return contents


def _has_name(function: types.FunctionType) -> bool:
    return getattr(sys.modules.get(function.__module__), function.__qualname__, None) is function


def _declared_pure(item: Any) -> bool:
    own = getattr(item, "__dict__", None)
    declared = isinstance(own, dict) and "is_deterministic" in own
    return (declared or hasattr(type(item), "is_deterministic")) and item.is_deterministic is True


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _plain(namespace: Any) -> dict[str, Any]:
    """A namespace without Python's own entries."""
    return {key: value for key, value in namespace.items() if not key.startswith(("__", "_abc_"))}
