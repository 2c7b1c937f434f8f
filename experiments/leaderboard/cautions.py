"""Every caution about a run or a gap, and its mark. All formats take them from here."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from exactgym._support.formatting import counted
from exactgym.experiments.leaderboard.records import Results
from exactgym.experiments.leaderboard.statistics import Standing, standings
from exactgym.scoring.result import NOT_SEARCHED, RARE_LOSSES

BOUNDED, PARTIAL, DOUBTFUL, REMARKED = _MARKS = ("†", "‡", "§", "¶")
_ESTIMATED = (
    "The optimum's upper bound is an estimate, which cannot see a rare loss that its sample never "
    "met. So the oracle's own gap may be larger, and a true gap below its interval."
)
_OF_RARE_LOSSES = (RARE_LOSSES, NOT_SEARCHED, "a rarer loss would have been missed")
_ONLY_SOME = (
    "Some seeds failed or did not finish. A gap is that of the other seeds, and may flatter the "
    "agent."
)


class Caution(NamedTuple):
    """The mark that a figure bears, and a sentence or two on why."""

    mark: str
    text: str


def cautions_of(standing: Standing) -> list[Caution]:
    found = [Caution(BOUNDED, _ESTIMATED)] if standing.estimated else []
    if standing.is_partial:
        found.append(Caution(PARTIAL, _ONLY_SOME))
    for remark in standing.remarks:
        is_of_losses = any(words in remark for words in _OF_RARE_LOSSES)
        found.append(Caution(DOUBTFUL if is_of_losses else REMARKED, remark))
    return found


def marks(sources: Sequence[Standing], also: str = "") -> str:
    """The marks of a figure that rests on these standings."""
    found = {caution.mark for each in sources for caution in cautions_of(each)}
    found |= {BOUNDED for each in sources if each.bounded}
    return "".join(mark for mark in _MARKS if mark in found or mark == also)


def seeds_scored(standing: Standing) -> str:
    return f"{standing.seeds} of {standing.seeds + standing.lost} seeds"


def on_run(results: Results) -> list[str]:
    """What is wrong with the run as a whole."""
    lines = []
    if results.missing:
        lines.append(f"The run is incomplete: {counted(results.missing, 'job')} did not finish.")
    if results.failures:
        lines.append(f"{counted(len(results.failures), 'job')} failed.")
    if mixed := ", ".join(env for env in results.envs if _has_several_optima(results.of_env(env))):
        lines.append(f"The gaps in {mixed} are measured from different bounds on the optimum.")
    return lines


def on_gaps(shown: Iterable[Standing], *, named: bool = True) -> list[str]:
    """A line for each caution about these gaps, behind its mark.

    It says whose they are if `named`, or if its mark does not tell.
    """
    concerned: dict[Caution, dict[str, list[str]]] = {}
    for each in shown:
        for caution in cautions_of(each):
            count = f" ({seeds_scored(each)} scored)" * (caution.mark == PARTIAL)
            agents = concerned.setdefault(caution, {}).setdefault(each.env, [])
            agents.append(each.agent + count)
    lines, uses = [], Counter(caution.mark for caution in concerned)
    for caution in sorted(concerned, key=lambda it: _MARKS.index(it.mark)):
        line = f"{caution.mark} {caution.text}"
        if caution.mark == BOUNDED:
            line += f" This concerns {', '.join(concerned[caution])}."
        elif named or uses[caution.mark] > 1:
            line += f" This concerns {_listed(concerned[caution])}."
        lines.append(line)
    return lines


def all_cautions(results: Results) -> list[str]:
    """Those on the run, and then those on its gaps."""
    return [*on_run(results), *on_gaps(standings(results))]


def sample_sizes(shown: Iterable[Standing]) -> str:
    """The numbers of seeds and episodes behind these gaps, as a paper must give them."""
    groups: dict[str, dict[str, list[str]]] = {}
    for each in (each for each in shown if each.seeds):
        scenarios = f"{each.episodes:,} episodes" if each.episodes else "every scenario"
        size = f"{each.seeds} seeds, each on" if each.seeds > 1 else "One run, on"
        groups.setdefault(f"{size} {scenarios}", {}).setdefault(each.env, []).append(each.agent)
    if len(groups) == 1:
        return f"{min(groups)}."
    return " ".join(f"{size}: {_listed(whose)}." for size, whose in groups.items())


def _listed(agents_by_env: dict[str, list[str]]) -> str:
    envs: dict[str, list[str]] = {}
    for env, agents in agents_by_env.items():
        envs.setdefault(", ".join(sorted(agents)), []).append(env)
    return "; ".join(f"{agents} in {', '.join(where)}" for agents, where in envs.items())


def _has_several_optima(results: Results) -> bool:
    costs = [each.score.optimal_cost for each in results.records if each.score]
    return bool(costs) and not math.isclose(min(costs), max(costs), rel_tol=1e-6)
