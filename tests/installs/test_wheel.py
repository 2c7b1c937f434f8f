"""The check of the wheel that CI runs, as `make wheel`."""

import zipfile
from pathlib import Path

import pytest

from tests.installs.harness import FOLDERS, ROOT, Install, source_files

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def install(wheel, tmp_path_factory):
    root = tmp_path_factory.mktemp("install")
    return Install.of(wheel, root, "--constraint", ROOT / "constraints.txt")


def test_the_wheel_holds_every_source_file_inside_one_package_and_nothing_else(wheel):
    sources = [name for name in source_files() if name.parts[0] in FOLDERS]
    expected = {name if name.parts[0] == "exactgym" else "exactgym" / name for name in sources}
    with zipfile.ZipFile(wheel) as archive:
        held = {Path(name) for name in archive.namelist() if ".dist-info/" not in name}
    assert held == expected


def test_the_installed_command_scores_agents_and_writes_a_report(install):
    # The other tests compile these same kernels. Here they run as plain Python.
    command = "bench Electricity-v0 --baselines oracle,mlq --episodes 50 --report report.html"
    done = install.run("exactgym", *command.split(), NUMBA_DISABLE_JIT="1")
    assert "308265.6" in done.stdout
    assert 'pip install ".[rl]"' in done.stderr
    assert "data:image/" in (install.work / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("train LOB-v0", "rl"),
        ("score LOB-v0 --agent model.zip", "rl"),
        ("dataset LOB-v0", "data"),
        ("fit Battery-v0 prices.csv", "fit"),
        ("replay Battery-v0 prices.csv --agent naive", "fit"),
        ("bench LOB-v0 --quick --cluster {own_address}", "cluster"),
    ],
)
def test_a_command_that_needs_a_missing_extra_names_it(install, own_address, command, extra):
    (install.work / "model.zip").touch()
    done = install.run("exactgym", *command.format(own_address=own_address).split(), check=False)
    assert done.returncode == 2
    assert f'pip install ".[{extra}]"' in done.stderr
    assert "Traceback" not in done.stderr


def test_the_public_names_need_no_extra(install):
    code = "from exactgym import *; import exactgym; print(exactgym.__file__)"
    assert Path(install.run("python", "-c", code).stdout.strip()).is_relative_to(install.root)
