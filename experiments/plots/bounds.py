"""How the bounds of a solve by cuts close."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from exactgym._support.arrays import Floats
from exactgym._support.formatting import between
from exactgym.errors import InputError, NotApplicableError
from exactgym.experiments.plots import canvas
from exactgym.experiments.report.style import COLUMN, SMALLEST_GAP, percent_scale
from exactgym.oracle.lq.solution import Solution, history_of


def bounds(solution: Solution, *, figure: FigureBase | None = None) -> Figure:
    """Draw the bounds on the optimal cost, and the gap between them, as cuts were added.

    The lower bound is proven at every point. The last upper bound is the one in `solution.bounds`,
    and the earlier ones are rough estimates, which the solver made to decide when to stop.

    Args:
        solution: A solution by the method "cuts". One that was loaded or resumed keeps its history.
        figure: An empty figure or subfigure to draw in; by default a new one.

    Raises:
        NotApplicableError: The solution is by another method, or has no finite bound.

    Example:
        >>> solution = exactgym.solve("Electricity-v0", method="cuts")
        >>> figure = exactgym.plot.bounds(solution)
    """
    if not isinstance(solution, Solution):
        raise InputError(f"give a Solution from exactgym.solve, not a {type(solution).__name__}")
    canvas.check_figure(figure)
    paths, lower, upper = _measurements(solution)
    figure = figure or canvas.new_figure(6.0, 4.6)
    above, below = figure.subplots(2, sharex=True)
    look = {"marker": ".", "lw": 1.2}
    upper_name = "upper bound, estimated" + ", at last proven" * solution.upper_is_proven
    keys = [
        (above.plot(paths, upper, color=canvas.COLOURS[1], **look)[0], upper_name),
        (above.plot(paths, lower, color=canvas.COLOURS[0], **look)[0], "lower bound, proven"),
    ]
    above.fill_between(paths, lower, upper, color=canvas.PALE, lw=0)
    above.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(above, keys)
    canvas.dress(above, y="optimal cost", title=f"Bounded from {between(solution.bounds)}")

    size = abs(lower[-1])
    widths = np.maximum((upper - lower) / (size or 1.0), SMALLEST_GAP)
    below.plot(paths, widths, color=canvas.GREY, **look)
    if np.isnan(widths).all():
        below.set_ylim(0.01, 1)
    below.set_yscale("log")
    if size:
        percent_scale(below.yaxis)
    canvas.dress(below, "simulated paths", "gap between the bounds")
    _scale_paths(below, paths)
    figure.align_ylabels([above, below])
    return canvas.whole_figure(figure)


def at_column_width(solution: Solution) -> Figure:
    return bounds(solution, figure=Figure(figsize=(COLUMN, 3.0)))


def _measurements(solution: Solution) -> Floats:
    """Paths, lower and upper bounds. An infinite upper bound is NaN, which is not drawn."""
    history = history_of(solution)
    if history is None:
        raise NotApplicableError(
            f"this solution is by the {solution.method} method, which closes no bounds; "
            'solve with --method cuts (method="cuts" in Python) to see them'
        )
    # Of two measurements of the same cuts, the later is the careful one.
    history = history[np.diff(history[:, 0], append=np.inf) > 0]
    history = history[np.isfinite(history[:, 1])]
    if not len(history):
        raise NotApplicableError("this solve measured no finite bound, so there is nothing to draw")
    return np.where(np.isfinite(history), history, np.nan).T


def _scale_paths(axes: Axes, paths: Floats) -> None:
    axes.set_xscale("log")
    axes.set_xlim(paths[0] / 1.5, paths[-1] * 1.5)
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1.0,) if paths[-1] > 100 * paths[0] else (1, 2, 5))
    )
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_locator(NullLocator())
