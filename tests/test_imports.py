import ast
import inspect
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import exactgym

ROOT = Path(__file__).parents[1]
LAYERS = ["oracle", "envs", "baselines", "scoring", "experiments"]

ORDER = {
    "": ["errors", "_support", *LAYERS, "plot", "wrappers", "cli"],
    "oracle": ["core", "finite", "lq", "solve"],
    "oracle.lq": [
        "tolerances",
        "effort",
        "problem",
        "process",
        "riccati",
        "geometry",
        "solvers",
        "solution",
        "solve",
    ],
    "envs": ["models", "registry", "lookup", "rendering"],
    "experiments": ["leaderboard", "report"],
}
"""In each package, a part imports none that is listed after it."""


def sources(folder):
    files = (ROOT / folder).rglob("*.py")
    return [file for file in files if file.resolve().is_relative_to(ROOT.resolve() / folder)]


def imported_names(file):
    """Everything that a file imports, inside functions too, by its full dotted name."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def loaded_by(statement):
    """The top-level packages in a new process after this statement."""
    code = f"import sys; {statement}; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return {name.partition(".")[0] for name in run.stdout.split()}


def module_name(file):
    parts = file.relative_to(ROOT).with_suffix("").parts
    return ".".join(part for part in parts if part not in ("exactgym", "__init__"))


FILES = {module_name(file): file for top in ["exactgym", *LAYERS] for file in sources(top)}


def home_of(name):
    """The module of ours, without `exactgym.`, that holds a dotted name."""
    while name not in FILES:
        name = name.rpartition(".")[0]
    return name


IMPORTS = {
    module: {
        home_of(name.removeprefix("exactgym."))
        for name in imported_names(file)
        if name.startswith("exactgym.")
    }
    for module, file in FILES.items()
}


def test_our_modules_import_each_other_by_their_installed_names():
    packages = {name.split(".")[0] for file in FILES.values() for name in imported_names(file)}
    assert "exactgym" in packages
    assert not packages & {"", "tests", *LAYERS}


def test_no_imports_run_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)


@pytest.mark.parametrize("package", ORDER)
def test_a_part_imports_only_from_the_parts_before_it(package):
    parts = [f"{package}.{part}.".lstrip(".") for part in ORDER[package]]
    ranks = {m: i for i, part in enumerate(parts) for m in FILES if f"{m}.".startswith(part)}
    assert set(ranks.values()) == set(range(len(parts)))
    upward = [(m, to) for m in ranks for to in IMPORTS[m] if ranks.get(to, -1) > ranks[m]]
    assert upward == []


def test_no_layer_imports_the_front_door():
    assert [m for m in FILES if m.startswith((*LAYERS, "_support")) and "" in IMPORTS[m]] == []


def test_scoring_the_adapters_the_leaderboard_and_the_report_know_only_the_protocols():
    parts = ("scoring", "experiments.leaderboard", "experiments.report", "oracle.core")
    parts += ("envs.simulation", "envs.single", "envs.vector", "envs.sb3")
    above = [m for m in FILES if m.startswith(parts)]
    kinds = ("oracle.lq", "envs.lq", "oracle.finite", "envs.finite")
    assert above
    assert [(m, to) for m in above for to in IMPORTS[m] if to.startswith(kinds)] == []


def test_no_method_imports_another():
    def method(module):
        parts = module.split(".")
        is_folder = parts[:3] == ["oracle", "lq", "solvers"] and len(parts) > 3
        return parts[3] if is_folder and (ROOT.joinpath(*parts[:4])).is_dir() else None

    pairs = {(method(m), method(to)) for m in FILES for to in IMPORTS[m]}
    assert ("tree", "tree") in pairs
    assert [pair for pair in pairs if all(pair) and pair[0] != pair[1]] == []


def test_a_class_name_stands_for_one_thing():
    names = Counter(
        node.name.lstrip("_")
        for file in FILES.values()
        for node in ast.parse(file.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_oracle_knows_nothing_of_gymnasium():
    packages = {name.split(".")[0] for file in sources("oracle") for name in imported_names(file)}
    assert "numpy" in packages
    assert "gymnasium" not in packages


@pytest.mark.parametrize("statement", ["import exactgym", "import exactgym.cli"])
def test_importing_loads_nothing_heavy(statement):
    loaded = loaded_by(statement)
    assert "gymnasium" in loaded
    assert not loaded & {"torch", "numba", "matplotlib", "scipy", "jinja2", "dask", "minari"}


def test_a_first_score_loads_neither_an_extra_nor_the_plots():
    loaded = loaded_by("import exactgym as e; e.score(e.baseline('naive', 'LOB-v0'), 'LOB-v0')")
    assert not loaded & {"torch", "matplotlib", "dask", "minari", "polars"}


def test_the_public_names_are_exactly_the_promised_ones():
    errors = {"ExactGym", "Agent", "Infeasible", "Input", "MissingExtra", "NotApplicable"}
    assert set(exactgym.__all__) == {
        *(f"{error}Error" for error in errors | {"TooLarge", "Unsolvable"}),
        "FiniteProblem",
        *("Problem", "Stage", "Outcome", "Start", "variables", "read_problem", "write_problem"),
        *("vector", "Noise", "maximum", "minimum"),
        *("fit", "FittedTask", "replay", "Replay", "write_report"),
        *(
            "policy_values",
            "PolicyValues",
            "optimum",
            "Optimum",
            "wrappers",
            "make_torch_env",
            "make_jax_env",
        ),
        *("solve", "Solution", "Region", "score", "Score", "baseline", "make_sb3_vec_env", "plot"),
    }


@pytest.mark.parametrize("name", dir(exactgym))
def test_every_public_name_loads_and_is_documented(name):
    """A dataclass makes up a `__doc__`, so the docstring is looked for in the source."""
    public = getattr(exactgym, name)
    source = ast.parse(inspect.getsource(public))
    assert ast.get_docstring(source if inspect.ismodule(public) else source.body[0])


def test_the_build_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        file.parent.relative_to(ROOT) for top in ["exactgym", *LAYERS] for file in sources(top)
    }
    found = {".".join(("exactgym", *path.parts[path.parts[0] == "exactgym" :])) for path in folders}
    assert found <= set(listed)
