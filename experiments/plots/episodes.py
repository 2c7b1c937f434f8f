"""Episodes of one agent or several, on the same scenarios."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from exactgym._support.arrays import Floats, as_integer
from exactgym.baselines.catalog import baseline
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError
from exactgym.experiments.plots import canvas
from exactgym.experiments.plots.window import index_of
from exactgym.oracle.core.protocols import BaseSolution
from exactgym.scoring import Episodes, rollout
from exactgym.scoring.agents.matching import as_met_by

_MOST_EPISODES = 1000
_VARIABLES_SHOWN = 4
"""Of the states, and of the actions, unless the user names them."""
_MOST_MARKED = 30
"""Stages. Longer episodes are drawn without markers."""


def episodes(
    agents: Any,
    env: Any = None,
    *,
    count: int = 1,
    seed: int = 0,
    show: Sequence[str] | None = None,
    batched: bool = False,
    figure: FigureBase | None = None,
) -> Figure:
    """Draw episodes stage by stage: the mode, the states, the actions and the cost so far.

    They are the first `count` episodes that `exactgym.score` samples with this seed.

    Args:
        agents: A `Solution`, an agent that `exactgym.score` takes, or a dict of those by name.
        env: As for `exactgym.score`. It may be left out if every agent is a `Solution`.
        count: How many episodes of each agent.
        seed: Chooses the scenarios, which are the same for every agent.
        show: The panels: "mode", "cost", or names of states and actions. By default the first
            four states and actions are among them.
        batched: As for `exactgym.score`.
        figure: An empty figure or subfigure to draw in; by default a new one.

    Example:
        >>> agents = {name: exactgym.baseline(name, "LOB-v0") for name in ("oracle", "naive")}
        >>> figure = exactgym.plot.episodes(agents, "LOB-v0", show=["order", "cost"])
    """
    named = _named(agents)
    count = as_integer(count, "count", 1, _MOST_EPISODES)
    canvas.check_figure(figure)
    players = {name: _player(agent, env) for name, agent in named.items()}
    task, *others = (as_met_by(agent, place).task for agent, place in players.values())
    problem = task.problem
    if any(other.problem != problem for other in others):
        raise InputError(
            "the solutions and env must all be of one problem, with the same arguments"
        )
    panels = _panels(show, task)
    played = [
        rollout(agent, place, episodes=count, seed=seed, batched=batched)
        for agent, place in players.values()
    ]

    figure = figure or canvas.new_figure(7.0, 0.8 + 1.3 * len(panels))
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    style: dict[str, Any] = {"alpha": max(count**-0.5, 0.1), "linewidth": 1.4}
    if task.episode_length <= _MOST_MARKED:
        style |= {"marker": "o", "markersize": 3.5}
    keys = []
    for ax, panel in zip(axes, panels, strict=True):
        is_variable = panel in _variables(problem)
        if panel == "mode" and not is_variable:
            ax.plot(
                played[0].modes.T, color=canvas.GREY, drawstyle="steps-mid", alpha=style["alpha"]
            )
            ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        else:
            keys = [
                ax.plot(_series(each, task, panel).T, color=_colour(i), **style)[0]
                for i, each in enumerate(played)
            ]
        is_total = panel == "cost" and not is_variable
        canvas.dress(ax, y="cost so far" if is_total else canvas.text(panel))
    axes[-1].set_xlabel("stage")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels(axes)
    if keys and isinstance(agents, Mapping):
        entries = zip(keys, map(canvas.text, named), strict=True)
        canvas.legend(axes[0], entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return canvas.whole_figure(figure)


def _named(agents: Any) -> Mapping[str, Any]:
    if isinstance(agents, list | tuple):
        raise InputError('give several agents as a dict by name, such as {"mine": agent}')
    if not isinstance(agents, Mapping):
        return {"agent": agents}
    if not agents or not all(isinstance(name, str) for name in agents):
        raise InputError(f"agents needs at least one name, each a string, not {list(agents)!r}")
    return agents


def _player(agent: Any, env: Any) -> tuple[Any, Any]:
    """An agent, and where it plays. A solution plays on its bare problem, past any wrappers."""
    if not isinstance(agent, BaseSolution):
        if env is None:
            raise InputError("env is needed, unless every agent is a Solution")
        return agent, env
    place = agent.problem if env is None else as_met_by(agent, env).task
    return baseline("oracle", place, solution=agent), place


def _variables(problem: Any) -> tuple[str, ...]:
    """Episodes hold no hidden coordinates, only a belief about them."""
    hidden = getattr(problem, "hidden", ())
    return (*(name for name in problem.state_names if name not in hidden), *problem.action_names)


def _panels(show: Sequence[str] | None, task: BaseTask) -> list[str]:
    problem = task.problem
    if show is None:
        states = [it for it in problem.state_names if it in _variables(problem)]
        actions = problem.action_names
        mode = ["mode"] if task.kind == "lq" and problem.n_modes > 1 else []
        show = [*mode, *states[:_VARIABLES_SHOWN], *actions[:_VARIABLES_SHOWN], "cost"]
    known = ["mode", *_variables(problem), "cost"]
    listed = show if isinstance(show, list | tuple) and show else [show]
    return list(dict.fromkeys(known[index_of(name, known, "a name in show")] for name in listed))


def _series(played: Episodes, task: BaseTask, panel: str) -> Floats:
    """[episode, stage]. A state or action that is named "cost" comes before the running cost."""
    problem = task.problem
    if panel not in _variables(problem):
        return played.costs.cumsum(axis=1)
    both = np.concatenate([task.state_of(played.modes, played.states), played.actions], axis=2)
    return both[..., (problem.state_names + problem.action_names).index(panel)]


def _colour(index: int) -> str:
    return canvas.COLOURS[index % len(canvas.COLOURS)]
