"""The leaderboard as LaTeX tables. They need booktabs alone, and any engine."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from exactgym._support.formatting import percent_ends
from exactgym.experiments.leaderboard import Board, Results, Standing, boards, ranking_table
from exactgym.experiments.leaderboard.cautions import (
    BOUNDED,
    PARTIAL,
    marks,
    on_gaps,
    on_run,
    sample_sizes,
)
from exactgym.experiments.leaderboard.roles import Kind, Role
from exactgym.experiments.leaderboard.views import (
    READING,
    WIN_RATE,
    accuracy_cell,
    agent_cells,
    by_kind,
    contenders,
    gap_cell,
    standings_in,
)
from exactgym.experiments.report.lettering import code_point
from exactgym.experiments.tables import Bold, Italic, Table, printable
from exactgym.scoring.result import optimum_text

_OPENING = r"""% Compile this file as it is, or \input it into a document that loads booktabs.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\exactgymend{}
\else
  \documentclass{article}
  \usepackage{booktabs}
  \def\exactgymend{\end{document}}
  \begin{document}
\fi
"""
_LINE, _COLUMN, _NARROWEST, _BETWEEN = 80, 52, 16, 2
"""In characters: a paper's text, one of two columns, a gap with its interval, and a margin."""

_SYMBOLS = {symbol: "\\" + symbol for symbol in "&%#_{}"} | {
    "$": r"$\$$",
    "\\": r"$\backslash$",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "×": r"$\times$",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "§": r"$^\S$",
    "¶": r"$^\P$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "æ": r"\ae{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON)(\w+)")


def render(results: Results) -> str:
    """The gaps, in as many tables as the page's width asks for, and then the ranking."""
    role_of, tables = contenders(results), list[str]()
    known = {
        name: role.line for name, role in role_of.items() if role.kind != Kind.OWN and role.line
    }
    lines = (f"\\emph{{{escape(name)}}}: {escape(line)}" for name, line in known.items())
    caption = " ".join([escape(READING), r"The small figures are a 95\% interval.", *lines])
    panels, of_run = boards(results), on_run(results)
    first = max(map(len, ["learns from the model", *role_of]))
    fits = first + sum(map(_width, panels)) <= _LINE
    for kind, group in ({"": panels} if fits else by_kind(panels)).items():
        for some in _side_by_side(group, first):
            title = f"{kind} tasks. " * bool(kind) + ("Gaps, continued." if tables else caption)
            shown = standings_in(some, role_of)
            notes = [sample_sizes(shown), *of_run, *on_gaps(shown)]
            is_wide = first + sum(map(_width, some)) > _COLUMN or not fits
            tables.append(_float(title, _gaps(some, role_of), notes, is_wide=is_wide))
    if (ranks := ranking_table(results)).rows:
        partial = [it for it in on_gaps(standings_in(panels, role_of)) if it.startswith(PARTIAL)]
        tables.append(_float(escape(WIN_RATE), _plain(ranks), [*of_run, *partial], is_wide=True))
    if not tables:
        tables = [escape(line) for line in of_run]
    body = "\n".join(tables)
    return f"{_OPENING}\n{body}\n\\exactgymend\n"


def escape(text: str) -> str:
    """`text` in ASCII, such that LaTeX shows it as it is, and in its style if it has one."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    escaped = re.sub(r"([-'])(?=\1)", r"\1\\null{}", escaped)  # Or the pair would be one sign.
    style = "textbf" if isinstance(text, Bold) else "textit" if isinstance(text, Italic) else ""
    return f"\\{style}{{{escaped}}}" if style else escaped


def _character(character: str) -> str:
    """What TeX's own fonts lack stands as its code point."""
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    if "α" <= character <= "ω" and (greek := _GREEK.fullmatch(unicodedata.name(character))):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"{{{code_point(character)}}}"


def _side_by_side(panels: Sequence[Board], first: int) -> Iterator[list[Board]]:
    """As many environments at a time as fit beside a first column of this width."""
    some: list[Board] = []
    for board in panels:
        if some and first + sum(map(_width, [*some, board])) > _LINE:
            yield some
            some = []
        some.append(board)
    if some:
        yield some


def _width(board: Board) -> int:
    marked = max(
        (
            len(marks([it]).removeprefix(BOUNDED)) + 4 * it.is_partial
            for it in board.standings.values()
        ),
        default=0,
    )
    return _BETWEEN + max(
        _NARROWEST + marked, len(board.env), len(_optimum(board)), len(board.oracle_gap)
    )


def _optimum(board: Board) -> str:
    return optimum_text(board.reference) if board.reference else ""


def _gaps(panels: Sequence[Board], role_of: dict[str, Role]) -> list[str]:
    lines = [
        _row(["", *(escape(board.env + BOUNDED * board.is_bounded) for board in panels)]),
        r"\midrule",
        _row(["optimal cost", *(_figure(_optimum(board)) for board in panels)]),
        _row(["oracle's own gap", *(escape(board.oracle_gap) for board in panels)]),
    ]
    run = [agent for agent in role_of if any(agent in board.standings for board in panels)]
    for kind, agents in groupby(run, key=lambda agent: role_of[agent].kind):
        heading = f"\\multicolumn{{{len(panels) + 1}}}{{@{{}}l}}{{\\textsc{{{kind.capitalize()}}}}}"
        lines += [r"\midrule", _row([heading])] if kind else [r"\midrule"]
        for agent in agents:
            name = agent_cells(agent, role_of)[0]
            cells = [_gap(board.standings.get(agent)) for board in panels]
            if isinstance(name, Bold):
                cells = [f"\\textbf{{{cell}}}" for cell in cells]
            lines.append(_row([escape(name), *cells]))
    return _tabular("l" + "r" * len(panels), lines)


def _gap(standing: Standing | None) -> str:
    text = escape(gap_cell(standing))
    if standing is None or standing.exact or standing.gap is None:
        return text
    if standing.interval is None:
        return f"{text} {{\\tiny {accuracy_cell(standing)}}}"
    low, high = (
        f"\\mbox{{\\tiny\\mdseries {escape(end)}}}" for end in percent_ends(standing.interval)
    )
    return f"{text}\\,$_{{{low}}}^{{{high}}}$"


def _figure(text: str) -> str:
    return escape(text).replace("-", "$-$")


def _plain(table: Table) -> list[str]:
    header, *rows = (_row(map(escape, row)) for row in [table.header, *table.text_rows()])
    alignment = "".join("r" if numeric else "l" for numeric in table.numeric_columns())
    return _tabular(alignment, [header, r"\midrule", *rows])


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(alignment: str, lines: Sequence[str]) -> list[str]:
    opening = f"\\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"
    return [opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]


def _float(caption: str, tabular: Sequence[str], notes: Sequence[str], *, is_wide: bool) -> str:
    """The notes are inside it, so that a table that is copied takes them along."""
    look = r"\centering\footnotesize\renewcommand{\arraystretch}{1.3}\setlength{\tabcolsep}{4pt}"
    name = "table*" if is_wide else "table"
    lines = [f"\\begin{{{name}}}[tp]", f"\\caption{{{caption}}}", r"\smallskip", look, *tabular]
    if notes:
        lines += [r"\par\smallskip\raggedright", *(escape(note) + r"\par" for note in notes)]
    return "\n".join([*lines, f"\\end{{{name}}}\n"])
