"""What joins a model to real data: the way there, for a fit, and the way back, for a replay."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import Chain, is_known, nearest
from exactgym.envs.fitting.forks import in_new_process, is_forked
from exactgym.envs.fitting.options import FitOptions, flag
from exactgym.envs.fitting.periods import Periods
from exactgym.envs.models.base import AnyModel
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start

Fitted = TypeVar("Fitted", bound=AnyModel)

_MUCH = 0.2
"""The share of periods that may be left out without a warning."""
_FEW_ZEROS = 3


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
    absences: ClassVar[tuple[str, ...]] = ("closed",)
    """The values of `absent` that suit the series."""
    unused: ClassVar[tuple[str, ...]] = ()
    """The options that mean nothing for it."""

    @property
    def step(self) -> int | None:
        """The length of the model's period, if its arguments tell that."""
        return None

    @property
    def length(self) -> int:
        """How many periods of data an episode takes. Only a replay needs this, and `episode`."""
        raise NotImplementedError

    @abstractmethod
    def usual(self) -> tuple[int, int]:
        """The step and the number of levels of a fit, unless the user chooses."""

    def cycle(self, step: int) -> int:
        """After how many periods the series repeats itself."""
        return 1

    def periods(self, data: Any, step: int, options: FitOptions) -> tuple[Periods, Account]:
        """What `read` makes of a user's data, and the account of it."""
        if is_forked():
            return in_new_process(partial(self.periods, data, step, options))
        sources = list(data) if isinstance(data, list | tuple) else [data]
        if not sources:
            raise InputError("the data are an empty list; give at least one file or DataFrame")
        if options.absent and options.absent not in self.absences:
            allowed = " or ".join(self.absences)
            raise InputError(f"for a {self.quantity}, {flag('absent')} can only be {allowed}")
        periods = self.read(sources, step, options, account := Account())
        for name in (name for name in self.unused if getattr(options, name)):
            account.note(f"{flag(name)} means nothing for a {self.quantity}, and was not used.")
        if missed := options.missed(periods.where):
            account.note(
                f"The fit took the rows with {missed}, but these data have no such column."
            )
        if (share := 1 - is_known(periods.values).mean()) > _MUCH:
            account.note(f"Check what was skipped: it makes up {share:.0%} of the periods.")
        filled = np.flatnonzero(np.append(1, periods.values[is_known(periods.values), 0]))
        zeros = is_known(periods.values).sum() - filled[-1]
        if zeros > max(2 * np.diff(filled).max(initial=0), _FEW_ZEROS):
            account.note(f"The last {zeros:,} values are 0. If they are not yet known, cut them.")
        return periods, account

    @abstractmethod
    def read(
        self, sources: Sequence[Any], step: int, options: FitOptions, account: Account
    ) -> Periods: ...

    @abstractmethod
    def chain(self, values: Floats, step: int, levels: int) -> Chain: ...

    def level_of(self, values: Floats, levels: Floats) -> Ints:
        """The level that stands for each real value."""
        return nearest(values, levels)

    def lot(self, chain: Chain) -> int:
        """How many of the data's units make one of the model's."""
        return 1

    @abstractmethod
    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        """What the data say. Any that the user has given takes its place."""

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        """The modes that an agent is shown, and the problem of one mode that it really meets.

        Args:
            values: The real ones [length, k].
            state: A first state that the model has drawn.
            rng: For whatever else is left to chance.
        """
        raise NotImplementedError


def joined_stages(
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
