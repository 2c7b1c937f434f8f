"""The global random generators of Python, NumPy and torch: lent to an agent, and given back."""

import functools
import importlib.util
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

import numpy as np

from exactgym._support.arrays import as_integer

_lock = threading.Lock()
_borrowers: list[int] = []
"""The thread of each open `seeded` block."""
_undo: list[Callable[[], Any]] = []


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for a block, and put them back after it.

    Threads share the generators. A block that opens beside another thread's leaves them alone,
    and the last block to close puts them back.
    """
    seed, thread = as_integer(seed, "seed", 0), threading.get_ident()
    mark = len(_undo)
    try:
        with _lock:
            _borrowers.append(thread)
            if set(_borrowers) == {thread}:
                _seed(seed)
        yield
    finally:
        with _lock:
            _borrowers.remove(thread)
            while set(_borrowers) <= {thread} and len(_undo) > (mark if _borrowers else 0):
                _undo.pop()()


def generator_states() -> list[Any]:
    """The states of the global generators, as a value that changes with every draw."""
    numpy = np.random.get_state(legacy=False)  # noqa: NPY002
    numpy["state"] = [np.asarray(part).tolist() for part in numpy["state"].values()]
    torch = [each.get_state().numpy().tobytes() for each in _torch_generators()]
    return [random.getstate(), numpy, torch, _numba_states()]


def _numba_states() -> list[Any]:
    """Compiled code draws from generators of numba's own, for which it has no public reader."""
    numba: Any = sys.modules.get("numba._helperlib")
    try:
        pointers = numba.rnd_get_np_state_ptr(), numba.rnd_get_py_state_ptr()
        return [numba.rnd_get_state(pointer) for pointer in pointers]
    except AttributeError:
        return []


def _seed(seed: int) -> None:
    _undo.append(functools.partial(random.setstate, random.getstate()))
    _undo.append(functools.partial(np.random.set_state, np.random.get_state(legacy=False)))  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed if seed < 2**32 else np.random.SeedSequence(seed).generate_state(4))  # noqa: NPY002
    if "torch" in sys.modules:
        _seed_torch(seed)
    else:
        finder = _SeedsTorchOnImport(seed)
        sys.meta_path.insert(0, finder)
        _undo.append(functools.partial(sys.meta_path.remove, finder))


def _seed_torch(seed: int) -> None:
    for generator in _torch_generators():
        _undo.append(functools.partial(generator.set_state, generator.get_state()))
        generator.manual_seed(seed % 2**64)


def _torch_generators() -> list[Any]:
    """Those of the processor and of the CUDA devices in use. No device is woken for this."""
    torch = sys.modules.get("torch")
    if torch is None or not hasattr(torch, "cuda"):
        return []
    return [torch.default_generator, *torch.cuda.default_generators]


class _SeedsTorchOnImport:
    """An agent's module may import torch and draw its weights in the next line.

    Importing torch beforehand would cost every other agent seconds.
    """

    def __init__(self, seed: int) -> None:
        self._seed, self._searching = seed, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "torch" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            spec.loader.exec_module = functools.partial(self._run, spec.loader.exec_module)
        return spec

    def _run(self, execute: Callable[[Any], None], module: Any) -> None:
        execute(module)
        if module.__name__ == "torch" and self in sys.meta_path:
            _seed_torch(self._seed)
