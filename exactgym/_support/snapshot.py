"""A hash of everything that some objects hold, by which to see whether a call changed any of it."""

import functools
import hashlib
import io
import logging
import pickle
import random
import sys
import threading
import types
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from exactgym._support.libraries import (
    is_declared_deterministic,
    is_library,
    is_sb3,
    is_sb3_vector,
    is_torch,
)

Code: TypeAlias = tuple[types.CodeType, dict[str, Any]]
"""A function's code, and the globals that it runs in."""

_INERT = (logging.Logger, io.TextIOWrapper)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def snapshot(root: Any, codes: Iterable[Code]) -> bytes | None:
    """A hash of what `root` holds and of what `codes` name, or `None` if a part cannot be read.

    Attributes, closures and defaults are followed everywhere. Of globals, modules and classes, only
    the names that the codes use are read: the rest of a training script is none of the agent's.
    """
    reader = _Reader(codes)
    return reader.digest.digest() if reader.read(root) else None


def reachable(root: Any) -> list[Any]:
    """The objects that `root` could come upon, whichever of the functions it names are run."""
    return list(_explored(root)[0].visited.values())


def names_used(root: Any) -> set[str]:
    """The attributes and globals that the user's code in `root` names."""
    return {name for code, _ in _explored(root)[1] for name in _names(code)}


def reaches(function: Any, target: Any) -> bool:
    return any(item is target for item in reachable(function))


def remembers(root: Any, exercise: Callable[[], Any]) -> bool:
    """Whether `exercise` may change anything in `root` but its random generators.

    It is run only if `root` has code of the user's.
    """
    codes = _explored(root)[1]
    if not codes:
        return False
    before, after = (_Reader(codes, ignored=_GENERATORS) for _ in range(2))
    if not before.read(root):
        return True
    exercise()
    return not after.read(root) or after.digest.digest() != before.digest.digest()


def _explored(root: Any) -> tuple["_Reader", list[Code]]:
    """A reader that has been wherever `root` leads, and the user's code that it found."""
    codes: dict[int, Code] = {}
    while True:
        reader, known = _Reader(codes.values()), len(codes)
        reader.read(root)
        for item in reader.visited.values():
            if isinstance(item, types.FunctionType) and not is_library(item.__globals__):
                codes[id(item.__code__)] = item.__code__, item.__globals__
        if len(codes) == known:
            return reader, list(codes.values())


class _Reader(pickle.Pickler):
    """Walks over objects as pickle does, but into code too. Its output is hashed, never loaded."""

    def __init__(self, codes: Iterable[Code], ignored: tuple[type, ...] = ()) -> None:
        self._ignored = (*_INERT, *ignored)
        self.digest = hashlib.sha256()
        self.visited: dict[int, Any] = {}
        self._names = {"__call__"}
        self._globals: list[Any] = []
        for code, namespace in codes:
            names = sorted(set(_names(code)))
            self._names.update(names, [code.co_name])
            self._globals += [namespace.get(name) for name in names]
            self._globals += _imported(names, namespace.get("__package__"))
        super().__init__(types.SimpleNamespace(write=self.digest.update), protocol=5)

    def read(self, root: Any) -> bool:
        """Walk from `root`, and say whether everything could be read."""
        try:
            with warnings.catch_warnings(action="ignore"):
                self.dump([root, self._globals])
        except Exception:
            return False
        return True

    def reducer_override(self, item: Any) -> Any:
        self.visited[id(item)] = item
        contents = None if item is tuple else self._contents(item)
        # As the "state" of an empty tuple the contents come after the memo, so cycles end.
        return NotImplemented if contents is None else (tuple, (), contents)

    def _contents(self, item: Any) -> list[Any] | None:
        """What an object holds, or `None` to leave it to pickle."""
        if isinstance(item, type):
            own = not is_library(getattr(sys.modules.get(item.__module__), "__dict__", {}))
            return [id(item), item.__bases__, self._named(item)] if own else [id(item)]
        if isinstance(item, types.ModuleType):
            return [] if is_library(vars(item)) else [self._named(item)]
        if isinstance(item, self._ignored) or getattr(type(item), "_is_immutable", False):
            return []
        if is_declared_deterministic(item):
            return []
        if is_sb3(item):  # It holds a whole training run, of which only a user's parts can act up.
            network = getattr(item, "policy", item)
            parts = [part for part in network.modules() if not _is_stock(part)]
            return [type(item), self._named(item), parts]
        if type(item).__module__ == "stable_baselines3.common.distributions":
            return []  # Each call overwrites it before reading it.
        if is_sb3_vector(item, "VecNormalize"):  # Pickle fails on one that has no environment.
            return [vars(item).get("obs_rms")]
        return _torch_contents(item) or _python_contents(item)

    def _named(self, item: Any) -> dict[str, Any]:
        return {name: value for name, value in vars(item).items() if name in self._names}


def _python_contents(item: Any) -> list[Any] | None:
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, types.FunctionType) and not is_library(item.__globals__):
        defaults = [item.__defaults__, item.__kwdefaults__]
        return [id(item.__code__), defaults, vars(item), _closure(item)]
    if _only_wraps(item):
        return [item.__wrapped__]
    if isinstance(item, types.FunctionType):
        return [id(item.__code__), _closure(item)]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, weakref.ref):
        return [item()]
    if isinstance(item, types.MappingProxyType):
        return [dict(item)]
    if isinstance(item, threading.local):
        return [vars(item)]
    # A descriptor's values are in the instances.
    is_descriptor = hasattr(type(item), "__get__") and not callable(item)
    return [] if is_descriptor and _is_stock(item) else None


def _torch_contents(item: Any) -> list[Any] | None:
    """Pickle refuses scripted and parametrised modules, and is slow with tensors."""
    torch: Any = sys.modules.get("torch")
    if is_torch(item, "Tensor") and item.layout == torch.strided and not item.is_quantized:
        return [item.shape, item.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()]
    if is_torch(item, "jit", "ScriptModule") or is_torch(item, "jit", "ScriptFunction"):
        return [item.save_to_buffer()]
    if is_torch(item, "nn", "Module"):
        return [type(item), vars(item)]
    return None


def _only_wraps(item: Any) -> bool:
    """Whether this is `jax.jit` or its like, which keep only a cache beside their function."""
    if isinstance(item, types.FunctionType) and item.__globals__.get("__name__") == "functools":
        return False
    wraps = callable(item) and "__wrapped__" in getattr(item, "__dict__", ())
    return wraps and _is_stock(item) and not isinstance(item, functools.partial)


def _is_stock(item: Any) -> bool:
    return is_library(getattr(sys.modules.get(type(item).__module__), "__dict__", {}))


def _closure(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            values.append(cell.cell_contents)
    return values


def _imported(names: list[str], package: str | None) -> list[Any]:
    """The modules that a function may import in its own body."""
    modules = (sys.modules.get(each) for name in names for each in (name, f"{package}.{name}"))
    return [each for each in modules if each and not is_library(getattr(each, "__dict__", {}))]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from (name for name in code.co_names if not name.startswith("__"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
        elif isinstance(constant, str) and constant.isidentifier() and constant[:2] != "__":
            yield constant  # It may be for `getattr`.
