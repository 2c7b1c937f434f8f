import shutil
import sys
from pathlib import Path

import pytest

from exactgym.oracle.lq.problem.file import write_problem
from tests.scoring.toys import guessing_problem


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with a user's problem `toy.json` and agents `mine.py`."""
    write_problem(guessing_problem(), tmp_path / "toy.json")
    shutil.copy(Path(__file__).with_name("agents.py"), tmp_path / "mine.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path
