"""Compiled kernels kept on disk.

Numba's own cache looks only at the file that defines a function, so it would keep running an old
callee or an old tolerance from another file. It also trusts what it reads, and can be moved only
by a setting that the whole process shares. Here each compiled signature is one file with a
checksum, named by a hash of all that went into it, and any trouble with it means compiling afresh.
"""

import hashlib
import pickle
import sys
import types
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, registry, serialize
from numba.extending import is_jitted

from exactgym._support.files import writing
from exactgym._support.locks import first_or_after
from exactgym._support.notices import say_once

_FORMAT = 2
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
"""Those of numba's settings that change the code it makes."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size
ADVICE = "Set NUMBA_CACHE_DIR to a folder that can be written and has room."
PORTABLE_CPU = "generic"
"""With this as NUMBA_CPU_NAME, numba makes code for every processor of the same architecture."""


@dataclass
class Tally:
    """The files that this process has found and written, and the last failure to write one."""

    found: set[Path] = field(default_factory=set)
    written: set[Path] = field(default_factory=set)
    failure: Exception | None = None
    takes_portable: bool = True
    """Whether portable code will do, where this processor has none of its own."""


tally = Tally()


def kernel_folder() -> Path:
    """Where kernels are kept: under $NUMBA_CACHE_DIR, or in the user's cache folder."""
    chosen = numba.config.CACHE_DIR
    root = Path(chosen, "exactgym") if chosen else platformdirs.user_cache_path("exactgym")
    return root / "kernels"


def processor() -> str:
    """The one that this process compiles for, as LLVM names it."""
    return str(registry.cpu_target.target_context.codegen().magic_tuple()[1])


class KernelCache(caching.NullCache):
    """What numba asks before it compiles a signature of one kernel, and tells afterwards.

    Attributes:
        compiling: Holds the lock on a missing entry. Whoever calls numba's `compile` closes it.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled, self.compiling = compiled, ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            target = context.codegen().magic_tuple()
            path = self._path(signature, target)
            result = _read(path, context)
            if result is None and tally.takes_portable:
                result = _read(self._path(signature, (target[0], PORTABLE_CPU, "")), context)
            if result is None:
                self.compiling.enter_context(first_or_after(path))
                result = _read(path, context)
            if result is not None:
                return result
        say_once("exactgym is compiling its inner loops; later runs will find them in the cache.")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if result.library.has_dynamic_globals:  # It holds addresses in this process.
                return
            path = self._path(signature, result.codegen.magic_tuple())
            payload = serialize.dumps(result._reduce())
            with writing(path, overwrite=True) as file:
                file.write(_checksum(path, payload) + payload)
            tally.written.add(path)
        except Exception as failure:
            tally.failure = failure
            say_once(
                "exactgym cannot write its cache of compiled code, so the next run will compile "
                f"again. {ADVICE}"
            )

    def _path(self, signature: Any, target: tuple[str, str, str]) -> Path:
        """The `target` is the platform, the processor and its features."""
        key = [
            (_FORMAT, sys.version, numba.__version__, np.__version__, target),
            [getattr(numba.config, name, None) for name in _SETTINGS],
            [_layout(argument) for argument in signature],
            list(_ingredients(self._compiled, (), set())),
        ]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return kernel_folder() / f"{self._compiled.__name__}-{digest}.nbc"


def _read(path: Path, context: Any) -> Any:
    with suppress(Exception):
        stored = path.read_bytes()
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum == _checksum(path, payload):  # Damaged machine code may run, and be wrong.
            result = compiler.CompileResult._rebuild(context, *pickle.loads(payload))
            tally.found.add(path)
            return result
    return None


def _layout(argument: Any) -> Any:
    """A numba type, with the names of its fields, which its own name leaves out."""
    members = [_layout(member) for member in getattr(argument, "types", ())]
    return str(argument), getattr(argument, "fields", None), members


def _ingredients(item: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """The code and constants that numba takes from `item`, in a function that uses `names`."""
    if isinstance(item, int | float | complex | str | bytes | np.generic | np.dtype | None):
        yield item
    elif isinstance(item, np.ndarray):
        yield item.dtype, item.shape, item.tobytes()
    elif isinstance(item, tuple):
        yield len(item), getattr(item, "_fields", None)
        for member in item:
            yield from _ingredients(member, names, seen)
    elif isinstance(item, types.CodeType):
        yield item.co_code, item.co_names, item.co_varnames
        yield from _ingredients(item.co_consts, names, seen)
    elif isinstance(item, types.ModuleType):
        yield item.__name__
        if item.__name__ != "numpy" and (item, names) not in seen:
            seen.add((item, names))
            yield from _ingredients(tuple(map(vars(item).get, names)), names, seen)
    elif is_jitted(item):
        function = item.py_func
        yield function.__module__, function.__qualname__, sorted(item.targetoptions.items())
        if function not in seen:
            seen.add(function)
            names = tuple(_names(function.__code__))
            cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
            used = tuple(map(function.__globals__.get, names))
            parts = (function.__code__, function.__defaults__, cells, used)
            yield from _ingredients(parts, names, seen)
    else:
        yield getattr(item, "__name__", None), getattr(item, "_fields", None)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()
