"""The optimal action along one state, in several modes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from exactgym._support.arrays import as_integer
from exactgym.errors import InputError
from exactgym.experiments.plots import canvas, finite_policy
from exactgym.experiments.plots.window import Window, as_solution, feasible_actions, index_of
from exactgym.oracle.finite.solution import FiniteSolution
from exactgym.oracle.lq.solution import Solution, is_lookup

_LOOKED_UP, _SOLVED = 801, 41
"""A tree is solved afresh at each point."""
_MODES_SHOWN = 6


def policy(
    solution: Solution | FiniteSolution,
    stage: int = 0,
    modes: int | Sequence[int] | None = None,
    *,
    state: str | None = None,
    action: str | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the optimal action against one state, a line for each mode.

    A line is left out where the state is infeasible. A finite problem gets a line for each of a
    few values of the first other coordinate that `at` does not fix.

    Args:
        solution: From `exactgym.solve`.
        stage: Which decision.
        modes: One mode or several; by default up to six, evenly spaced.
        state: The name of the state on the axis; by default the first.
        action: The name of the action; by default the first.
        limits: The state's range, by name; by default that on optimal paths.
        at: The value of any other state, by name; by default a usual one on optimal paths.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> figure = exactgym.plot.policy(exactgym.solve("LOB-v0"), stage=2, at={"spread": 1.0})
    """
    canvas.check_axes(ax)
    if isinstance(solution, FiniteSolution):
        if modes is not None:
            raise InputError("a finite problem has no modes; fix its other coordinates with `at`")
        ax = finite_policy.draw(solution, stage, state, action, limits, at, ax)
        return canvas.whole_figure(ax.figure)
    problem = as_solution(solution).problem
    stage = as_integer(stage, "stage", 0, problem.n_stages - 1)
    chosen = _modes(modes, problem.n_modes)
    along = 0 if state is None else index_of(state, problem.state_names, "state")
    component = 0 if action is None else index_of(action, problem.action_names, "action")
    window = Window.of(solution, stage, [along], limits, at)
    is_slow = solution.exact and not is_lookup(solution)
    x = window.states(np.linspace(0, 1, _SOLVED if is_slow else _LOOKED_UP)[:, None])
    curves = [feasible_actions(solution, stage, mode, x)[:, component] for mode in chosen]

    ax = ax or canvas.new_figure(6.4, 4.2).subplots()
    colours = colormaps["viridis"](np.linspace(0.25 if len(chosen) < 3 else 0, 0.8, len(chosen)))
    for mode, curve, colour in zip(chosen, curves, colours, strict=True):
        ax.plot(x[:, along], curve, color=colour, label=f"mode {mode}")
    if problem.n_modes > 1:
        ax.legend(frameon=False)
    if np.isnan(curves).all():
        ax.text(0.5, 0.5, "no feasible state in view", ha="center", transform=ax.transAxes)
    ax.set_xlim(x[0, along], x[-1, along])
    kind = "optimal" if solution.exact else "approximate"
    canvas.dress(
        ax,
        canvas.text(problem.state_names[along]),
        canvas.text(problem.action_names[component]),
        f"Stage {stage}: the {kind} policy\n{window.caption()}".strip(),
    )
    return canvas.whole_figure(ax.figure)


def _modes(modes: int | Sequence[int] | None, count: int) -> list[int]:
    if modes is None:
        return np.linspace(0, count - 1, min(count, _MODES_SHOWN)).round().astype(int).tolist()
    several = isinstance(modes, list | tuple | range) or getattr(modes, "ndim", 0) > 0
    listed: Sequence[object] = modes if several else [modes]  # type: ignore[assignment]
    chosen = [as_integer(mode, "a mode", 0, count - 1) for mode in listed]
    if not chosen:
        raise InputError("modes must list at least one mode")
    return list(dict.fromkeys(chosen))
