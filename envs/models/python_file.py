"""The problem that `file.py:name` names."""

import functools
import inspect
import reprlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from exactgym.errors import ExactGymError, InputError
from exactgym.oracle.finite.problem import FiniteProblem
from exactgym.oracle.lq.problem import Problem


def is_python_name(target: Any) -> bool:
    """Whether this is `file.py:name`, or such a file without the name."""
    return isinstance(target, str) and (target.endswith(".py") or ".py:" in target)


def absolute(target: str) -> str:
    """The same name, for use from any folder."""
    return "{}:{}".format(*_parts(target))


def parameters_in(target: str) -> dict[str, Any]:
    """The parameters of the function, if it is one, with their defaults or None."""
    with _blaming(target):
        found = _named(target)
    parameters = inspect.signature(found).parameters.values() if callable(found) else []
    return {it.name: None if it.default is it.empty else it.default for it in parameters}


def problem_in(target: str, parameters: Mapping[str, Any]) -> FiniteProblem | Problem:
    """Run the file. A function there is called with the `parameters`."""
    with _blaming(target):
        found = _named(target)
        if callable(found):
            try:
                inspect.signature(found).bind(**parameters)
            except TypeError as error:
                raise InputError(f"{error}; it takes {inspect.signature(found)}") from None
            found = found(**parameters)
        elif parameters:
            raise InputError(f"it is no function, so it has no parameter {min(parameters)!r}")
        if isinstance(found, Mapping):
            found = FiniteProblem.from_step(**found)
        if not isinstance(found, FiniteProblem | Problem):
            raise InputError(
                f"it gives {reprlib.repr(found)}, and must give a FiniteProblem, a Problem, or the "
                "keyword arguments of FiniteProblem.from_step"
            )
    return found


def _parts(target: str) -> tuple[Path, str]:
    file, _, name = target.rpartition(":")
    if not (file.endswith(".py") and name.isidentifier()):
        raise InputError(
            "name a problem in Python as file.py:name, with the name of an object in the file"
        )
    if not Path(file).is_file():
        raise InputError(f"the problem's file {file} does not exist")
    return Path(file).resolve(), name


def _named(target: str) -> Any:
    path, name = _parts(target)
    names = _run(path, path.read_bytes())
    if name not in names:
        raise InputError(f"the file defines nothing called {name!r}")
    return names[name]


@functools.lru_cache(maxsize=4)
def _run(path: Path, source: bytes) -> dict[str, Any]:
    """A file is run again only if it has changed."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Last, so that it hides no installed module.
    # The file's own name may be that of an imported module.
    module = sys.modules[f"_problem_{path.stem}"] = ModuleType(f"_problem_{path.stem}")
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), vars(module))
    return vars(module)


@contextmanager
def _blaming(target: str) -> Iterator[None]:
    try:
        yield
    except ExactGymError as error:
        raise type(error)(f"{target}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{target} raised {type(error).__name__}: {error}") from error
