import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from exactgym.cli import main
from tests.addresses import own_address as own_address


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The user's current folder, which holds the battery. Modules from it are forgotten after."""
    shutil.copy(Path(__file__).parents[2] / "examples" / "battery.toml", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.fixture
def cli(capsys):
    """Run a command line, given as words and then as further single arguments."""

    def run(words, *arguments):
        with pytest.raises(SystemExit) as exited:
            main([*words.split(), *arguments])
        return Run(exited.value.code, *capsys.readouterr())

    return run
