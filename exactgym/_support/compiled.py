"""The decorator that compiles hot loops with numba and caches them on disk.

Numba's own cache looks only at the file that defines a function, so it would keep running an old
callee or an old tolerance from another file. Here each module's cache folder is named by a hash of
its source, of the constants it has imported and of the kernels it has imported.
"""

import functools
import hashlib
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call. Import constants and other kernels by name, not through a module.

    Return no tuple of arrays to Python: Ctrl-C would then arrive as a `SystemError`.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """A `kernel` that is pasted into its callers, for the innermost few lines of a loop."""
    return _compile(function, inline="always")


def innermost(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: Any) -> Function:
    jit = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)
    chosen = numba.config.CACHE_DIR
    root = Path(chosen) if chosen else platformdirs.user_cache_path("exactgym") / "kernels"
    numba.config.CACHE_DIR = str(root / _fingerprint(function.__module__))
    try:
        return cast(Function, jit(cache=True)(function))
    except RuntimeError:  # No folder can be written, so every process compiles for itself.
        return cast(Function, jit()(function))
    finally:
        numba.config.CACHE_DIR = chosen


@functools.cache
def _fingerprint(module_name: str) -> str:
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for name, value in sorted(vars(module).items()):
        if isinstance(value, int | float):
            digest.update(f"{name}={value!r}".encode())
        elif is_jitted(value) and value.__module__ != module_name:
            digest.update(_fingerprint(value.__module__).encode())
    return digest.hexdigest()[:16]


class _CompileNotice(event.Listener):
    """Says once, on a cold start, why nothing seems to happen."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("exactgym."):
            self.said = True
            logging.getLogger("exactgym").warning(
                "exactgym is compiling its inner loops; later runs will find them in the cache."
            )

    def on_end(self, ended: Any) -> None:
        """Numba requires this method; the end needs no notice."""


event.register("numba:compile", _CompileNotice())
