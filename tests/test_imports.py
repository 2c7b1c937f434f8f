import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import exactgym

ROOT = Path(__file__).parents[1]
LAYERS = ["oracle", "envs", "baselines", "experiments"]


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


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_itself_and_the_layers_below(layer):
    allowed = tuple(f"exactgym.{name}." for name in LAYERS[: LAYERS.index(layer) + 1])
    ours = [
        (file.relative_to(ROOT), name)
        for file in sources(layer)
        for name in imported_names(file)
        if name.partition(".")[0] in ("exactgym", "tests", "", *LAYERS)
    ]
    assert ours
    assert [(file, name) for file, name in ours if not name.startswith(allowed)] == []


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
    assert not loaded & {"torch", "matplotlib", "dask", "minari"}


def test_the_public_names_are_exactly_the_promised_ones():
    errors = {"ExactGym", "Agent", "Infeasible", "Input", "MissingExtra", "NotApplicable"}
    assert set(exactgym.__all__) == {
        *(f"{error}Error" for error in errors | {"TooLarge", "Unsolvable"}),
        *("Problem", "Stage", "Outcome", "Start", "variables", "read_problem", "write_problem"),
        *("solve", "Solution", "Region", "score", "Score", "baseline", "make_sb3_vec_env", "plot"),
    }


@pytest.mark.parametrize("name", dir(exactgym))
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(exactgym, name).__doc__


def test_the_build_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        file.parent.relative_to(ROOT) for top in ["exactgym", *LAYERS] for file in sources(top)
    }
    found = {".".join(("exactgym", *path.parts[path.parts[0] == "exactgym" :])) for path in folders}
    assert found <= set(listed)
