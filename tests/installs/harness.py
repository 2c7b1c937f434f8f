"""Installing exactgym as a user would: in a clean environment, outside the clone."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FOLDERS = ["exactgym", "oracle", "envs", "baselines", "scoring", "experiments"]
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


def find_python(version, folder):
    """An interpreter from the PATH or pyenv, or else from conda-forge into `folder`, or a skip."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [
        shutil.which(f"python{version}"),
        *pyenv.glob(f"versions/{version}.*/bin/python"),
    ]:
        if python and run(python, "--version", check=False).returncode == 0:
            return python
    if not shutil.which("micromamba"):
        pytest.skip(f"Python {version} is not installed, and there is no micromamba to fetch it")
    channel = ["--override-channels", "--channel", "conda-forge"]
    run(
        "micromamba",
        "create",
        "--yes",
        "--prefix",
        folder / "python",
        *channel,
        f"python={version}",
    )
    return folder / "python" / "bin" / "python"


def pinned(name):
    """A package at its version in constraints.txt."""
    return re.search(rf"^{name}==.*", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[0]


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

    @classmethod
    def on_top_of_the_tests_libraries(cls, wheel, root):
        """pip then finds PyTorch in place, and never fetches a build with CUDA."""
        install = cls.of(wheel, root, "--no-deps")
        [packages] = root.glob("venv/lib/*/site-packages")
        (packages / "tests.pth").write_text(sysconfig.get_path("purelib"))
        return install

    def pip_install(self, *arguments):
        pip = [sys.executable, "-m", "pip", "--python", self.root / "venv" / "bin" / "python"]
        run(*pip, "install", "--no-compile", *arguments, env=self._inherited())

    @property
    def work(self):
        return self.root / "work"

    def run(self, program, *arguments, check=True, before=(), **variables):
        environment = self._inherited() | {"HOME": str(self.root / "home")} | variables
        command = [*before, self.root / "venv" / "bin" / program, *arguments]
        return run(*command, check=check, cwd=self.work, env=environment)

    def json(self, *arguments):
        return json.loads(self.run("exactgym", *arguments, "--json").stdout)

    @staticmethod
    def _inherited():
        ours = ("PYTHON", "EXACTGYM", "NUMBA", "XDG", "MINARI")
        return {name: value for name, value in os.environ.items() if not name.startswith(ours)}
