"""A run's results as plain tables, as Markdown, and as JSON values."""

import math
from collections.abc import Container, Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

from exactgym._support.formatting import (
    UNKNOWN,
    as_json,
    percent,
    percent_at_most,
    percent_span,
)
from exactgym.envs.registry import KINDS, kind_of
from exactgym.experiments.leaderboard.cautions import (
    BOUNDED,
    PARTIAL,
    all_cautions,
    cautions_of,
    marks,
    on_run,
    sample_sizes,
    seeds_scored,
)
from exactgym.experiments.leaderboard.ranking import Rank, ranking
from exactgym.experiments.leaderboard.records import Record, Results
from exactgym.experiments.leaderboard.roles import Kind, Role, roles
from exactgym.experiments.leaderboard.statistics import (
    Aggregate,
    Difference,
    Standing,
    interquartile_means,
    paired_differences,
    standings,
    without_gaps,
)
from exactgym.experiments.tables import Bold, Cell, Italic, Table, escape_markdown
from exactgym.oracle.core.sampling.moments import Interval
from exactgym.scoring.result import Score, optimum_text, relative

GAP = (
    "A gap is the expected cost above the optimum, as a share of the optimal cost (%) or as a "
    "multiple of it (×)."
)
READING = (
    f"{GAP} A gap in italics is sampled, over episodes or seeds. With {BOUNDED}, the optimum is "
    "only bounded. Any other gap is exact."
)
WIN_RATE = (
    "The win rate is the share of the other agents that an agent beats, averaged over the "
    "environments where it applies. An agent that lacks the score of any seed loses to one that "
    "has them all, and a tie counts half."
)

_OF_RECORD = ("env", "agent", "seed", "status", "steps", "seconds", "reason")
_OF_SCORE = ("optimal_cost", "cost", "regret", "gap", "method", "episodes", "error_bound")
_OF_ACCURACY = ("gap_low", "gap_high", "oracle_gap", "exact")
_OF_CAUTION = ("failed_seeds", "unfinished_seeds", "cautions")


@dataclass(frozen=True)
class Board:
    """One environment's leaderboard.

    Attributes:
        standings: By the kind of agent, and within each kind the best first.
        reference: The score that knows least about the optimum, if there is any score.
    """

    env: str
    standings: dict[str, Standing]
    roles: dict[str, Role]
    reference: Score | None

    @property
    def kind(self) -> str:
        """The kind of task."""
        return kind_of((self.reference and self.reference.task) or self.env)

    @property
    def is_bounded(self) -> bool:
        return any(each.bounded for each in self.standings.values())

    @property
    def oracle_gap(self) -> str:
        """How much the oracle's own error may add to a gap."""
        if (score := self.reference) is None or not self.is_bounded:
            return "exact" if score else ""
        error = relative(score.oracle_gap, score.optimal_cost)
        text = percent_at_most(error) if error else percent(0, UNKNOWN)
        return text + " (estimate)" * any(each.estimated for each in self.standings.values())

    @property
    def optimum(self) -> str:
        """The optimal cost and what is known of its error, in a sentence or two."""
        if (score := self.reference) is None:
            return "No agent has a score."
        cost, own = optimum_text(score), f"the oracle's own gap is {self.oracle_gap}"
        if math.isinf(score.error_bound):
            return (
                f"The optimal cost is only bounded, from {cost}. "
                f"Gaps are measured from the lower bound, and {own}."
            )
        if score.error_bound:
            return f"The optimal cost is {cost}. The solution has a proven error bound, and {own}."
        if score.optimal_interval[0] < score.optimal_interval[1]:
            return f"The solution is exact. Its cost is {cost}, estimated over the random start."
        return f"The optimal cost is {cost}, and is exact."

    @property
    def table(self) -> Table:
        return Table(
            ["agent", "kind", "gap", "basis", "95% interval", "spread", "note"],
            [
                [*agent_cells(agent, self.roles), *_gap_cells(each), note_cell(each)]
                for agent, each in self.standings.items()
            ],
        ).without_empty("kind", "spread", "note")


def boards(results: Results) -> list[Board]:
    """Each environment's leaderboard, with those of one kind of task together."""
    role_of, found = roles(results), []
    for env in results.envs:
        here = results.of_env(env)
        listed = sorted(standings(here), key=lambda it: (role_of[it.agent].place, *_badness(it)))
        scores = [record.score for record in here.records if record.score]
        reference = max(scores, key=lambda score: score.oracle_gap, default=None)
        found.append(Board(env, {each.agent: each for each in listed}, role_of, reference))
    return sorted(found, key=lambda board: KINDS.index(board.kind))


def by_kind(panels: Sequence[Board]) -> dict[str, list[Board]]:
    """The boards under their kinds of task. If there is only one kind, it has no name."""
    groups = {kind: list(some) for kind, some in groupby(panels, key=lambda board: board.kind)}
    return groups if len(groups) != 1 else {"": list(panels)}


def contenders(results: Results) -> dict[str, Role]:
    """Every agent but the oracle: by kind, and within each kind in the order of the ranking."""
    role_of = roles(results)
    names = sorted((each.agent for each in ranking(results)), key=lambda name: role_of[name].place)
    return {name: role_of[name] for name in names}


def standings_in(panels: Sequence[Board], agents: Container[str]) -> list[Standing]:
    """Those of these agents, board by board."""
    return [each for board in panels for each in board.standings.values() if each.agent in agents]


def agent_cells(agent: str, role_of: dict[str, Role]) -> tuple[str, str]:
    """An agent's name and kind. The user's own are bold."""
    style = Bold if role_of[agent].kind == Kind.OWN else str
    return style(agent), style(role_of[agent].kind.value)


def gap_cell(standing: Standing | None) -> str:
    """A gap as `READING` and the cautions explain it, or a word on why there is none."""
    if standing is None:
        return ""
    if standing.gap is None:
        return "failed" if standing.failed else "unfinished" if standing.unfinished else "n/a"
    return _marked(standing.gap, standing.interval, [standing])


def interval_cell(interval: Interval | None, *, exact: bool = False) -> str:
    return "exact" if exact else "too few seeds" if interval is None else percent_span(interval)


def accuracy_cell(standing: Standing) -> str:
    """A gap's interval, or why it has none."""
    if standing.is_partial:
        return f"only {seeds_scored(standing)}"
    return interval_cell(standing.interval, exact=standing.exact) if standing.seeds else ""


def note_cell(standing: Standing) -> str:
    seeds = f"{standing.seeds} seeds" if standing.seeds > 1 else ""
    return standing.reason or seeds


def ranking_table(results: Results) -> Table:
    """The ranking by win rate, overall and on each kind of task. One environment has none."""
    role_of, total = contenders(results), len(results.envs)
    kinds = {kind: some for kind, some in by_kind(boards(results)).items() if kind}
    parts = [results, *(results.of_env(*(it.env for it in some)) for some in kinds.values())]
    ranks = [{each.agent: each for each in ranking(part)} for part in parts]
    rows = []
    for agent in role_of:
        if total > 1 and (overall := ranks[0][agent]).win_rate is not None:
            rates = [each[agent].win_rate if agent in each else None for each in ranks]
            cells = [None if rate is None else f"{rate:.0%}" for rate in rates]
            rows.append(
                [*agent_cells(agent, role_of), overall.rank, *cells, _scored_in(overall, total)]
            )
    header = ["agent", "kind", "rank", "win rate", *map(str.lower, kinds), "scored in"]
    return Table(header, rows).without_empty("kind")


def aggregate_table(results: Results) -> Table:
    """Each agent's interquartile mean. Only those over the same environments can be compared."""
    total, role_of, left_out = len(results.envs), roles(results), without_gaps(results)
    scored = [each for each in standings(results) if each.seeds and each.env not in left_out]
    return Table(
        ["agent", "kind", "interquartile mean gap", "95% interval", "environments"],
        [
            [
                *agent_cells(it.agent, role_of),
                *_with_interval(it, [each for each in scored if each.agent == it.agent]),
                f"{it.envs} of {total}",
            ]
            for it in sorted(interquartile_means(results), key=lambda it: role_of[it.agent].place)
        ],
    ).without_empty("kind")


def differences_table(results: Results) -> Table:
    """Every pair of agents but those with the oracle, whose difference is the gap itself."""
    role_of = roles(results)
    found = {(each.env, each.agent): each for each in standings(results)}
    return Table(
        ["environment", "agent", "against", "difference in gap", "95% interval", "better"],
        [
            [
                it.env,
                *(agent_cells(name, role_of)[0] for name in (it.agent, it.other)),
                *_with_interval(it, [found[it.env, it.agent], found[it.env, it.other]]),
                _better(it),
            ]
            for it in paired_differences(results)
            if role_of[it.other].kind != Kind.ORACLE
        ],
    )


def agents_table(results: Results) -> Table:
    """One line on each agent."""
    role_of = roles(results)
    rows = [
        [agent_cells(agent, role_of)[0], role.line] for agent, role in role_of.items() if role.line
    ]
    return Table(["agent", "what it is"], rows)


def records_table(results: Results) -> Table:
    """One row for each finished job, with unrounded numbers, for a spreadsheet or a data frame."""
    found, of_run = {(each.env, each.agent): each for each in standings(results)}, on_run(results)
    return Table(
        [*_OF_RECORD, *_OF_SCORE, *_OF_ACCURACY, *_OF_CAUTION],
        [_record_cells(it, found[it.env, it.agent], of_run) for it in results.records],
    )


def as_paragraphs(lines: Sequence[str]) -> list[str]:
    """Each line as a paragraph of Markdown."""
    return [f"{escape_markdown(line)}\n" for line in lines]


def to_markdown(results: Results) -> str:
    parts = ["## Leaderboard\n", f"{READING}\n", *as_paragraphs(all_cautions(results))]
    for kind, some in by_kind(boards(results)).items():
        if kind:
            parts.append(f"## {kind}\n")
        for board in some:
            sizes = escape_markdown(sample_sizes(board.standings.values()))
            parts.append(f"### {escape_markdown(board.env)}\n\n{board.optimum} {sizes}\n")
            parts.append(board.table.to_markdown())
    sections = {
        f"## Ranking\n\n{WIN_RATE}": ranking_table(results),
        "## Over the environments": aggregate_table(results),
        "## Paired differences": differences_table(results),
        "## The agents": agents_table(results),
    }
    parts += [f"{head}\n\n{table.to_markdown()}" for head, table in sections.items() if table.rows]
    return "\n".join(parts)


def summary(results: Results) -> dict[str, Any]:
    """The settings and all the statistics, as strict JSON values."""
    return as_json(
        {
            "settings": dict(results.settings),
            "missing": results.missing,
            "cautions": all_cautions(results),
            "standings": [asdict(each) for each in standings(results)],
            "ranking": [asdict(each) for each in ranking(results)],
            "differences": [asdict(each) for each in paired_differences(results)],
            "interquartile_means": [asdict(each) for each in interquartile_means(results)],
        }
    )


def _marked(gap: float, interval: Interval | None, sources: Sequence[Standing]) -> str:
    """A gap, or a mean or difference of gaps, marked by the least certain of its sources."""
    text = percent(gap, interval or UNKNOWN) + marks(sources)
    return Italic(text) if any(each.sampled for each in sources) else text


def _with_interval(found: Aggregate | Difference, sources: Sequence[Standing]) -> list[Cell]:
    if found.lost:
        text = percent(found.gap, UNKNOWN) if math.isfinite(found.gap) else "none"
        lost = f"no score for {found.lost} of the seeds"
        return [Italic(text + marks(sources, also=PARTIAL)), lost]
    exact = all(each.exact for each in sources)
    return [_marked(found.gap, found.interval, sources), interval_cell(found.interval, exact=exact)]


def _scored_in(rank: Rank, total: int) -> str:
    in_part = f", and {rank.partial} in part{PARTIAL}" if rank.partial else ""
    return f"{rank.scored} of {total}{in_part}"


def _badness(standing: Standing) -> tuple[bool, bool, float]:
    return standing.regret is None, standing.is_partial, standing.regret or 0.0


def _better(difference: Difference) -> str:
    low, high = difference.interval or (0, 0)
    return difference.agent if high < 0 else difference.other if low > 0 else ""


def _gap_cells(standing: Standing) -> list[Cell]:
    if standing.gap is None:
        return [gap_cell(standing), None, None, None]
    causes = ["bounded"] * standing.bounded + ["sampled"] * standing.sampled
    return [
        gap_cell(standing),
        ", ".join(causes) or "exact",
        None if standing.exact else accuracy_cell(standing),
        None if standing.spread is None else percent_at_most(standing.spread),
    ]


def _record_cells(record: Record, standing: Standing, of_run: Sequence[str]) -> list[Cell]:
    """The cautions are the agent's in that environment, so they outlast a filter on `status`."""
    cells = [getattr(record, name) for name in _OF_RECORD]
    if (score := record.score) is None:
        cells += [None] * (len(_OF_SCORE) + len(_OF_ACCURACY))
    else:
        cells += [getattr(score, name) for name in _OF_SCORE]
        cells += [*score.gap_interval, score.oracle_gap, str(score.exact and not standing.lost)]
    cautions = [*(each.text for each in cautions_of(standing)), *of_run]
    return [*cells, standing.failed, standing.unfinished, " ".join(cautions)]
