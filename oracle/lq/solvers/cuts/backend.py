"""A solve's cuts and bounds, and the queries that they answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats, Ints
from exactgym._support.notices import say_once
from exactgym.errors import NotApplicableError, UnsolvableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.backend import Bracket, Region
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import backward, forward
from exactgym.oracle.lq.solvers.cuts.storage import model_from_arrays, model_to_arrays
from exactgym.oracle.lq.solvers.cuts.tables import INFEASIBLE, SOLVED
from exactgym.oracle.lq.tolerances import CUT_FLOOR

DEFAULT_TOLERANCE = 1e-4
_REFINEMENTS = 3
_OLD_LEVEL, _OLD_DOUBT = 1e-9, 1e-6
"""The share of the steepest slope that version 1 overlooked, and the relative error that counts."""


@dataclass(frozen=True, eq=False)
class CutBackend:
    """The state of a solve after some passes. Its model gets no more cuts."""

    kind: ClassVar[str] = "cuts"
    error_bound: ClassVar[float] = np.inf

    model: CutModel
    bracket: Bracket = field(default_factory=Bracket)
    passes: int = 0
    paths: int = 0
    history: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    version: int = 2
    """Of the way in which the cuts were made."""

    def meets(self, tolerance: float | None) -> bool:
        return self.shortfall(tolerance) <= 1

    def shortfall(self, tolerance: float | None) -> float:
        """The bracket's width, as a multiple of what the tolerance allows."""
        lower, upper, _ = self.bracket
        return 0.0 if lower == upper else (upper - lower) / self.allowed(tolerance)

    def allowed(self, tolerance: float | None) -> float:
        """The width that meets the tolerance."""
        lower, upper, _ = self.bracket
        size = min(abs(lower), abs(upper)) if 0 < lower * upper < np.inf else 0.0
        floor = CUT_FLOOR * (self.model.problem.n_stages * self.model.fineness + size)
        return max((tolerance or DEFAULT_TOLERANCE) * size, floor)

    def values(self, stage: int, modes: Ints, x: Floats) -> Floats:
        solved = self.model.solve_crowd(stage, modes, x)
        values = np.where(self.model.has_cuts[stage, modes], solved.values, -np.inf)
        values += self.model.quadratic_part(stage, modes, x)
        return np.where(solved.status == INFEASIBLE, np.inf, values)

    def actions(self, stage: int, modes: Ints, x: Floats) -> Floats:
        actions, status = self.model.decide(stage, modes, x)
        if (unsolved := (status != SOLVED) & (status != INFEASIBLE)).any():
            raise UnsolvableError(
                f"the cuts give no action at stage {stage} in mode {modes[unsolved][0]}: the "
                "state is far from any that the solve met, or an action can lower the cost "
                "without end there. Bound the actions, or solve from a start near that state."
            )
        return np.where(status[:, None] == INFEASIBLE, np.nan, actions)

    def regions(self, stage: int, mode: int) -> list[Region]:
        raise NotApplicableError(
            "this solution bounds the value by cutting planes and has no regions; "
            'solve with method="partition" to get them'
        )

    def refined(self, decisions: Sequence[tuple[Ints, Floats, Floats]]) -> Self:
        if self.model.is_line:  # Its cuts already cover all that can be reached.
            return self
        model, rng = self.model.copy(), np.random.default_rng(0)
        for part in range(_REFINEMENTS):
            some = slice(part, None, _REFINEMENTS)
            others = [(modes[some], x[some], u[some]) for modes, x, u in decisions]
            backward(model, forward(model, len(others[0][0]), rng, others))
        model.programs[0] = self.model.programs[0]
        return replace(self, model=model)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return model_to_arrays(self.model) | {
            "bracket": np.array(self.bracket),
            "effort": np.array([self.passes, self.paths]),
            "history": self.history,
            "version": np.array(self.version),
        }

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, NDArray[Any]]) -> Self:
        (lower, upper, is_proven), (passes, paths) = arrays["bracket"], arrays["effort"]
        if not lower <= upper or min(passes, paths) < 0 or problem.start is None:
            raise ValueError("its bounds are impossible")
        bracket = Bracket(float(lower), float(upper), bool(is_proven))
        history = arrays["history"].reshape(-1, 3).astype(np.float64)
        model, version = model_from_arrays(problem, arrays), int(arrays.get("version", 1))
        if version == 1:
            bracket = _still_proven(model, bracket)
        return cls(model, bracket, int(passes), int(paths), history, version)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state |= {"version": 1, "bracket": _still_proven(state["model"], state["bracket"])}
        vars(self).update(state)


def _still_proven(model: CutModel, bracket: Bracket) -> Bracket:
    """Cuts of version 1 took a slope far below the steepest for none, and could be too high."""
    doubt = _OLD_LEVEL * model.steepest.sum()
    if model.fineness == 1 or doubt <= _OLD_DOUBT * abs(bracket.lower):
        return bracket
    say_once(
        "These cuts are from release 0.2.0, whose bounds could be wrong with costs as far apart as "
        "this problem's. They are withdrawn; solve the problem again."
    )
    return Bracket()
