"""Every caution about a run or a gap, and its mark. All formats take them from here."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from exactgym.experiments.leaderboard.records import Results
from exactgym.experiments.leaderboard.remarks import weakens_interval
from exactgym.experiments.leaderboard.statistics import Standing, standings

PARTIAL, DOUBTFUL, REMARKED = _MARKS = ("‡", "§", "¶")
_ONLY_SOME = (
    "Some seeds failed or did not finish. A gap is that of the other seeds, and may flatter the "
    "agent."
)


class Caution(NamedTuple):
    """The mark that a figure bears, and a sentence or two on why."""

    mark: str
    text: str


def cautions_of(standing: Standing) -> list[Caution]:
    found = [Caution(PARTIAL, _ONLY_SOME)] * standing.is_partial
    return found + [
        Caution(DOUBTFUL if weakens_interval(remark) else REMARKED, remark)
        for remark in standing.remarks
    ]


def marks(sources: Iterable[Standing]) -> str:
    """The marks of a figure that rests on these standings."""
    found = {caution.mark for each in sources for caution in cautions_of(each)}
    return "".join(mark for mark in _MARKS if mark in found)


def seeds_scored(standing: Standing) -> str:
    return f"{standing.seeds} of {standing.seeds + standing.lost} seeds"


def on_run(results: Results) -> list[str]:
    """What is wrong with the run as a whole."""
    lines = []
    if results.missing:
        lines.append(f"The run is incomplete: {_jobs(results.missing)} did not finish.")
    if results.failures:
        lines.append(f"{_jobs(len(results.failures))} failed.")
    return lines


def on_gaps(shown: Iterable[Standing], *, named: bool = True) -> list[str]:
    """A line for each caution about these gaps, behind its mark.

    It says whose they are if `named`, or if its mark stands for another caution too.
    """
    concerned: dict[Caution, dict[str, list[str]]] = {}
    for each in shown:
        for caution in cautions_of(each):
            count = f" ({seeds_scored(each)} scored)" * (caution.mark == PARTIAL)
            concerned.setdefault(caution, {}).setdefault(each.env, []).append(each.agent + count)
    lines, uses = [], Counter(caution.mark for caution in concerned)
    for caution in sorted(concerned, key=lambda it: _MARKS.index(it.mark)):
        whose = f" This concerns {_listed(concerned[caution])}."
        lines.append(f"{caution.mark} {caution.text}" + whose * (named or uses[caution.mark] > 1))
    return lines


def all_cautions(results: Results, *, named: bool = True) -> list[str]:
    """Those on the run, and then those on its gaps."""
    return [*on_run(results), *on_gaps(standings(results), named=named)]


def _listed(agents_by_env: dict[str, list[str]]) -> str:
    envs: dict[str, list[str]] = {}
    for env, agents in agents_by_env.items():
        envs.setdefault(", ".join(sorted(agents)), []).append(env)
    return "; ".join(f"{agents} in {', '.join(where)}" for agents, where in envs.items())


def _jobs(count: int) -> str:
    return f"{count:,} job{'' if count == 1 else 's'}"
