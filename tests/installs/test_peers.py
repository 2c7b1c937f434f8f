"""The real TorchRL, d3rlpy and Minari. Each script in peers/ runs in an environment of its own."""

import os
from importlib.metadata import version

import platformdirs
import pytest

from tests.installs.harness import ROOT, Install, pinned

pytestmark = pytest.mark.slow

PINS = ["--constraint", ROOT / "constraints.txt"]


@pytest.fixture
def install(wheel, tmp_path):
    return Install.on_top_of_the_tests_libraries(wheel, tmp_path)


@pytest.fixture
def torch():
    """The PyTorch at hand as a requirement, so that pip cannot choose another."""
    pytest.importorskip("torch", reason="fetching PyTorch here might bring gigabytes of CUDA")
    return f"torch=={version('torch')}"


def check(install, script):
    path = ROOT / "tests" / "installs" / "peers" / script
    datasets = str(install.work / "minari")
    # The other tests have compiled these same kernels.
    kernels = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    done = install.run("python", path, NUMBA_CACHE_DIR=kernels, MINARI_DATASETS_PATH=datasets)
    assert done.stdout.endswith("passed\n")


def test_torchrl_plays_the_same_episodes(install, torch):
    install.pip_install(torch, *map(pinned, ["torchrl", "tensordict"]))
    check(install, "with_torchrl.py")


def test_d3rlpy_learns_from_a_dataset_under_its_own_gymnasium_and_under_ours(install, torch):
    install.pip_install(torch, pinned("d3rlpy"))
    check(install, "with_d3rlpy.py")
    install.pip_install(pinned("gymnasium"))
    check(install, "with_d3rlpy.py")


def test_minaris_collector_records_episodes_with_their_costs(install):
    install.pip_install(*PINS, "minari[create,hdf5]")
    check(install, "with_minari.py")
