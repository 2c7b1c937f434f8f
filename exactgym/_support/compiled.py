"""The decorators that compile hot loops with numba.

A kernel that Python calls is kept on disk (`kernel_cache`), together with all that it calls. That
builds on private parts of numba, which is why its version has an upper limit.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import cpu, registry, targetconfig
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types.misc import unliteral
from numba.extending import is_jitted

from exactgym._support.clock import clock
from exactgym._support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "forceinline": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first call.

    If both an `innermost` kernel and another call it, it is compiled twice.
    Return no tuple of arrays to Python: Ctrl-C would then arrive as a `SystemError`.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """A `kernel` that costs no call, for the innermost few lines of a loop."""
    return _compile(function, forceinline=True)


def pasted(function: Function) -> Function:
    """An `inlined` kernel that may return views to an `innermost` one. It is slower to compile."""
    return _compile(function, inline="always")


def innermost(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    if hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt"):
        return _compile(function, _nrt=False)
    return _compile(function)


def specialised(function: Function, *arguments: Any) -> Function:
    """A kernel's code for the types of these arguments, which are most of a small call's cost.

    It checks nothing, so it must only ever get arrays of the same dtypes, ranks and layouts.
    """
    if not is_jitted(function):
        return function
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, _Kernel(function, targetoptions=_OPTIONS | options))


class _Kernel(registry.CPUDispatcher):
    """What `numba.njit` would give, with a cache of ours, and a `_Callee` in compiled callers."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cache = KernelCache(self)
        self._callees: dict[bool, _Callee] = {}

    @property
    def _numba_type_(self) -> Any:
        if (caller := targetconfig.ConfigStack.top_or_none()) is None:
            return super()._numba_type_
        # A kernel counts references if its caller does, so it may need compiling both ways.
        counts = self.targetoptions.get("_nrt", caller.nrt)
        if counts not in self._callees:
            options = self.targetoptions | {"_nrt": counts, "no_cpython_wrapper": True}
            self._callees[counts] = _Callee(self.py_func, targetoptions=options)
        return self._callees[counts]._numba_type_

    def compile(self, signature: Any) -> Any:
        with clock.stopped(), global_compiler_lock, self._cache.compiling:
            return super().compile(signature)


class _Callee(registry.CPUDispatcher):
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Otherwise each constant that is passed, and each counter's first value, makes a copy.
        kws = {name: unliteral(argument) for name, argument in dict(kws).items()}
        return super().get_call_template(tuple(map(unliteral, args)), kws)
