"""What a solver hands to `Solution`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exactgym._support.arrays import Floats, Ints, with_constant
from exactgym.oracle.lq.problem import Problem


@dataclass(frozen=True, eq=False)
class Region:
    """One polyhedron of states, on which the policy is linear and the value quadratic.

    With y = (x, 1), the region is `inequalities @ y <= 0`, the optimal action `policy @ y`
    and the optimal value `y @ value @ y`.

    Attributes:
        inequalities: An array of shape [rows, states + 1].
        policy: An array of shape [actions, states + 1].
        value: An array of shape [states + 1, states + 1].

    Example:
        >>> regions = exactgym.solve("LOB-v0").regions(stage=0, mode=2)
        >>> region = next(each for each in regions if each.contains([10_000, 0.1]))
        >>> (region.policy @ [10_000, 0.1, 1]).round()
        array([983.])
    """

    inequalities: Floats
    policy: Floats
    value: Floats

    def contains(self, x: ArrayLike) -> NDArray[np.bool_]:
        """Whether one state, or each of a batch, meets the inequalities. There is no tolerance."""
        y = with_constant(np.asarray(x, dtype=np.float64))
        return np.all(y @ self.inequalities.T <= 0, axis=-1)


class Backend(Protocol):
    """A solved problem, in the units of `units.py`.

    `Solution` has checked the arguments: `modes` is int64 [N] and `x` finite float64 [N, states],
    both contiguous and writable. A state is feasible if it is within `tolerances.FEASIBILITY`.
    """

    kind: ClassVar[str]
    """The name under which it is stored."""

    @property
    def error_bound(self) -> float:
        """A bound on the error of any value or action value. Zero if the solution is exact."""

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The optimal values [N]; infinite where the state is infeasible."""

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The optimal actions [N, actions]; NaN where the state is infeasible."""

    def regions(self, stage: int, mode: int) -> list[Region]:
        """The partition of the feasible states, or `NotApplicableError` if there is none."""

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Everything, apart from the problem, that `from_arrays` needs. Numbers only."""

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The inverse of `to_arrays`.

        Raises `ValueError` or `KeyError` for arrays that would lead a kernel out of bounds.
        """


class AdvantageLookup(Protocol):
    """A quick way to judge decisions, in the problem's own units. It checks nothing."""

    def __call__(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The optimal actions and values at feasible states, and the advantages of feasible `u`."""


class Bracket(NamedTuple):
    """What a method that is not exact knows of the optimal cost from the start."""

    lower: float = -np.inf
    """Proven."""
    upper: float = np.inf
    """A bound, or else an estimate from above of the expected cost of the solution's policy."""
    is_proven: bool = False
    """Whether `upper` takes in every scenario, and not a sample."""


class Bracketing(Backend, Protocol):
    """A backend whose values are lower bounds, and whose actions are good but not optimal."""

    @property
    def bracket(self) -> Bracket: ...

    @property
    def history(self) -> Floats:
        """[measurement, (paths so far, lower bound, estimated upper bound)]"""

    def meets(self, tolerance: float | None) -> bool:
        """Whether the bracket is as narrow as this tolerance asks."""

    def refined(self, decisions: Sequence[tuple[Ints, Floats, Floats]]) -> Self:
        """With later values that are tight around these modes, states and actions of each stage.

        The first stage's values stay as they are, and the bracket holds for the old policy only.
        """
