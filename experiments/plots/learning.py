"""How the true gap falls as agents train."""

import numbers
import os
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from exactgym._support.arrays import Floats
from exactgym._support.files import PathLike
from exactgym.errors import InputError
from exactgym.experiments.leaderboard import read_results, standings
from exactgym.experiments.plots import canvas
from exactgym.experiments.plots.window import index_of
from exactgym.experiments.report.curves import LearningCurves
from exactgym.experiments.report.style import is_drawable
from exactgym.scoring import Score


def learning_curves(
    runs: Any,
    *,
    env: str | None = None,
    baselines: Mapping[str, float | Score] | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the true gap against the steps of training, with its median and range over seeds.

    Each seed is interpolated between its own scores, and counts only from its first to its last. An
    infinite gap counts as the worst and is not drawn, and one below 1e-9 is drawn at 1e-9. Against
    bounds, gaps are from the lower bound; the title says so only if you pass scores or a file.

    Args:
        runs: One run, a list of runs with one for each seed, a dict of either by the agent's name,
            or the path of a results file of `bench`. A run is a `RegretCallback`, or a list of
            pairs (steps, gap) or (steps, `Score`). A gap is a fraction.
        env: Which environment of a results file, if agents trained in several.
        baselines: Level lines, as a dict of gaps or scores by name. With a results file, a list of
            its agents will do, and the default is the nearest on each side of the best run.
        ax: The axes to draw in; by default a new figure.

    Example:
        >>> run = [(0, 0.1), (10_000, 0.02), (20_000, 0.005)]
        >>> figure = exactgym.plot.learning_curves({"mine": run}, baselines={"naive": 0.1})
    """
    canvas.check_axes(ax)
    is_file = isinstance(runs, str | os.PathLike)
    curves, known = _of_file(runs, env) if is_file else (_of_runs(runs, env), {})
    if baselines is not None:
        curves = replace(curves, levels=_levels(baselines, known))

    # Beside a user's own axes, which may be a narrow panel, a legend would take most of their room.
    place = {"fontsize": "small"} if ax else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    title = curves.title.replace(", ", ",\n") if ax else curves.title
    ax = ax or canvas.new_figure(7.0, 4.0).subplots()
    keys = curves.draw(ax, canvas.COLOURS)
    canvas.dress(ax, "environment steps", "gap", title)
    if named := [(line, canvas.text(name)) for line, name in keys if name]:
        canvas.legend(ax, named, **place)
    return canvas.whole_figure(ax.figure)


def _of_file(path: PathLike, env: str | None) -> tuple[LearningCurves, dict[str, float]]:
    """The curves of one environment, and the gap of every agent that was scored in it."""
    results = read_results(path)
    envs = list(dict.fromkeys(record.env for record in results.records if record.curve))
    if not envs:
        raise InputError(f"{os.fspath(path)} has no learning curve, since no agent in it trained")
    if env is not None or len(envs) > 1:
        envs = [envs[index_of(env, envs, "env")]]
    records = [each for each in results.records if each.env == envs[0]]
    ranked = [each for each in standings(results) if each.env == envs[0]]
    gaps = {each.agent: each.gap for each in ranked if each.gap is not None}
    return LearningCurves.of_records(records, ranked), gaps


def _of_runs(runs: Any, env: str | None) -> LearningCurves:
    if env is not None:
        raise InputError("env chooses among the environments of a results file; leave it out")
    named = runs if isinstance(runs, Mapping) else {"": runs}
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError(f"runs needs at least one name, each a string, not {list(named)!r}")
    seeds = {name: _seeds(each) for name, each in named.items()}
    gaps = [gap for agent in seeds.values() for run in agent for _, gap in run]
    rows = {name: [_as_rows(run) for run in agent] for name, agent in seeds.items()}
    return LearningCurves(rows, {}, [gap for gap in gaps if isinstance(gap, Score)])


def _seeds(given: Any) -> list[Any]:
    """One agent's runs, each as its pairs."""
    if _is_run(given):
        return [_pairs(given)]
    if _is_list(given) and all(map(_is_run, given)):
        return [_pairs(run) for run in given]
    raise InputError(
        "a run is a RegretCallback that has been used, or a list of pairs (steps, gap) or "
        f"(steps, Score). Give one or a list of them, not {reprlib.repr(given)}"
    )


def _pairs(run: Any) -> Any:
    return getattr(run, "curve", run)


def _is_list(given: Any) -> bool:
    return (isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0) and len(given) > 0


def _is_run(given: Any) -> bool:
    return _is_list(_pairs(given)) and all(
        _is_list(pair) and len(pair) == 2 and _is_number(pair[0]) and _is_gap(pair[1])
        for pair in _pairs(given)
    )


def _is_number(given: Any) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool)


def _is_gap(given: Any) -> bool:
    return isinstance(given, Score) or _is_number(given)


def _gap(given: Any) -> float:
    return given.gap if isinstance(given, Score) else float(given)


def _as_rows(run: Any) -> Floats:
    rows = np.array([(steps, _gap(gap)) for steps, gap in run], dtype=float)
    steps, gaps = rows.T
    if not (np.isfinite(steps).all() and steps[0] >= 0 and (np.diff(steps) > 0).all()):
        shown = reprlib.repr(steps.tolist())
        raise InputError(f"a run's steps must be finite and rise from 0 or more, not {shown}")
    if np.isnan(gaps).any():
        raise InputError(f"a run's gap is NaN after {steps[np.isnan(gaps)][0]:g} steps")
    return rows


def _levels(baselines: Any, known: dict[str, float]) -> dict[str, float]:
    if isinstance(baselines, list | tuple) and known:
        names = [*known]
        baselines = [names[index_of(name, names, "a name in baselines")] for name in baselines]
        baselines = {name: known[name] for name in baselines}
    if not isinstance(baselines, Mapping) or not all(
        isinstance(name, str) and _is_gap(gap) for name, gap in baselines.items()
    ):
        raise InputError(
            'baselines is a dict of gaps or scores by name, such as {"naive": score}, or a list of '
            f"the agents of a results file, not {reprlib.repr(baselines)}"
        )
    for name, gap in baselines.items():
        if not is_drawable(_gap(gap)):
            raise InputError(
                f"the gap of {name!r} is {_gap(gap):g}, which has no place on a logarithmic axis"
            )
    return {name: _gap(gap) for name, gap in baselines.items()}
