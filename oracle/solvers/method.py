"""What a solution method declares about itself, and what a solve asks of it."""

from collections.abc import Callable
from dataclasses import dataclass

from exactgym.oracle.problem import Problem
from exactgym.oracle.solvers.backend import Backend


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
    has_fallback: Callable[[], bool] = lambda: False
    """Asks whether another method stands ready, so that a long attempt is not worth making."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to solve problems. Its functions get the problem in the solvers' units."""

    name: str
    """What users call it. Methods that give the same kind of answer share a name."""
    applies: Callable[[Problem, Limits], bool]
    """A quick test. `solve` may still decline or refuse."""
    cost: Callable[[Problem], float]
    """Rough seconds to solve the problem and score an agent on it. Only their order matters."""
    solve: Callable[[Problem, Options], Backend | None]
    """None declines the problem. `TooLargeError` and `UnsolvableError` refuse it, and say why."""
    backends: tuple[type[Backend], ...]
    is_exact: bool
    """Whether its answers are exact, unless a tolerance gives them an `error_bound`."""
    is_lookup: bool
    """Whether a query looks its answer up. If not, each state costs a solve."""
