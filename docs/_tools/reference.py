"""The API reference, from the docstrings of the public names and of what they return."""

import dataclasses
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import exactgym
from docs._tools.docstrings import Docstring, as_list, with_fenced_blocks
from exactgym.scoring.values import AgentValues

TOPICS = {
    "scoring": (
        "Scoring an agent",
        "score Score policy_values PolicyValues write_report RegretCallback",
    ),
    "solving": ("Solving", "solve Solution FiniteSolution Region Verification optimum Optimum"),
    "baselines": ("Baselines", "baseline Agent FixedPlanAgent RelaxedAgent RuleAgent GridAgent"),
    "environments": (
        "Environments and wrappers",
        "ExactEnv ExactVectorEnv make_sb3_vec_env make_torch_env TorchVectorEnv make_jax_env "
        "JaxEnv EnvState " + " ".join(f"wrappers.{name}" for name in exactgym.wrappers.__all__),
    ),
    "problems": (
        "Writing a problem",
        "Problem Stage Outcome Start Noise variables vector maximum minimum read_problem "
        "write_problem FiniteProblem",
    ),
    "fitting": ("Fitting to data", "fit FittedTask replay Replay"),
    "plots": ("Plots", " ".join(f"plot.{name}" for name in exactgym.plot.__all__)),
    "errors": (
        "Errors",
        "ExactGymError InputError InfeasibleError UnsolvableError TooLargeError "
        "NotApplicableError AgentError MissingExtraError",
    ),
}
"""Each page's title and names."""
NAMES = [name for _, names in TOPICS.values() for name in names.split()]

_RETURNED = {
    "Verification": ("oracle.lq.solution.verification", "Solution.verify"),
    "FiniteSolution": ("oracle.finite.solution", "solve"),
    "Agent": ("baselines.agent", "baseline"),
    "FixedPlanAgent": ("baselines.fixed_plan", 'baseline("qp", ...)'),
    "RelaxedAgent": ("baselines.mlq", 'baseline("mlq", ...)'),
    "RuleAgent": ("baselines.rule", 'baseline("rule", ...)'),
    "GridAgent": ("baselines.grid.agent", 'baseline("grid", ...)'),
    "ExactEnv": ("envs.single", "gym.make(...).unwrapped"),
    "ExactVectorEnv": ("envs.vector", "gym.make_vec"),
    "TorchVectorEnv": ("envs.differentiable.torch_env", "make_torch_env"),
    "JaxEnv": ("envs.differentiable.jax_env", "make_jax_env"),
    "EnvState": ("envs.differentiable.jax_env", "JaxEnv.reset"),
}
"""The classes that users get but do not import: their modules, and what gives them."""
_NEVER_CALLED = {
    *_RETURNED,
    "Score",
    "Solution",
    "Region",
    "Optimum",
    "PolicyValues",
    "Problem",
    "FiniteProblem",
    "FittedTask",
    "Replay",
}
_INTERNAL = {
    "FiniteSolution": "load",
    "Start": "check_against to_arrays from_arrays cases unshifted_box count outcomes",
}
"""Members that serve other modules of the package, and are not promised to users."""
_WIDEST = 80
_ROOT = Path(__file__).parents[2]


def resolve(name: str) -> Any:
    module = f"exactgym.{_RETURNED[name][0]}" if name in _RETURNED else "exactgym"
    return pkgutil.resolve_name(f"{module}:{name}")


def members(name: str) -> dict[str, Any]:
    """A class's public methods and properties, except those that override without a word."""
    kind, found = resolve(name), {}
    if not inspect.isclass(kind):
        return found
    inherited = vars(AgentValues) if issubclass(kind, AgentValues) else {}
    for key, member in {**vars(kind), **inherited}.items():
        is_code = inspect.isroutine(member) or isinstance(member, property)
        is_silent_override = not member.__doc__ and hasattr(kind.__mro__[1], key)
        is_private = key.startswith("_") or key in _INTERNAL.get(name, "").split()
        if is_code and not is_silent_override and not is_private:
            found[key] = member
    return found


def fields(name: str) -> list[str]:
    kind = resolve(name)
    listed = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in listed if not field.name.startswith("_")]


def pages() -> dict[str, str]:
    each = {
        f"api/{page}.md": "\n\n".join([f"# {title}", *map(_entry, names.split())]) + "\n"
        for page, (title, names) in TOPICS.items()
    }
    return {"api/index.md": _contents(), **each}


def _contents() -> str:
    def links(page: str, names: str) -> str:
        anchors = {name: name.lower().replace(".", "") for name in map(_title, names.split())}
        return ", ".join(
            f"[`{it.split()[-1]}`]({page}.md#{anchors[it].replace(' ', '-')})" for it in anchors
        )

    topics = (
        f"- [{title}]({page}.md): {links(page, names)}" for page, (title, names) in TOPICS.items()
    )
    listed = "\n".join(topics)
    return f"""\
# API reference

Later releases keep all of this working. Import names from `exactgym` itself, since its other
modules are private. Where an entry says what you get a class from, the class is not for importing.

{listed}

The examples assume these imports, and the `examples` folder of a clone:

```python
import gymnasium as gym
import numpy as np

import exactgym
```
"""


def _title(name: str) -> str:
    """A class says so, since headings such as `score` and `Score` would share an anchor."""
    return f"class {name}" if inspect.isclass(resolve(name)) else name


def _entry(name: str) -> str:
    public = resolve(name)
    parts = [f"## {_title(name)}"]
    if name in _RETURNED:
        parts.append(f"You get one from `{_RETURNED[name][1]}`.")
    elif name not in _NEVER_CALLED and not name.endswith("Error"):
        parts.append(
            _call(f"exactgym.{name}", public.__init__ if inspect.isclass(public) else public)
        )
    parts += _described(public)
    if name.endswith("Error"):
        parts.append(
            f"It derives from {' and '.join(f'`{it.__name__}`' for it in public.__bases__)}."
        )
    source = Path(inspect.getfile(public)).resolve().relative_to(_ROOT).as_posix()
    parts.append(f"Source: [`{source}`](../../{source})")
    for key, member in members(name).items():
        parts.append(f"### {name}.{key}")
        if not isinstance(member, property | cached_property):
            parts.append(_call(key, getattr(public, key)))
        parts += _described(member)
    return "\n\n".join(parts)


def _call(name: str, function: Any) -> str:
    """The signature without its annotations, most of which are `Any` or a long union."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "refused") and not each.name.startswith("_")
    ]
    text = f"{name}{inspect.Signature(parameters)}".replace("'", '"')
    text = textwrap.fill(text, _WIDEST, subsequent_indent=" " * 4)
    return f"```py\n{text}\n```"


def _described(public: Any) -> Iterator[str]:
    docstring = Docstring.parse(public.__doc__)
    prose = with_fenced_blocks(docstring.prose).strip()
    yield (
        re.sub(r"`docs/([\w/.-]+)`", r"[\g<0>](../\1)", prose)
        .replace("V*", r"V\*")
        .replace("Q*", r"Q\*")
    )
    for title, text in docstring.sections.items():
        yield f"**{'Arguments' if title == 'Args' else title}**"
        if title == "Example":
            yield f"```pycon\n{text}\n```"
        else:
            yield text if title == "Returns" else as_list(docstring.entries(title))
