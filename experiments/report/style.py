"""How the report's charts look, and how they become bytes."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from exactgym._support.files import writing
from exactgym._support.formatting import percent_tick
from exactgym.experiments.leaderboard.roles import Kind, Role
from exactgym.experiments.report.lettering import label as label
from exactgym.experiments.report.lettering import legible

WIDTH = 11.0
"""Of a chart that spans the page, in inches."""
COLUMN = 3.25
"""Of a column of a two-column paper, in inches."""
SMALLEST_GAP = 1e-9
"""A smaller gap is rounding noise."""

INK, MUTED, RULE = "#1c2733", "#66727f", "#dde2e8"
AGENT, ORACLE = "#d9581e", "#1f6fb2"
SERIES = (AGENT, ORACLE, "#2a9168", "#8a55b4", "#b58a00", "#c23b73", "#17939f", "#7a5c48")
GAPS = LinearSegmentedColormap.from_list(
    "gaps", ["#1f6fb2", "#a9d0e8", "#f6f3ea", "#f3b98a", "#b5431a"]
)
WITH_MODEL = " (model)"
_COLOURS = {
    Kind.OWN: (AGENT, "#8c2d04", "#f0a030", "#e0443e", "#f7c59f", "#5c1a1a"),
    Kind.SCORED: SERIES,
    Kind.ORACLE: (ORACLE,),
    Kind.BASELINE: ("#9aa5b1", INK, ORACLE, *SERIES[3:], "#6fb1e6", "#9bbf3b"),
    Kind.MODEL_FREE: ("#2a9168", "#3f3fa8", "#7a5230", "#e58ab8", "#0b4f3a"),
    Kind.MODEL_BASED: ("#c2278f",),
}

_LOOK = {
    "text.parse_math": False,  # Agents and variables are named by users.
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": RULE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "legend.edgecolor": "none",
    "legend.columnspacing": 1,
    "legend.handlelength": 1.6,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "exactgym",  # The same results give the same page.
    "pdf.fonttype": 42,  # Publishers refuse matplotlib's default, Type 3.
}
_SMALL_PRINT = {
    "font.size": 6.5,
    "axes.titlesize": 6.5,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "lines.markersize": 4,
    "xtick.major.pad": 2,
    "ytick.major.pad": 3,
    "figure.constrained_layout.h_pad": 0.02,
    "figure.constrained_layout.w_pad": 0.03,
}
_METADATA = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None, "Creator": None},
}


def as_png(chart: Callable[..., Figure], *arguments: Any) -> bytes:
    """`chart(*arguments)` as a PNG."""
    return _draw(chart, arguments, "png")


def as_data_url(chart: Callable[..., Figure], *arguments: Any) -> str:
    """`chart(*arguments)` as an SVG, in a form fit for an `img` element."""
    return "data:image/svg+xml;base64," + base64.b64encode(_draw(chart, arguments, "svg")).decode()


def write_picture(
    path: Path, chart: Callable[..., Figure], *arguments: Any, overwrite: bool, small: bool = False
) -> None:
    """Write `chart(*arguments)` as a .png, .pdf or .svg file, in `small` type for a paper."""
    picture = _draw(chart, arguments, path.suffix.lower().removeprefix("."), small)
    with writing(path, overwrite=overwrite) as file:
        file.write(picture)


def footnote(notes: Sequence[str], width: float) -> tuple[str, float]:
    """Notes as lines of small type for a figure this wide, and their height. Both are in inches."""
    size = 0.833 * matplotlib.rcParams["font.size"] / 72
    letters = int((width - 0.1) / (0.56 * size))
    text = "\n".join(textwrap.fill(legible(it), letters, break_on_hyphens=False) for it in notes)
    return text, 1.3 * size * len(text.splitlines())


def add_footnote(figure: Figure, notes: Sequence[str]) -> None:
    """Write cautions beneath a chart, so that they travel with the picture."""
    text, height = footnote(notes, figure.get_figwidth())
    figure.set_figheight(figure.get_figheight() + height)
    figure.supxlabel(text, x=0.01, ha="left", size="small")


def colours_of(role_of: Mapping[str, Role]) -> dict[str, str]:
    """Each agent's colour in all the charts of a report. The user's own get the warm ones."""
    unused = {kind: cycle(colours) for kind, colours in _COLOURS.items()}
    return {agent: next(unused[role.kind]) for agent, role in role_of.items()}


def chart_name(agent: str, kind: Kind) -> str:
    """An agent's name where no heading says that it learns from the model."""
    return label(agent) + WITH_MODEL * (kind == Kind.MODEL_BASED)


def percent_scale(axis: Axis, ticks: int = 8) -> None:
    """Mark a logarithmic axis of gaps in percent."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    subs = (1.0,) if decades > 2.5 else (1.0, 2.0, 5.0) if decades > 0.8 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(subs), numticks=ticks))
    axis.set_major_formatter(FuncFormatter(lambda gap, _: percent_tick(gap)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", size=0)
    axis.grid(color=RULE, lw=0.6)


def is_drawable(gap: float | None) -> bool:
    """Whether a gap has a place on a logarithmic scale."""
    return gap is not None and SMALLEST_GAP <= gap < math.inf


def _draw(
    chart: Callable[..., Figure], arguments: tuple[Any, ...], kind: str, small: bool = False
) -> bytes:
    buffer = io.BytesIO()
    with (
        matplotlib.style.context(["default", _LOOK, _SMALL_PRINT if small else {}]),
        warnings.catch_warnings(),
        matplotlib.rc_context({"savefig.format": kind}),
    ):
        if kind == "svg":  # The viewer sets the text, and has glyphs that matplotlib's font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        dpi = 300 if small else 130
        chart(*arguments).savefig(buffer, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return buffer.getvalue()
