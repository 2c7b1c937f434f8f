"""Where a plot is drawn, and how it looks. No setting of the user's matplotlib is changed."""

from collections.abc import Iterable
from typing import Any, cast

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from exactgym.errors import InputError
from exactgym.experiments.report.style import MUTED, SERIES, label

COLOURS = (SERIES[1], SERIES[0], *SERIES[2:])
"""Those of the report, with the oracle's first."""
GREY, PALE = MUTED, "#e6e9ed"


def new_figure(width: float, height: float) -> Figure:
    """A figure that `pyplot.show` and notebooks know about."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def check_axes(ax: Any) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")


def check_figure(figure: Any) -> None:
    if figure is not None and not isinstance(figure, FigureBase):
        raise InputError(f"figure must be a matplotlib figure, not a {type(figure).__name__}")


def whole_figure(part: FigureBase) -> Figure:
    return cast(Figure, part.figure)


def text(name: str) -> str:
    """A user's name for something, such that matplotlib does not read it as mathematics."""
    return label(name).replace("$", r"\$")


def dress(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Label the axes, and take away what does not carry data."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, entries: Iterable[tuple[Artist, str]], **options: Any) -> None:
    handles, names = zip(*entries, strict=True)
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(name)  # For a legend that the user makes.
    shown = ax.legend(handles, ["name"] * len(names), frameon=False, **options)
    for line in shown.get_lines():
        line.set_alpha(1)
    for entry, name in zip(shown.get_texts(), names, strict=True):
        entry.set_text(name)  # Given as a label, a name that begins with _ would be left out.
