"""Problems as JSON or TOML files, with their equations as text. See `docs/formats.md`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from exactgym._support.files import PathLike, refuse_existing, writing
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file.node import Node, quoted
from exactgym.oracle.lq.problem.file.reader import problem_from_document
from exactgym.oracle.lq.problem.file.syntax import SUFFIXES, dump_document, load_document, suffix_of
from exactgym.oracle.lq.problem.file.writer import document_from_problem

__all__ = ["SUFFIXES", "parameters_in", "read_problem", "write_problem"]


def read_problem(path: PathLike, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a `.toml` or `.json` file. Nothing in the file is executed.

    Args:
        path: The file.
        parameters: Values to use in place of those in the file's `parameters` table.

    Raises:
        InputError: The file is missing or malformed. The message gives the place in it.
        TooLargeError: The file, or the problem in it, passes a limit on size.

    Example:
        >>> problem = exactgym.read_problem("examples/battery.toml")
        >>> problem.n_stages, problem.state_names
        (12, ('charge',))
    """
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must map names to values, not {quoted(parameters)}")
    with _document(path) as document:
        return problem_from_document(document, parameters or {})


def parameters_in(path: PathLike) -> dict[str, Any]:
    """The `parameters` table of a problem file, as it is written."""
    with _document(path) as document:
        entries = Node(document).table().get("parameters", Node({})).table()
        return {name: node.value for name, node in entries.items()}


def write_problem(problem: Problem, path: PathLike, overwrite: bool = False) -> None:
    """Write a `.toml` or `.json` file from which `read_problem` gets every number back exactly.

    Rows of zeros and branches of probability zero are left out, and runs of equal stages become one
    block. A final cost is part of the last stage's, the discount is in the costs, and noise is in
    the outcomes and the start. The file has version 2 only if it has maxima or a start with shifts.

    Example:
        >>> problem = exactgym.read_problem("examples/battery.toml")
        >>> exactgym.write_problem(problem, "battery.json")
        >>> exactgym.read_problem("battery.json") == problem
        True
    """
    if not isinstance(problem, Problem):
        raise InputError(f"only a Problem can be written, not {type(problem).__name__}")
    suffix = suffix_of(path)
    if not overwrite:
        refuse_existing(path)
    content = dump_document(document_from_problem(problem), suffix)
    with writing(path, overwrite=overwrite) as file:
        file.write(content)


@contextmanager
def _document(path: PathLike) -> Iterator[Any]:
    """What the file holds. Any complaint in the block begins with the file's name."""
    suffix = suffix_of(path)
    try:
        yield load_document(path, suffix)
    except RecursionError:
        raise InputError(f"{os.fspath(path)}: its definitions are nested too deeply") from None
    except (InputError, TooLargeError) as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"{os.fspath(path)}: {error}") from None
