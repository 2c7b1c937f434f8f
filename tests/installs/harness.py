"""Installing exactgym as a user would: in a clean environment, outside the clone."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = ["exactgym", "oracle", "envs", "baselines", "experiments"]
UV = [sys.executable, "-m", "uv", "--quiet"]


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def source_files():
    """What a commit of the working tree would hold. The links in exactgym/ are left out."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    return [Path(name) for name in listed.stdout.split("\0") if (ROOT / name).is_file()]


def copy_of_the_source(folder):
    for name in source_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


def find_python(version):
    """An interpreter from the PATH or from pyenv. The test is skipped if there is none."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [
        shutil.which(f"python{version}"),
        *pyenv.glob(f"versions/{version}.*/bin/python"),
    ]:
        if python and run(python, "--version", check=False).returncode == 0:
            return python
    pytest.skip(f"Python {version} is not installed")


@dataclass(frozen=True)
class Install:
    """A virtual environment, a user's empty caches, and a folder to work in."""

    root: Path

    @classmethod
    def of(cls, requirement, root, *pip_options, python=sys.executable):
        run(*UV, "venv", "--no-project", "--python", python, root / "venv", cwd=root)
        # Copies, since one test changes permissions, which links would share with uv's cache.
        target = ["--python", root / "venv", "--link-mode", "copy"]
        run(*UV, "pip", "install", *target, *pip_options, requirement, cwd=root)
        (root / "work").mkdir()
        return cls(root)

    @property
    def work(self):
        return self.root / "work"

    def run(self, program, *arguments, check=True, before=(), **variables):
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("PYTHON", "EXACTGYM", "NUMBA", "XDG", "MINARI"))
        }
        environment = inherited | {"HOME": str(self.root / "home")} | variables
        command = [*before, self.root / "venv" / "bin" / program, *arguments]
        return run(*command, check=check, cwd=self.work, env=environment)

    def json(self, *arguments):
        return json.loads(self.run("exactgym", *arguments, "--json").stdout)
