"""What a solution method declares about itself, and what a solve asks of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.units import Units
from exactgym.oracle.lq.solvers.backend import AdvantageLookup, Backend


@dataclass(frozen=True)
class Limits:
    """What one solve may use."""

    max_regions: int = 1_000_000
    """In the partition of any one stage and mode."""
    max_memory: int = 2 * 10**9
    """Bytes, for the solution and the solver's working arrays."""


@dataclass(frozen=True)
class Options:
    """What a solve is asked for."""

    limits: Limits
    tolerance: float | None
    """None leaves it to the method, and zero insists on an exact answer."""
    seconds: float = math.inf
    seed: int = 0
    earlier: Callable[[], Backend | None] = lambda: None
    """Gives what a method that is not exact may go on from."""
    keep: Callable[[Backend], None] = lambda backend: None
    """Takes what such a method has so far, if it is interrupted."""
    check: Callable[[Backend, bool], None] = lambda backend, is_hurried: None
    """May refuse an exact method's answer. It is told whether slow queries are a reason to."""
    only_sizes: bool = False
    """Whether only the sizes of the actions count. Frozen action ranges rest on those, so the
    methods are then tried just once, and take no special care of steep penalties."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to solve problems. Its functions get the problem in the solvers' units."""

    name: str
    """What users call it. Methods that give the same kind of answer share a name."""
    applies: Callable[[Problem, Limits], bool]
    """A quick test. `solve` may still decline or refuse."""
    cost: Callable[[Problem], float]
    """Rough seconds to solve the problem and score an agent on it."""
    solve: Callable[[Problem, Options], Backend | None]
    """None declines the problem. `TooLargeError` and `UnsolvableError` refuse it, and say why."""
    backends: tuple[type[Backend], ...]
    is_exact: bool
    """Whether its answers are exact, unless a tolerance gives them an `error_bound`. If not, its
    backends are `Bracketing`."""
    is_lookup: bool
    """Whether a query looks its answer up. If not, each state costs a solve."""
    advantage_lookup: Callable[[Any, Problem, Units], AdvantageLookup | None] = lambda *solved: None
    """From one of its backends and the problem in its own units, if it has a quicker way to judge
    decisions than by the values of all their successors."""
