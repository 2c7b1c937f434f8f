"""A page for each environment id, from its model's docstring and from the environment itself."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from docs._tools import leaderboard
from docs._tools.docstrings import Docstring, code, with_equations
from exactgym.envs.finite.task import FiniteTask
from exactgym.envs.lookup import task_of
from exactgym.envs.lq.machine import LARGEST
from exactgym.envs.lq.task import Task
from exactgym.envs.registry import FINITE_IDS, IDS, OWN_IDS, manual, model_class, summary


def own_problem(name: str) -> str:
    """What the page of an id that needs a problem shows."""
    return "examples/queueing.py:admission" if name in FINITE_IDS else "examples/battery.toml"


def pages() -> dict[str, str]:
    tasks = {name: task_of(name) for name in IDS if name not in OWN_IDS}
    each = {f"environments/{name}.md": _page(name, tasks.get(name)) for name in IDS}
    return {"environments/index.md": _catalogue(tasks), **each}


def _catalogue(tasks: dict[str, Any]) -> str:
    listed = "\n".join(f"- [{name}]({name}.md): {summary(name)}" for name in IDS)
    header = ["Id", "Decisions", "Modes", "Observation", "Action", "Optimum"]
    finite_header = ["Id", "Criterion", "States", "Observation", "Actions", "Optimum"]
    rows: dict[str, list[Any]] = {"lq": [], "finite": []}
    for name, task in tasks.items():
        rows[task.kind].append((name, *_sizes(name, task)))
    return f"""\
# The environments

Importing `exactgym` registers these ids with Gymnasium, each with the prefix `exactgym/`. Their
observations, actions and rewards all [work in the same way](../environments.md).
`exactgym list ID` describes an id in the terminal.

{listed}

## Sizes

The *mode* is the part of the state that chance alone moves, such as a price level or the weather.
The table counts its values, and the entries of an observation and of an action.
[The oracle](../oracle.md) explains how an optimum is found.

{_table(header, rows["lq"])}

The [finite problems](../environments.md#finite-problems) have whole numbers for states and actions.

{_table(finite_header, rows["finite"])}
"""


def _sizes(name: str, task: Any) -> list[Any]:
    known = re.search(r"optimum is ([a-z ]+)[.,]", " ".join(manual(name).split()))
    assert known, f'the docstring of {name} needs a sentence such as "The optimum is exact."'
    if task.kind == "finite":
        states, entries = f"{task.tables.states.count:,}", task.observation_space.shape[0]
        return [_criterion(task), states, entries, task.action_space.n, known[1]]
    widths = [*task.observation_space.shape, *task.action_space.shape]
    return [task.problem.n_stages, task.problem.n_modes, *widths, known[1]]


def _criterion(task: FiniteTask) -> str:
    horizon, discount = task.problem.horizon, task.problem.discount
    if horizon:
        return f"{horizon} decisions"
    return f"discount {discount}" if discount < 1 else "average cost"


def _page(name: str, task: Any) -> str:
    docstring = Docstring.parse(manual(name))
    prose = re.sub(r"Chen,\sKou\sand\sWang", r"[\g<0>](../paper.md)", docstring.prose)
    introduction, *sections = re.split(r"\n\n(?=## )", with_equations(prose))
    model = "".join(f"{section}\n\n" for section in sections)
    problem = "" if task else f', problem="{own_problem(name)}"'
    is_finite = name in FINITE_IDS
    guide = "finite" if is_finite else "own-problem"
    ending = f"[Your own problem](../{guide}.md) shows how to write one."
    if task:
        ending = _finite_spaces(task) if is_finite else _spaces(task)
        ending += f"\n\n## Leaderboard\n\n{leaderboard.rows(name).strip()}\n\n"
        ending += "[The leaderboard](../leaderboard.md) explains the agents and the method."
    return f"""\
# {name}

{introduction}

```python
import gymnasium as gym

import exactgym

env = gym.make("exactgym/{name}"{problem})
```

![The oracle and the naive agent on the same episode of {name}](../images/environments/{name}.png)

The picture shows the oracle and the naive agent on the same episode. The oracle minimises the mean
cost, and need not win every episode.

{model}## Arguments

These are the keyword arguments of `gym.make`, with their defaults.

{_arguments(name, docstring)}

It also takes the [arguments that ids share](../environments.md#shared-arguments). Its scales and
naive action follow its arguments, so measure a shift in [a family](../families.md).

{ending}
"""


def _arguments(name: str, docstring: Docstring) -> str:
    meanings = docstring.entries("Args")
    return "\n".join(
        f"- `{it}{'' if field.is_required() else '=' + _literal(field.default)}`: "
        + " ".join(meanings[it].split())
        for it, field in model_class(name).model_fields.items()
    )


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return "None" if value is None else json.dumps(value).removesuffix(".0")


def _finite_spaces(task: FiniteTask) -> str:
    problem = task.problem
    ending = "ends" if problem.horizon else "is truncated"
    seen = {name: it for name, it in problem.states.items() if name not in problem.hidden}
    return f"""\
## Spaces

With the default arguments, an episode {ending} after {task.episode_length} steps, and the reward is
minus the cost divided by {_number(task.cost_scale)}. The action space is `{task.action_space}`, for
{_ranges(problem.actions)}. The observation holds {"the time left, " * bool(problem.horizon)}\
{_ranges(seen)}, [scaled](../environments.md#finite-problems)."""


def _ranges(ranges: dict[str, range]) -> str:
    return ", ".join(f"`{name}` ({_number(it[0])} to {it[-1]})" for name, it in ranges.items())


def _spaces(task: Task) -> str:
    problem, space = task.problem, task.observation_space
    rows, first = [], 0
    for width, meaning in _observed(task):
        last = first + width - 1
        entry = f"{first} to {last}" if width > 1 else first
        rows.append((entry, meaning, _end(space.low[first]), _end(space.high[first])))
        first += width
    assert (first,) == space.shape
    return f"""\
## Spaces

With the default arguments, an episode has {problem.n_stages} decisions, and the reward is minus the
cost divided by {_number(task.cost_scale)}.

The action space is `{task.action_space}`, for {code(", ".join(problem.action_names))}.
Zero is the naive choice, and −1 and 1 are the
[ends of the feasible range](../environments.md#actions).

The observation is a float64 vector of {first} entries. The scales and limits are rounded here.

{_table(["Entry", "Meaning", "Lowest", "Highest"], rows)}"""


def _observed(task: Task) -> Iterator[tuple[int, str]]:
    """The width and the meaning of each part of an observation."""
    problem, view = task.problem, task.view
    yield 1, "The share of the decisions left"
    yield 1, "Whether this is the last decision"
    if width := view.modes.shape[1]:
        yield (
            width,
            "The mode, one-hot" if width > 1 else f"The mode, as one of {problem.n_modes} levels",
        )
    for name, scale in zip(problem.state_names, view.scales, strict=True):
        yield 1, f"`{name}` / {_number(scale)}"
    for row in view.features:
        scale = 1 / np.abs(row).max()
        terms = sorted(zip(row * scale, [*problem.state_names, "1"], strict=True), reverse=True)
        total = " + ".join(f"{factor:.4g} `{name}`" for factor, name in terms if factor)
        yield 1, f"({total.replace('+ -', '− ').replace('1 `', '`')}) / {_number(scale)}"


def _end(value: float) -> str:
    return "none" if abs(value) >= LARGEST else _number(round(value, 3) + 0.0)


def _number(value: float) -> str:
    return f"{float(f'{value:.4g}'):,.12g}".replace("-", "−")


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(' '.join(str(it).split()) for it in row)} |" for row in lines)
