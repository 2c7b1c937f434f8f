"""What a kind of problem must offer, so that everything above the solvers can serve it.

A state has a whole-number part, its *mode*, and a real part x, which may be empty. In an order
book they are the level of the depth and (shares, spread). In a finite problem the mode numbers the
state, and x is the belief if something is hidden. All methods take a batch at one stage:

    modes [N] int64,    x [N, n_states] float64,    physical actions u [N, n_actions] float64.

Without a horizon the stage makes no difference. Costs are physical, and less is better.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.oracle.core.sampling.moments import Interval


class Successors(NamedTuple):
    """All that may follow a batch of decisions, with a chance above zero. `rows` ascend."""

    rows: Ints
    """The decision that each one follows."""
    chances: Floats
    modes: Ints
    states: Floats


class StartDistribution(Protocol):
    """Where episodes begin."""

    @property
    def count(self) -> float:
        """The number of outcomes, or `inf` if they cannot be listed."""

    @property
    def uniform_count(self) -> int:
        """How many uniform numbers one draw takes."""

    def outcomes(self) -> tuple[Floats, Ints, Floats]:
        """The chance, mode and x of each."""

    def from_uniforms(self, uniforms: Floats) -> tuple[Ints, Floats]:
        """The modes and x that numbers [N, uniform_count] in [0, 1) draw."""


class Process(Protocol):
    """A Markov decision process.

    Its criterion is the expected sum of discountᵗ × cost over `horizon` stages. With no horizon
    and a discount of one, it is the average cost per step.
    """

    @property
    def horizon(self) -> int | None: ...

    @property
    def discount(self) -> float: ...

    @property
    def start(self) -> StartDistribution: ...

    @property
    def n_states(self) -> int:
        """The length of x. If it is zero, equal modes are equal states, and can be merged."""

    @property
    def n_actions(self) -> int:
        """The length of u."""

    @property
    def successor_entries(self) -> int:
        """How many numbers `expand` may need for one decision."""

    @property
    def tree_size(self) -> float:
        """The most decisions in the tree of all scenarios, if equal states are not merged."""

    @property
    def cost_unit(self) -> float:
        """A cost of ordinary size, beside which an optimum of zero is told from rounding."""

    def expand(self, stage: int, modes: Ints, x: Floats, u: Floats) -> tuple[Floats, Successors]:
        """The expected cost of each allowed decision, and all that may follow it.

        Nothing follows the last stage, whose cost includes any final one.
        """

    def ended(self, modes: Ints) -> Bools:
        """Where an episode is over early. Any action there costs nothing and changes nothing."""

    def problem_under(self, gamma: float) -> Any:
        """The problem of these costs under another discount, which may be folded into its costs."""

    def weighted_starts(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Ints, Floats]:
        """At most `count` starts for a search: weights, the chance of each mode, modes and x.

        Their weighted sum of any function is unbiased for its mean.
        """


class OptimalCost(NamedTuple):
    """What a solution knows of the optimal cost from the start."""

    cost: float
    """What advantages add up from: the mean first value, or the average cost per step."""
    bounds: Interval
    less: float = 0.0
    """How far the solution's own error may put the true regret below the sum of advantages."""
    more: float = 0.0
    """And how far above."""
    note: str = ""
    """What a score must say of all that."""
    upper_is_proven: bool = True
    """If not, the upper end of `bounds` is an estimate, which can miss a rare loss."""
    rounding: float = 0.0
    """A regret this small cannot be told from zero, though the solution counts as exact."""


class SolvedProcess(Protocol):
    """A process with its optimal values, or with values near them. It checks no argument.

    The advantage of a decision is  cost + discount × E[next value] − value − gain.
    """

    @property
    def process(self) -> Process: ...

    @property
    def optimal_cost(self) -> OptimalCost: ...

    @property
    def gain(self) -> float:
        """The average cost per step if that is the criterion, and otherwise zero."""

    @property
    def error_bound(self) -> float:
        """Zero if the solution is exact, and `inf` if its values are only lower bounds."""

    def value(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """[N], in the money of this stage. Under the average criterion they are relative."""

    def action(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """[N, n_actions]"""

    def judge(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """Optimal actions, values and advantages, if there is a quicker way than `expand`."""

    @property
    def can_tighten(self) -> bool:
        """Whether the values are loose away from the solution's own paths, but can be mended."""

    def tightened(self, decisions: Sequence[tuple[Ints, Floats, Floats]]) -> Self:
        """With later values that are tight around each stage's modes, x and u."""


class BaseSolution(ABC):
    """What `solve` returns, for any kind of problem. Each kind's queries take its own states."""

    problem: Any

    @property
    @abstractmethod
    def method(self) -> str: ...

    @property
    @abstractmethod
    def exact(self) -> bool: ...

    @property
    @abstractmethod
    def bounds(self) -> Interval: ...

    @property
    def upper_is_proven(self) -> bool:
        """Whether the upper end of `bounds` is proven. If not, it is an estimate."""
        return self._solved().optimal_cost.upper_is_proven

    @property
    @abstractmethod
    def error_bound(self) -> float: ...

    @abstractmethod
    def save(self, path: Any, *, overwrite: bool = False) -> None: ...

    @abstractmethod
    def _solved(self) -> SolvedProcess: ...


def solved_process(solution: BaseSolution) -> SolvedProcess:
    """A solution as scoring reads it."""
    return solution._solved()


def is_average(process: Process) -> bool:
    """Whether the criterion is the average cost per step."""
    return process.horizon is None and process.discount == 1
