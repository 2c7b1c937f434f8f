"""The optimal action of a finite problem along one coordinate, at several values of another."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from exactgym._support.arrays import Ints, as_integer
from exactgym.envs.lookup import task_of
from exactgym.envs.simulation.episodes import play
from exactgym.errors import InputError
from exactgym.experiments.plots import canvas
from exactgym.experiments.plots.window import by_name, index_of
from exactgym.oracle.core.protocols import solved_process
from exactgym.oracle.finite.solution import FiniteSolution
from exactgym.oracle.finite.tables import as_integers

_EPISODES, _MOST_POINTS, _MOST_MARKED, _LINES = 32, 801, 60, 5


def draw(
    solution: FiniteSolution,
    stage: int,
    state: Any,
    action: Any,
    limits: Any,
    at: Any,
    ax: Axes | None,
) -> Axes:
    """`policy` describes the arguments. A hidden coordinate is taken as known for now."""
    problem, solved, task = solution.problem, solution._solved(), task_of(solution.problem)
    names, tables = problem.state_names, task.tables
    stage = as_integer(stage, "stage", 0, problem.horizon and problem.horizon - 1)
    along = 0 if state is None else index_of(state, names, "state")
    component = 0 if action is None else index_of(action, problem.action_names, "action")
    ranges = by_name(limits, "limits", [names[along]], (2,), "a pair (low, high)")
    fixed = by_name(at, "at", [name for name in names if name != names[along]], (), "one number")
    visited = _optimal_paths(task, solution)
    usual = np.quantile(visited, 0.5, axis=0, method="lower")
    centre = [fixed.get(name, value) for name, value in zip(names, usual, strict=True)]
    centre = as_integers(tables.states, centre, "at").astype(np.int64).tolist()

    values = np.array(problem.states[names[along]])
    margin = 2 * tables.states.steps[along]
    low, high = ranges.get(
        names[along], (visited[:, along].min() - margin, visited[:, along].max() + margin)
    )
    values = values[(low <= values) & (values <= high)]
    if not len(values):
        raise InputError(f"limits must run from low to high, and hold a value of {names[along]}")
    values = values[:: -(-len(values) // _MOST_POINTS)]
    free = [
        name for name in (*problem.hidden, *names) if name != names[along] and name not in fixed
    ]
    across = names.index(free[0]) if free else along
    met = np.unique(
        problem.states[names[across]] if names[across] in problem.hidden else visited[:, across]
    )
    levels = np.unique(np.quantile(met, np.linspace(0, 1, _LINES if free else 1), method="nearest"))

    ax = ax or canvas.new_figure(6.4, 4.2).subplots()
    colours = colormaps["viridis"](np.linspace(0.25 if len(levels) < 3 else 0, 0.8, len(levels)))
    for rank, (level, colour) in enumerate(zip(levels, colours, strict=True)):
        states = np.tile(centre, (len(values), 1))
        states[:, across] = level
        states[:, along] = values
        modes = tables.states.index_of(states)
        has_action = solved.has_value(modes) & ~tables.has_ended(modes)
        modes, curve = modes[has_action], np.full(len(modes), np.nan)
        curve[has_action] = solved.action(stage, modes, task.known_beliefs(modes))[:, component]
        # Whole numbers often coincide, so each line is thinner than the one beneath it.
        width = 1.2 + 0.7 * (len(levels) - 1 - rank)
        size = 2 + width if len(values) <= _MOST_MARKED else 0
        ax.plot(values, curve, "o-", color=colour, lw=width, ms=size, label=str(level))
    if free:
        believed = "believed " * (free[0] in problem.hidden)
        ax.legend(frameon=False, title=believed + canvas.text(free[0]))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    held = [
        f"{canvas.text(name)} = {centre[i]}"
        for i, name in enumerate(names)
        if i not in (along, across)
    ]
    caption = ", ".join(held) if len(held) <= 4 else f"{len(held)} other coordinates fixed"
    opening = f"Stage {stage}: the" if problem.horizon else "The"
    title = f"{opening} {'optimal' if solution.exact else 'approximate'} policy\n{caption}"
    labels = map(canvas.text, (names[along], problem.action_names[component]))
    canvas.dress(ax, *labels, title=title.strip())  # type: ignore[misc]
    return ax


def _optimal_paths(task: Any, solution: FiniteSolution) -> Ints:
    """[N, coordinate]: a sample of the states that the policy meets."""
    rng = np.random.default_rng(0)
    modes, x = task.process.start.from_uniforms(rng.random((_EPISODES, 1)))
    uniforms = rng.random((task.episode_length, _EPISODES))
    steps = play(task, solved_process(solution).action, modes, x, uniforms)
    return np.concatenate([task.state_of(step.modes, step.states) for step in steps])
