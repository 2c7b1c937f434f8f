"""`exactgym compile`. A process keeps what it has compiled, so these tests start new ones."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(folder, *arguments, **settings):
    caches = {"NUMBA_CACHE_DIR": str(folder / "code"), "EXACTGYM_CACHE": str(folder / "solved")}
    command, environment = [sys.executable, "-m", *arguments], os.environ | caches | settings
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_with_compiling_switched_off_it_is_refused(cli, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    done = cli("compile")
    assert done.status == 2
    assert "NUMBA_DISABLE_JIT" in done.err


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_is_refused(folder):
    (folder / "code").write_text("in the way")
    done = run(folder, "exactgym", "compile")
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: cannot write {folder / 'code'}")


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_after_a_portable_compile_no_use_compiles_anything(folder):
    first, second = (
        json.loads(run(folder, "exactgym", "compile", "--portable", "--json").stdout) for _ in "12"
    )
    files = list(Path(first["folder"]).iterdir())
    assert (first["processor"], first["compiled"], first["found"]) == ("generic", len(files), 0)
    assert (second["compiled"], second["found"]) == (0, len(files))
    assert not (folder / "solved").exists()
    used = run(folder, "tests.cli.every_use")
    assert used.returncode == 0, used.stderr
    assert json.loads(used.stdout) == {"compiled": [], "unused": []}
