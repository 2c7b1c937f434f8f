"""Importing exactgym from inside a clone."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["oracle", "envs", "baselines", "scoring", "experiments"]


@pytest.fixture
def clone(tmp_path):
    """As git makes it where there are no symbolic links: each is a file that holds its target."""
    shutil.copytree(
        ROOT / "exactgym", tmp_path / "exactgym", ignore=shutil.ignore_patterns(*LAYERS)
    )
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, tmp_path / layer)
        (tmp_path / "exactgym" / layer).write_text(f"../{layer}")
    return tmp_path


def python_in(folder, code):
    """Without `site`, so that no editable install lends its own layers."""
    return subprocess.run(
        [sys.executable, "-SEc", code], cwd=folder, capture_output=True, text=True
    )


def test_a_clone_without_symbolic_links_imports_its_own_layers(clone):
    libraries = f"import sys; sys.path.append({sysconfig.get_path('purelib')!r})"
    done = python_in(clone, f"{libraries}; import exactgym.oracle as o; print(o.__file__)")
    assert done.stdout.strip() == str(clone / "oracle" / "__init__.py"), done.stderr


def test_a_clone_that_is_not_installed_says_how_to_install_it(clone):
    assert python_in(clone, "import exactgym").stderr.endswith("run: pip install .\n")
