"""The charts that show where one agent loses."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from exactgym._support.arrays import Floats
from exactgym.experiments.leaderboard import Decision, Record
from exactgym.experiments.report.style import AGENT, MUTED, ORACLE, RULE, WIDTH, label


def diagnosis(record: Record) -> Figure:
    """Regret by stage, the actions against the oracle's, and the critic against the true value."""
    assert record.score is not None
    valued = [decision for decision in record.sample if decision.critic is not None]
    is_bounded = np.isinf(record.score.error_bound)
    best = "oracle's" if is_bounded else "optimal"
    has_stages = len(record.score.by_stage) > 1
    count = has_stages + 2 * bool(record.sample) + bool(valued)
    figure = Figure(figsize=(WIDTH * max(count, 2) / max(count, 3), 2.6))
    panels = (figure.add_subplot(1, count, place + 1) for place in range(count))
    if has_stages:
        _by_stage(next(panels), np.array(record.score.by_stage))
    if record.sample:
        _across_states(next(panels), record)
        taken, optimal = _actions(record.sample)
        words = {"title": f"Action against the {best}", "xlabel": best, "ylabel": "taken"}
        _against(next(panels), optimal.ravel(), taken.ravel(), words)
    if valued:
        values, critics = np.array([(each.value, each.critic) for each in valued]).T
        words = {"title": "Critic against true value", "xlabel": f"{best} cost-to-go"}
        if valued[0].policy_value is not None:  # Older results have only the optimal values.
            values = np.array([each.policy_value for each in valued])
            words["xlabel"] = "its policy's cost-to-go"
        _against(next(panels), values, critics, words | {"ylabel": "critic's estimate"})
    for axes in figure.axes:
        axes.locator_params("x", nbins=4)
        axes.locator_params("y", nbins=6)
    return figure


def _by_stage(axes: Axes, regrets: Floats) -> None:
    shares, stages = regrets / (regrets.sum() or 1.0), np.arange(len(regrets))
    if len(stages) <= 50:
        axes.bar(stages, shares, color=AGENT)
    else:
        axes.stairs(shares, np.append(stages, len(stages)) - 0.5, color=AGENT, fill=True)
    axes.set(title="Share of regret by stage", xlabel="stage")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def _across_states(axes: Axes, record: Record) -> None:
    """The action that errs most, along the state that says most about its optimal size."""
    states = np.array([decision.state for decision in record.sample])
    taken, optimal = _actions(record.sample)
    j = int(np.abs(taken - optimal).sum(axis=0).argmax())
    i = _most_telling(states, optimal[:, j])
    axes.vlines(states[:, i], optimal[:, j], taken[:, j], color=RULE, lw=0.6, zorder=1)
    axes.plot(states[:, i], optimal[:, j], "o", color=ORACLE, mfc="none", ms=4, mew=0.7)
    axes.plot(states[:, i], taken[:, j], ".", color=AGENT, ms=3)
    axes.legend(axes.lines, ["oracle", "agent"], handletextpad=0, borderaxespad=0)
    axes.set_title("Actions across states")
    axes.set(xlabel=label(record.state_names[i]), ylabel=label(record.action_names[j]))


def _against(axes: Axes, truths: Floats, estimates: Floats, words: dict[str, str]) -> None:
    """A scatter that lies on the diagonal where the agent is right."""
    axes.axline((truths[0], truths[0]), slope=1, color=MUTED, lw=0.8, ls="--")
    axes.plot(truths, estimates, ".", color=AGENT, ms=4, alpha=0.6, mew=0)
    axes.set(**words)


def _actions(decisions: Sequence[Decision]) -> tuple[Floats, Floats]:
    """The actions taken and the optimal ones, each [N, actions]."""
    pairs = np.array([(decision.action, decision.optimal_action) for decision in decisions])
    return pairs[:, 0], pairs[:, 1]


def _most_telling(states: Floats, actions: Floats) -> int:
    """The component of the state with the strongest correlation with the actions."""
    deviations = states.std(axis=0)
    covariances = (actions - actions.mean()) @ (states - states.mean(axis=0))
    return int(np.argmax(np.abs(covariances) / np.where(deviations > 0, deviations, np.inf)))
