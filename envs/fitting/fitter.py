"""What joins a model to real data: the way there, for a fit, and the way back, for a replay."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import Chain, nearest
from exactgym.envs.fitting.options import FitOptions
from exactgym.envs.fitting.periods import Periods
from exactgym.envs.models.base import Model
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start

Fitted = TypeVar("Fitted", bound=Model)


@dataclass(frozen=True)
class Fitter(ABC, Generic[Fitted]):
    """A model with its arguments so far: the user's in a fit, and all of them in a replay."""

    model: Fitted

    quantity: ClassVar[str]
    """What the series is."""
    fitted: ClassVar[tuple[str, ...]]
    """The arguments that only the data can set."""
    suggested: ClassVar[tuple[str, ...]] = ()
    """Those that the data set unless the user does."""
    caveat: ClassVar[str]
    """What a replay still takes from the model."""

    @property
    def step(self) -> int | None:
        """The length of the model's period, if its arguments tell that."""
        return None

    @property
    @abstractmethod
    def length(self) -> int:
        """How many periods of data an episode takes."""

    @abstractmethod
    def usual(self) -> tuple[int, int]:
        """The step and the number of levels of a fit, unless the user chooses."""

    def cycle(self, step: int) -> int:
        """After how many periods the series repeats itself."""
        return 1

    @abstractmethod
    def read(
        self, sources: Sequence[Any], step: int, options: FitOptions, account: Account
    ) -> Periods: ...

    @abstractmethod
    def chain(self, values: Floats, step: int, levels: int) -> Chain: ...

    def level_of(self, values: Floats, levels: Floats) -> Ints:
        """The level that stands for each real value."""
        return nearest(values, levels)

    @abstractmethod
    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        """What the data say. Any that the user has given takes its place."""

    @abstractmethod
    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        """The modes that an agent is shown, and the problem of one mode that it really meets.

        Args:
            values: The real ones [length, k].
            state: A first state that the model has drawn.
            rng: For whatever else is left to chance.
        """


def strung(
    cases: Sequence[tuple[Problem, int]], state: Floats, rng: np.random.Generator
) -> Problem:
    """A problem without chance, which takes each stage from one mode of a short problem.

    Those are the model itself at the real values, so its equations are not written twice. A short
    problem's first stage serves for every decision but the last.
    """
    places = [(short, (0, mode)) for short, mode in cases[:-1]]
    places.append((last := cases[-1][0], (-1, cases[-1][1])))
    chances = (short.probabilities[at] for short, at in places)
    branches = (rng.choice(len(each), p=each) for each in chances)
    dynamics = [short.dynamics[at][[b]] for (short, at), b in zip(places, branches, strict=True)]

    def stacked(name: str) -> Floats:
        return np.array([attrgetter(name)(short)[at] for short, at in places])[:, None]

    return replace(
        last,
        costs=stacked("costs"),
        inequalities=stacked("inequalities"),
        equalities=stacked("equalities"),
        probabilities=np.ones((len(cases), 1, 1)),
        next_modes=np.zeros((len(cases), 1, 1), dtype=np.int64),
        dynamics=np.array(dynamics)[:, None],
        start=Start(state),
        kinks=last.kinks and replace(last.kinks, pieces=stacked("kinks.pieces")),
    )
