"""Pickling a user's objects together with their code's variables, to copy or to compare them.

An ordinary copy of a function or a class is the thing itself, with the same globals, closure and
class attributes. Here those are copied too, but only the ones that reachable code names: the rest
of a training script is none of the agent's. The pickles never leave the process, so whatever is
not copied is simply referred to.
"""

import builtins
import copy
import copyreg
import functools
import io
import logging
import pickle
import random
import sys
import threading
import types
import warnings
import weakref
from abc import ABCMeta
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Generic, Protocol

import gymnasium as gym
import numpy as np

from exactgym._support.libraries import (
    is_declared_deterministic,
    is_installed,
    is_library,
    is_of,
    is_sb3,
    is_sb3_vector,
    is_stock,
    is_stock_sb3,
    is_torch,
    namespace_of,
)

_CODE = (types.FunctionType, types.BuiltinFunctionType, types.MethodType, types.ModuleType, type)
_VALUES = (str, bytes, tuple, frozenset, np.generic, types.CellType)
_STATELESS = (
    *(types.CodeType, types.MemberDescriptorType, types.GetSetDescriptorType),
    *(logging.Logger, io.TextIOWrapper, type(threading.Lock()), type(threading.RLock())),
)
_COMPILED_MEMBERS = (types.WrapperDescriptorType, types.MethodDescriptorType)
_MOST_INSTALLED = 200
"""The functions of installed packages that are followed. They are watched, but never copied."""
_COMPILERS = ("jax.", "torch._dynamo.")
_ENTRY_POINTS = frozenset({"predict", "probabilities", "reset", "action_masks"})
_FILTERS = threading.RLock()
"""Two threads in `catch_warnings` at once can leave all warnings off for good."""
_TRAINING_RUN = ("env", "replay_buffer", "rollout_buffer", "_vec_normalize_env", "_logger")


class Pickled:
    """All that `root` can reach, as it is now.

    Args:
        swap: What to put in place of the objects with these ids.
        share: The types that are not copied, and whose state does not count.
        guard: What the copied functions find in place of each of their variables.
        names: A start for `names`, from an earlier pickle of much the same.

    Attributes:
        data: Equal for two pickles of one root, unless something in it has changed.
        is_opaque: Whether a part could not be read. It is shared with the copies.
        names: All that the reachable code names.
    """

    def __init__(
        self,
        root: Any,
        *,
        swap: Mapping[int, Any] | None = None,
        share: tuple[type, ...] = (),
        guard: Callable[[Any], Any] | None = None,
        names: frozenset[str] = _ENTRY_POINTS,
    ) -> None:
        while True:  # Code that is found names further methods, which hold further code.
            file = io.BytesIO()
            self._pickler = _Pickler(file, swap or {}, share, guard or _same, names)
            with _FILTERS, warnings.catch_warnings(action="ignore"):
                self._pickler.dump(root)
            if self._pickler.found <= names:
                break
            names |= self._pickler.found
        self.data, self.names, self.is_opaque = file.getvalue(), names, self._pickler.is_opaque

    def copy(self) -> Any:
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            return _Unpickler(self.data, self._pickler.shared).load()

    def objects(self) -> list[Any]:
        return [item for _, item in self._pickler.memo.copy().values()]

    def overlaps(self, other: "Pickled") -> bool:
        """Whether both hold an object or a variable through which one could change the other."""
        return not self._changeable().isdisjoint(other._changeable())

    def _changeable(self) -> set[Any]:
        objects = {id(it) for it in self.objects() if not isinstance(it, _CODE + _VALUES)}
        return (objects - self._pickler.shared.keys()) | self._pickler.variables


class _Shared:
    """Marks an object that is to be referred to, whatever its type."""

    def __init__(self, item: Any) -> None:
        self.item = item


class _Pickler(pickle.Pickler):
    def __init__(
        self,
        file: io.BytesIO,
        swap: Mapping[int, Any],
        share: tuple[type, ...],
        guard: Callable[[Any], Any],
        names: frozenset[str],
    ) -> None:
        super().__init__(file, protocol=5)
        self._swap, self._share, self._guard, self._names = swap, share, guard, names
        self._modules: dict[int, Any] = {}
        self.shared: dict[int, Any] = {}
        self.variables: set[tuple[int, str]] = set()
        self.found: set[str] = set()
        self.is_opaque, self._installed = False, 0

    def reducer_override(self, item: Any) -> Any:
        if item is _shared:
            return NotImplemented
        if id(item) in self._swap:
            return _same, (self._swap[id(item)],)
        if type(item) is _Shared:
            return self._refer(item.item)
        if isinstance(item, type):
            return self._class(item)
        if isinstance(item, self._share) or _is_constant(item):
            return self._refer(item)
        if (wrapped := _compiled_from(item)) is not None:
            return self._refer(item, watched=[wrapped])
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, types.ModuleType):
            return self._module(item)
        if isinstance(item, types.CellType):
            return self._cell(item)
        if isinstance(item, weakref.ref):
            return self._refer(item, watched=[item()])
        if isinstance(item, types.GeneratorType) and (frame := item.gi_frame):
            self.is_opaque = True
            named = self._named(frame.f_globals, set(_names_in(item.gi_code)), frame.f_globals)
            return self._refer(item, watched=[named, dict(frame.f_locals)])
        try:
            reduced = _reduced(item)
        except Exception:
            self.is_opaque = True
            return self._refer(item)
        return self._refer(item) if isinstance(reduced, str) else reduced

    def _refer(self, item: Any, watched: Any = None) -> Any:
        """The item itself. `watched` is pickled only so that a change in it shows."""
        self.shared[id(item)] = item
        return _shared, (id(item),), watched, None, None, _ignore

    def _named(self, holder: Mapping[str, Any], names: Any, owner: Any) -> dict[str, Any]:
        named = {name: holder[name] for name in sorted(holder.keys() & names)}
        for name, value in named.items():
            if not (isinstance(value, _CODE + self._share) or _is_constant(value)):
                self.variables.add((id(owner), name))
        return {name: self._guard(value) for name, value in named.items()}

    def _namespace(self, namespace: dict[str, Any]) -> Any:
        """What becomes the one module that all the copies of this one's functions run in."""
        made = _Call(_module_like, _Shared(namespace), _Shared(self._guard(__import__)))
        return self._modules.setdefault(id(namespace), made)

    def _module(self, module: types.ModuleType) -> Any:
        namespace = vars(module)
        if is_library(namespace):
            return self._refer(module)
        named = self._named(namespace, self._names - set(dir(types.ModuleType)), namespace)
        if is_installed(namespace):
            return self._refer(module, watched=named)
        return _same, (self._namespace(namespace),), named, None, None, _set_variables

    def _function(self, function: types.FunctionType) -> Any:
        namespace, code = function.__globals__, function.__code__
        is_published = "<locals>" not in function.__qualname__ and is_stock(function)
        if is_library(namespace) and (is_published or not function.__closure__):
            return self._refer(function)
        named, imported = {}, []
        if not is_library(namespace):
            self._installed += is_installed(namespace)
            if is_installed(namespace) and self._installed > _MOST_INSTALLED:
                self.is_opaque = True
                return self._refer(function)
            names = set(_names_in(code))
            self.found |= names
            named = self._named(namespace, names, namespace)
            imported = _imported(names, namespace.get("__package__"))
        home = self._namespace(namespace)
        if is_library(namespace) or is_installed(namespace):
            home, named, imported = _Shared(namespace), {}, [named, imported]
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES}
        state = attributes, named, imported
        return _function, (code, home, function.__closure__), state, None, None, _fill_function

    def _cell(self, cell: types.CellType) -> Any:
        contents = {}
        with suppress(ValueError):  # The variable has no value yet.
            contents = self._named({"cell_contents": cell.cell_contents}, {"cell_contents"}, cell)
        return types.CellType, (), contents, None, None, _set_attributes

    def _class(self, cls: type) -> Any:
        if is_stock(cls):
            return self._refer(cls)
        members = {name: it for name, it in vars(cls).items() if _is_member(name, it)}
        named = self._named(members, [it for it in members if self._may_be_used(cls, it)], cls)
        if not _can_be_remade(cls):
            return self._refer(cls, watched=[cls.__bases__, named])
        rest = {name: _Shared(value) for name, value in members.items() if name not in named}
        early = {name: rest.pop(name) for name in rest.keys() & {"__slots__", "__orig_bases__"}}
        arguments = cls.__name__, cls.__bases__, early
        return type(cls), arguments, rest | named, None, None, _set_attributes

    def _may_be_used(self, cls: type, name: str) -> bool:
        """Whether the user's code names this member, or Python or a base class may call it."""
        if name == "__init__":
            return not self._names.isdisjoint({name, cls.__name__})
        if name.startswith("__") and name.endswith("__"):
            return isinstance(vars(cls)[name], types.FunctionType)
        return name in self._names or any(hasattr(it, name) for it in cls.__mro__ if is_stock(it))


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        return self._shared.__getitem__  # `_shared` is the only name in these pickles.


class _Call:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> Any:
        return self._reduced


_FUNCTION_ATTRIBUTES = ("__qualname__", "__module__", "__defaults__", "__kwdefaults__", "__dict__")


def _is_constant(item: Any) -> bool:
    """Whether a call leaves nothing in it that matters later, or only in the global generators."""
    if isinstance(item, _STATELESS) or getattr(type(item), "_is_immutable", False):
        return True
    if item is random.random.__self__ or item is np.random.rand.__self__:  # type: ignore[attr-defined]
        return True
    if isinstance(item, np.dtype):  # Others are made anew, and would seem to change.
        return item.isbuiltin == 1
    module = str(type(item).__module__)  # SB3 overwrites a distribution before it reads it.
    is_overwritten = module.endswith("common.distributions") and is_stock(type(item))
    return is_overwritten or is_declared_deterministic(item) or is_stock_sb3(item)


def _compiled_from(item: Any) -> Any:
    """The function of `jax.jit` and its like, which keep only a cache beside it. Or None."""
    if isinstance(item, types.FunctionType):
        is_compiled = str(item.__globals__.get("__name__")).startswith(_COMPILERS)
    else:
        is_compiled = is_stock(type(item)) and not isinstance(item, _WRAPPING)
    if not (is_compiled and callable(item)):
        return None
    if is_of(item, "torch._dynamo", "OptimizedModule"):
        return item._orig_mod
    return getattr(item, "__dict__", {}).get("__wrapped__")


_WRAPPING = (functools.partial, types.MethodType, staticmethod)


def _reduced(item: Any) -> Any:
    """How to make the item again. It raises if that cannot be told."""
    if isinstance(item, types.MethodType):
        return types.MethodType, (item.__func__, item.__self__)
    if isinstance(item, staticmethod | classmethod):
        return type(item), (item.__func__,)
    if isinstance(item, property):
        return property, (item.fget, item.fset, item.fdel)
    if isinstance(item, types.MappingProxyType):
        return types.MappingProxyType, (dict(item),)
    if _is_view(item):  # Its copy must go on sharing memory with the copy of its base.
        offset = item.ctypes.data - item.base.ctypes.data
        return np.ndarray, (item.shape, item.dtype, item.base, offset, item.strides)
    if isinstance(item, threading.local):
        return type(item), (), dict(vars(item)), None, None, _set_variables
    if is_torch(item, "jit", "ScriptModule") or is_torch(item, "jit", "ScriptFunction"):
        make = copy.deepcopy if hasattr(item, "forward") else _same
        return make, (_Shared(item),), item.save_to_buffer(), None, None, _ignore
    if is_torch(item, "Tensor") and (reduced := _reduced_tensor(item)):
        return reduced
    if _is_its_variables(item):
        kept = _TRAINING_RUN if is_sb3(item) else ("class_attributes",)  # Of a `VecEnvWrapper`.
        fields = {name: _Shared(it) if name in kept else it for name, it in vars(item).items()}
        return object.__new__, (type(item),), fields, None, None, _set_variables
    reducer = copyreg.dispatch_table.get(type(item))
    return reducer(item) if reducer else item.__reduce_ex__(5)


def _is_view(item: Any) -> bool:
    if type(item) is not np.ndarray or type(item.base) is not np.ndarray:
        return False
    return item.size > 0 and item.base.flags.c_contiguous and not item.dtype.hasobject


def _is_its_variables(item: Any) -> bool:
    """Whether `vars` holds all of it. Its own way of pickling may leave state out."""
    if isinstance(item, gym.Env | gym.vector.VectorEnv) or is_sb3_vector(item, "VecEnv"):
        return True
    cls = type(item)
    is_plain = cls.__new__ is object.__new__ and cls.__basicsize__ == _Shared.__basicsize__
    is_plain &= not any(vars(each).get("__slots__") for each in cls.__mro__)
    return is_torch(item, "nn", "Module") or (is_plain and (is_sb3(item) or not is_stock(cls)))


def _reduced_tensor(tensor: Any) -> Any:
    """Torch's own way is slow, and refuses a tensor that has a history."""
    torch = sys.modules["torch"]
    is_dense = tensor.layout == torch.strided and not tensor.is_quantized
    if type(tensor) not in (torch.Tensor, torch.nn.Parameter) or not is_dense:
        return None
    data = tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
    kind = type(tensor), tensor.dtype, tensor.shape, tensor.device, tensor.requires_grad
    return _tensor, (data, *kind)


def _tensor(data: Any, cls: type, dtype: Any, shape: Any, device: Any, has_grad: bool) -> Any:
    torch = sys.modules["torch"]
    tensor = torch.empty(shape, dtype=dtype)
    tensor.flatten().view(torch.uint8).copy_(torch.from_numpy(data))
    tensor = tensor.to(device).requires_grad_(has_grad)
    return tensor if cls is torch.Tensor else cls(tensor, has_grad)


def _is_member(name: str, value: Any) -> bool:
    """Not one of those that Python makes along with the class."""
    is_slot = isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType)
    return not is_slot and name != "_abc_impl"


def _can_be_remade(cls: type) -> bool:
    """Not if a library takes a hand in making such classes, as for an Enum or a Flax module."""
    hooks = [each for each in cls.__mro__[1:-1] if "__init_subclass__" in vars(each)]
    is_plain = type(cls) in (type, ABCMeta, type(Protocol)) and set(hooks) <= {Generic, Protocol}
    compiled = [each for each in vars(cls).values() if isinstance(each, _COMPILED_MEMBERS)]
    is_plain &= all(each is object.__init__ for each in compiled)  # As a `Protocol` leaves it.
    return is_plain and not issubclass(cls, tuple) and not is_installed(namespace_of(cls))


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from (name for name in code.co_names if name[:2] != "__" or name == "__init__")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier() and constant[:2] != "__":
            yield constant  # It may be for `getattr`.


def _imported(names: set[str], package: str | None) -> list[Any]:
    """The user's modules that a function may import in its own body."""
    paths = (path for name in sorted(names) for path in (name, f"{package}.{name}"))
    modules = filter(None, map(sys.modules.get, paths))
    return [each for each in modules if not is_library(getattr(each, "__dict__", {}))]


def _shared(key: int) -> Any:
    """Stands for the table of the objects that are referred to."""


def _same(item: Any) -> Any:
    return item


def _ignore(item: Any, watched: Any) -> None:
    """What is only watched is not put anywhere."""


def _module_like(namespace: dict[str, Any], importer: Any) -> types.ModuleType:
    module = types.ModuleType("copy")
    vars(module).update(namespace, __builtins__=vars(builtins) | {"__import__": importer})
    return module


def _function(code: types.CodeType, home: Any, closure: Any) -> types.FunctionType:
    namespace = home if isinstance(home, dict) else vars(home)
    return types.FunctionType(code, namespace, closure=closure)


def _fill_function(function: types.FunctionType, state: Any) -> None:
    attributes, named, _ = state
    _set_attributes(function, attributes)
    function.__globals__.update(named)


def _set_attributes(item: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(item, name, value)


def _set_variables(item: Any, variables: Mapping[str, Any]) -> None:
    vars(item).update(variables)
