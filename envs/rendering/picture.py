"""An episode as an image. It uses no window and none of pyplot's global state."""

from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from exactgym._support.arrays import Floats
from exactgym.envs.rendering.scene import Scene

_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "text.parse_math": False,
}
_MOST_NAMED = 10
"""Lines past the colour cycle's length get no place in a legend."""
_LONGEST_NAME = 14


def picture(scene: Scene) -> NDArray[np.uint8]:
    """[480, 896, 3]: the books or the state on the left, and the episode so far on the right."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(8.96, 4.8), dpi=100, facecolor="white")
        figure.suptitle(scene.title, fontsize=11)
        # Fixed margins keep the panels still from one frame of a video to the next.
        margins = {"left": 0.11, "right": 0.87, "top": 0.87, "bottom": 0.1}
        grid = figure.add_gridspec(3, 2, width_ratios=[2, 3], hspace=0.5, wspace=0.25, **margins)
        (_books if len(scene.books) else _bars)(figure.add_subplot(grid[:, 0]), scene)
        states, actions, costs = (figure.add_subplot(grid[row, 1]) for row in range(3))
        scaled = scene.states / scene.scales
        _lines(states, scene, "State, scaled", scaled, scene.state_names)
        _lines(actions, scene, "Action", scene.actions, scene.action_names)
        _lines(costs, scene, "Cost so far", np.append(0, scene.costs.cumsum()), [])
        costs.set_xlabel("stage")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _books(axes: Axes, scene: Scene) -> None:
    """Each book as a block of offers, side by side. The gap beneath it is the spread."""
    spreads, depths = scene.books.T
    assert scene.task.interface.depths is not None
    # A rare mode of great depth must not shrink the books of all the others to hairlines.
    deepest, top = min(scene.task.interface.depths.max(), 3 * depths.max()), scene.highest_price
    venues, widths = np.arange(len(depths)), 0.9 * depths / deepest
    axes.bar(venues, spreads, widths, facecolor="none", edgecolor="0.7", hatch="//")
    axes.bar(venues, top - spreads, widths, bottom=spreads, color="slategray")
    axes.set_xticks(venues[:_MOST_NAMED], [f"{depth:.4g}" for depth in depths[:_MOST_NAMED]])
    axes.set(xlim=(-0.5, len(depths) - 0.5), ylim=(0, top))
    axes.set(xlabel="depth: shares per unit of price", ylabel="price above the fundamental value")
    axes.set_title(f"Offers, with {scene.state[0]:.6g} shares left to buy")


def _bars(axes: Axes, scene: Scene) -> None:
    positions = np.arange(len(scene.state))
    axes.barh(positions, scene.sizes, 0.6, color=[f"C{place}" for place in positions])
    if len(positions) <= 3 * _MOST_NAMED:
        axes.set_yticks(positions, [name[:_LONGEST_NAME] for name in scene.state_names])
        for place, value, size in zip(positions, scene.state, scene.sizes, strict=True):
            axes.annotate(f" {value:.5g}", (max(size, 0), place), va="center")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(
        xlim=(-1.1 * scene.widest, 1.6 * scene.widest), ylim=(max(len(positions), 3) - 0.5, -0.5)
    )
    axes.set_xticks([])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.set_title("State")


def _lines(axes: Axes, scene: Scene, title: str, values: Floats, names: list[str]) -> None:
    stages = scene.task.episode_length
    style = {"marker": "o", "markersize": 3 if stages <= 50 else 0, "linewidth": 1.2}
    times = scene.first + np.arange(len(values))
    lines = axes.plot(times, values, clip_on=False, color=None if names else "black", **style)  # type: ignore[arg-type]
    axes.set_xlim(0, stages)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:g}")  # A common factor would push the title up.
    axes.set_title(title)
    if names and len(values):
        labels = [name[:_LONGEST_NAME] for name in names[:_MOST_NAMED]]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.3)}
        axes.legend(lines[: len(labels)], labels, handlelength=1, labelspacing=0.15, **place)
