"""The solution methods, one to a folder, and the choice among them."""

from dataclasses import replace
from functools import partial

from exactgym.errors import TooLargeError, UnsolvableError
from exactgym.oracle.problem import Problem
from exactgym.oracle.solvers import polyhedral, sorted_partition, tree
from exactgym.oracle.solvers.backend import Backend
from exactgym.oracle.solvers.method import Method, Options

METHODS = (sorted_partition.METHOD, polyhedral.METHOD, tree.METHOD)

AUTO = "auto"
NAMES = (AUTO, *dict.fromkeys(method.name for method in METHODS))
BACKENDS = {backend.kind: backend for method in METHODS for backend in method.backends}


def method_of(backend: Backend) -> Method:
    """The method that made this backend."""
    return next(method for method in METHODS if isinstance(backend, method.backends))


def solve_by(name: str, problem: Problem, options: Options) -> Backend:
    """Try the methods of this name, or all of them, from the cheapest on."""
    waiting = [method for method in METHODS if name in (AUTO, method.name)]
    waiting.sort(key=lambda method: method.cost(problem))
    refusals: dict[Method, TooLargeError | UnsolvableError] = {}
    while waiting:
        method = waiting.pop(0)
        # A refusal speaks for all the methods of one name: they would build the same answer.
        others = [other for other in waiting if other.name != method.name]
        ready = (other.applies(problem, options.limits) for other in others)
        try:
            if backend := method.solve(problem, replace(options, has_fallback=partial(any, ready))):
                return backend
        except (TooLargeError, UnsolvableError) as refusal:
            refusals[method], waiting = refusal, others
    first = min(refusals, key=METHODS.index)
    if name != AUTO and first.is_lookup and isinstance(refusals[first], TooLargeError):
        raise TooLargeError(f'{refusals[first]} Or try method="{tree.METHOD.name}".') from None
    raise refusals[first]
