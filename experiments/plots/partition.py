"""A plane's cut through the regions of one stage and mode."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from exactgym._support.arrays import Floats, as_integer
from exactgym.errors import InputError
from exactgym.experiments.plots import canvas
from exactgym.experiments.plots.window import (
    Window,
    as_solution,
    feasible_actions,
    first_mode,
    index_of,
)
from exactgym.oracle.lq.solution import Solution
from exactgym.oracle.lq.solvers.backend import Region
from exactgym.oracle.lq.tolerances import FEASIBILITY

_TILES = ("#7fb3d9", "#f5b98a", "#8fcbb0", "#b9a0d6", "#ecd27a", "#e79ab8", "#3f8f9e", "#d9744a")
_SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
_PIXELS = 400
_SMALLEST_AREA = 1e-12
"""Of a region's cut, relative to the window's."""
_NARROW = 0.01
"""A region narrower than this share of the window gets a finer outline, or that would hide it."""


def partition(
    solution: Solution,
    stage: int = 0,
    mode: int | None = None,
    *,
    states: Sequence[str] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    at: Mapping[str, float] | None = None,
    action: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the regions on which the policy is linear. Infeasible states are grey.

    Args:
        solution: From `exactgym.solve`.
        stage: Which decision.
        mode: By default the likeliest one to start in.
        states: The names of the two states on the axes; by default the first two.
        limits: The range of either, by name; by default that on optimal paths.
        at: The value of any other state, by name; by default its mean on optimal paths.
        action: Colour by this action's optimal value, and not by region.
        ax: Where to draw; by default in a new figure.

    Raises:
        NotApplicableError: The solution has no partition. Solve with `method="partition"`.

    Example:
        >>> figure = exactgym.plot.partition(exactgym.solve("LOB-v0"), stage=7, action="order")
    """
    problem = as_solution(solution).problem
    canvas.check_axes(ax)
    stage = as_integer(stage, "stage", 0, problem.n_stages - 1)
    mode = first_mode(problem) if mode is None else mode
    shown = _shown(states, problem.state_names)
    component = None if action is None else index_of(action, problem.action_names, "action")
    regions = solution.regions(stage, mode)
    window = Window.of(solution, stage, shown, limits, at)
    # With one state the second axis means nothing, and regions are bands.
    low, high = np.append(window.low[shown], 0.0)[:2], np.append(window.high[shown], 1.0)[:2]
    cuts = outlines(regions, window)

    ax = ax or canvas.new_figure(6.4, 4.8 if len(shown) == 2 else 1.8).subplots()
    ax.set_facecolor(canvas.PALE)
    width = [0.7 * min(_area(cut) / np.ptp(cut, axis=0).max() / _NARROW + 0.15, 1) for cut in cuts]
    tiles = _colouring(cuts) if component is None else "none"
    shapes = [low + cut * (high - low) for cut in cuts]
    ax.add_collection(
        PolyCollection(shapes, facecolors=tiles, edgecolors="white", linewidths=width)
    )
    if component is not None:
        pixels = _pixels(solution, stage, mode, window)[..., component]
        extent = (low[0], high[0], low[1], high[1])
        image = ax.imshow(pixels, origin="lower", extent=extent, aspect="auto")
        ax.figure.colorbar(image, ax=ax, label=canvas.text(problem.action_names[component]))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if len(shown) == 1:
        ax.set_yticks([])
    names = [*(canvas.text(problem.state_names[i]) for i in shown), ""]
    canvas.dress(ax, names[0], names[1], _title(window, stage, mode, len(cuts), len(regions)))
    return canvas.whole_figure(ax.figure)


def outlines(regions: Sequence[Region], window: Window) -> list[Floats]:
    """The corners [corner, 2] of each region in view, on the window scaled to the unit square."""
    spans = np.zeros((len(window.low) + 1, 2))
    for axis, state in enumerate(window.shown):
        spans[state, axis] = window.high[state] - window.low[state]
    corner = np.append(window.low, 1.0)
    found = []
    for region in regions:
        rows = region.inequalities
        slopes, offsets = rows @ spans, rows @ corner
        # A window that lies in a facet's plane, as at a spread of zero, still shows the region.
        slack = FEASIBILITY * (abs(rows) @ abs(corner)) * ~slopes.any(axis=1)
        polygon = _SQUARE
        for slope, offset in zip(slopes, offsets - slack, strict=True):
            polygon = _clipped(polygon, polygon @ slope + offset)
        if _area(polygon) > _SMALLEST_AREA:
            found.append(polygon)
    return found


def _clipped(polygon: Floats, heights: Floats) -> Floats:
    """The part of a convex polygon where a linear function, given at its corners, is at most 0."""
    if (heights <= 0).all():
        return polygon
    corners = []
    for this in range(len(polygon)):
        before = this - 1
        if (heights[before] <= 0) != (heights[this] <= 0):
            share = heights[before] / (heights[before] - heights[this])
            corners.append(polygon[before] + share * (polygon[this] - polygon[before]))
        if heights[this] <= 0:
            corners.append(polygon[this])
    return np.reshape(corners, (-1, 2))


def _area(polygon: Floats) -> float:
    x, y = polygon.T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _colouring(cuts: list[Floats]) -> list[str]:
    """For each polygon, the colour that is rarest at its corners, and then in the whole picture."""
    at_corner: dict[tuple[float, ...], Floats] = defaultdict(lambda: np.zeros(len(_TILES)))
    covered, colours = np.zeros(len(_TILES)), []
    for cut in cuts:
        tallies = [at_corner[tuple(corner)] for corner in cut.round(7)]
        clashes = np.sum([tally / max(tally.sum(), 1) for tally in tallies], axis=0)
        colour = np.lexsort((covered, clashes))[0]
        for tally in tallies:
            tally[colour] += 1
        covered[colour] += _area(cut)
        colours.append(_TILES[colour])
    return colours


def _pixels(solution: Solution, stage: int, mode: int, window: Window) -> Floats:
    """The optimal actions [row, column, action] over the window."""
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    positions = np.stack(np.meshgrid(*[centres] * len(window.shown)), axis=-1)
    x = window.states(positions.reshape(-1, len(window.shown)))
    return feasible_actions(solution, stage, mode, x).reshape(len(x) // _PIXELS, _PIXELS, -1)


def _shown(states: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    count = min(len(names), 2)
    if states is None:
        return list(range(count))
    listed = states if isinstance(states, list | tuple) else [states]
    shown = [index_of(name, names, "a name in states") for name in listed]
    if len(shown) != count or len(set(shown)) != count:
        raise InputError(f"states must name {count} different states, not {states!r}")
    return shown


def _title(window: Window, stage: int, mode: int, in_view: int, total: int) -> str:
    place = f"Stage {stage}" + (f", mode {mode}" if window.problem.n_modes > 1 else "")
    count = f"{total:,}" if in_view == total else f"{in_view:,} of {total:,}"
    first_line = f"{place}: {count} {'region' if total == 1 else 'regions'}"
    return f"{first_line}\n{window.caption()}".strip()
