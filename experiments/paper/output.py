"""Writing sections as Markdown, CSV and figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from exactgym._support.files import writing
from exactgym.experiments.paper.study import Section
from exactgym.experiments.paper.verdicts import RULES, Verdict
from exactgym.experiments.tables import Cell, Table, escape_markdown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_INCHES = (8.0, 3.6)


def paths_taken(folder: Path, names: Sequence[str]) -> list[Path]:
    """Every path that a report on these names may write."""
    endings = (".csv", "-data.csv", ".png")
    return [_report_path(folder, names), *(folder / f"{n}{e}" for n in names for e in endings)]


def write_report(
    folder: Path, sections: Sequence[Section], *, full: bool, overwrite: bool
) -> list[Path]:
    """The paths written, the report first. Nothing is written until everything is drawn."""
    report = _report_path(folder, [section.name for section in sections])
    contents = {report: "\n".join(_markdown(sections, full)).encode()}
    for section in sections:
        contents[folder / f"{section.name}.csv"] = _checks(section).to_csv().encode()
        if section.data:
            contents[folder / f"{section.name}-data.csv"] = section.data.to_csv().encode()
        if section.draw:
            contents[folder / f"{section.name}.png"] = _picture(section.draw)
    for path, content in contents.items():
        with writing(path, overwrite=overwrite) as file:
            file.write(content)
    return list(contents)


def _report_path(folder: Path, names: Sequence[str]) -> Path:
    return folder / f"{names[0] if len(names) == 1 else 'report'}.md"


def _markdown(sections: Sequence[Section], full: bool) -> Iterator[str]:
    """The report's paragraphs."""
    failures = sum(section.counts[Verdict.FAILS] for section in sections)
    size = "A full run" if full else "A run at the default sizes"
    outcome = f"**{failures} of its checks failed.**" if failures else "It passed."
    yield "# The paper, reproduced\n"
    yield f"{size}, by exactgym {version('exactgym')}. {outcome}\n"
    counts: list[list[Cell]] = [[section.name, *section.counts.values()] for section in sections]
    yield Table(["name", *Verdict], counts).to_markdown()
    yield Table(["verdict", "rule"], list(RULES.items())).to_markdown()
    yield "A number in brackets is a standard error.\n"
    for section in sections:
        yield f"## {escape_markdown(section.title)}\n"
        if section.method:
            yield f"{escape_markdown(section.method)}\n"
        yield from (f"**Cut down:** {escape_markdown(cut)}\n" for cut in section.shortcuts)
        if section.draw:
            yield f"![{escape_markdown(section.title)}]({section.name}.png)\n"
        yield _checks(section).to_markdown()
        if section.data:
            yield f"Further numbers: [{section.name}-data.csv]({section.name}-data.csv).\n"


def _checks(section: Section) -> Table:
    header = ["quantity", "printed", "computed", "verdict", "reason"]
    return Table(header, [astuple(check) for check in section.checks])


def _picture(draw: "Callable[[Figure], None]") -> bytes:
    from matplotlib.figure import Figure

    from exactgym.experiments.report.style import as_png

    def chart() -> Figure:
        figure = Figure(figsize=_FIGURE_INCHES)
        draw(figure)
        return figure

    return as_png(chart)
