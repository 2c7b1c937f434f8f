"""What each table, figure or example of the paper provides: jobs to run, then a section."""

import json
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from exactgym.experiments.paper.verdicts import Check, Verdict
from exactgym.experiments.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results: TypeAlias = Mapping[Any, Any]
"""What the jobs of a study returned, under the keys that it gave them."""


@dataclass(frozen=True)
class Computation:
    """A call of a module's function, whose result depends on nothing else and fits in JSON."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def perform(self) -> str:
        """The result as JSON, so that a fresh result equals a stored one."""
        return json.dumps(self.function(*self.arguments), default=lambda array: array.tolist())

    def __str__(self) -> str:
        module = self.function.__module__.rpartition(".")[2]
        return f"{module}.{self.function.__name__}({', '.join(map(repr, self.arguments))})"


@dataclass(frozen=True, kw_only=True)
class Section:
    """The outcome for one table, figure or example."""

    name: str = ""
    """That of the study's module, which the run fills in."""
    title: str
    checks: Sequence[Check]
    method: str = ""
    shortcuts: Sequence[str] = ()
    """Where this run did less than the paper."""
    data: Table | None = None
    """The numbers behind the checks and the figure."""
    draw: "Callable[[Figure], None] | None" = None

    @property
    def counts(self) -> dict[str, int]:
        """How many checks got each verdict."""
        counts = Counter(check.verdict for check in self.checks)
        return {verdict.value: counts[verdict] for verdict in Verdict}


class Study(Protocol):
    """A module in `studies`. Its jobs never see a printed value."""

    def jobs(self, full: bool) -> Mapping[Hashable, Computation]:
        """The computations, at the paper's sizes if `full`."""

    def section(self, results: Results, full: bool) -> Section:
        """The verdicts on their results."""
