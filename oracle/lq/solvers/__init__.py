"""The solution methods, one to a folder, and the choice among them."""

import math
from dataclasses import replace
from functools import cache, partial

from exactgym.errors import InputError, TooLargeError, UnsolvableError
from exactgym.oracle.lq.effort import Attempt, check_time, seconds_left
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers import cuts, polyhedral, sorted_partition, tree
from exactgym.oracle.lq.solvers.backend import Backend
from exactgym.oracle.lq.solvers.method import Limits, Method, Options

METHODS = (sorted_partition.METHOD, polyhedral.METHOD, tree.METHOD, cuts.METHOD)

AUTO = "auto"
NAMES = (AUTO, *dict.fromkeys(method.name for method in METHODS))
BACKENDS = {backend.kind: backend for method in METHODS for backend in method.backends}
_PARTITION_TRIAL, _TREE_TRIAL = 1.5e9, 4e9
"""The work that a partition may try out, and that a tree may take to read its `bounds`."""


def method_of(backend: Backend) -> Method:
    """The method that made this backend."""
    return next(method for method in METHODS if isinstance(backend, method.backends))


def solve_by(name: str, problem: Problem, options: Options) -> Backend:
    """Try the methods of this name, or all of them: the exact ones first, from the cheapest on.

    A partition whose growth shows that the next method would be quicker is put off, and so is a
    tree whose `bounds` would take over a few seconds. They get their turn if the others refuse. An
    exact method gives up at the time limit, or at half of it if another method is left.
    """
    waiting = [method for method in METHODS if name in (AUTO, method.name)]
    waiting = [method for method in waiting if method.is_exact or options.tolerance != 0]
    if not waiting:
        raise InputError(
            f'method="{name}" gives bounds, and tolerance=0 insists on an exact solution; '
            "give a tolerance above zero, or another method"
        )
    waiting.sort(key=lambda method: (not method.is_exact, method.cost(problem)))
    refusals: dict[Method, TooLargeError | UnsolvableError] = {}
    put_off: set[Method] = set()
    while waiting:
        check_time("solving", problem.n_stages)
        method = waiting.pop(0)
        if refusals and not method.is_exact and not method.applies(problem, options.limits):
            continue
        # A refusal speaks for all the methods of one name: they would build the same answer.
        others = [other for other in waiting if other.name != method.name]
        # A partition is never quicker than a tree that was tried before it.
        rivals = [
            it for it in others if it not in put_off and (method.is_lookup or not it.is_exact)
        ]
        patience = cache(partial(_cost_of_first, rivals, problem, options.limits))
        trial = _PARTITION_TRIAL if method.is_lookup else _TREE_TRIAL
        attempt = Attempt(patience, seconds_left(), trial)
        try:
            if backend := _try(method, problem, replace(options, seconds=attempt.seconds), attempt):
                return backend
        except (TooLargeError, UnsolvableError) as refusal:
            refusals[method], waiting = refusal, others
            if attempt.is_impatient and not options.only_sizes:
                put_off.add(method)
                waiting.append(method)  # In case the quicker methods refuse.
    raise _most_telling(refusals, problem, options.limits) from None


def _try(method: Method, problem: Problem, options: Options, attempt: Attempt) -> Backend | None:
    if not method.is_exact:
        return method.solve(problem, options)
    with attempt.running():
        if backend := method.solve(problem, options):
            is_hurried = (
                not method.is_lookup and min(attempt.seconds, attempt.patience()) < math.inf
            )
            options.check(backend, is_hurried)
    return backend


def _cost_of_first(methods: list[Method], problem: Problem, limits: Limits) -> float:
    costs = (method.cost(problem) for method in methods if method.applies(problem, limits))
    return next(costs, math.inf)


def _most_telling(
    refusals: dict[Method, TooLargeError | UnsolvableError], problem: Problem, limits: Limits
) -> TooLargeError | UnsolvableError:
    """The refusal that tells most, with the methods that are left to try."""
    first, last = min(refusals, key=METHODS.index), max(refusals, key=METHODS.index)
    if not isinstance(refusals[first], TooLargeError):
        return refusals[first]
    if not last.is_exact:
        return refusals[last]
    left = [method for method in METHODS if not method.is_lookup and method.name != first.name]
    advice = [
        f'method="{method.name}"' + ("" if method.is_exact else ", which gives bounds")
        for method in left
        if method not in refusals and (method.is_exact or method.applies(problem, limits))
    ]
    ending = f" Or try {' or '.join(advice)}." if advice else ""
    return TooLargeError(f"{refusals[first]}{ending}")
