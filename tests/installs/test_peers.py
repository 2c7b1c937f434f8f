"""The real Tianshou, TorchRL, d3rlpy, gymnax and Minari, each in an environment of its own."""

import os
import re
from importlib.metadata import version

import platformdirs
import pytest

import exactgym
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


def output_of(install, path):
    datasets = str(install.work / "minari")
    # The other tests have compiled these same kernels.
    kernels = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    done = install.run("python", path, NUMBA_CACHE_DIR=kernels, MINARI_DATASETS_PATH=datasets)
    return done.stdout


def check(install, script):
    assert output_of(install, ROOT / "tests" / "installs" / "peers" / script).endswith("passed\n")


def check_recipe(install, library):
    """The whole interval of its gap lies below half of `naive`'s, which no idle network's does."""
    printed = output_of(install, ROOT / "examples" / f"train_{library}.py").splitlines()[-1]
    upper = re.fullmatch(r"gap \S+% \(95% interval \S+% to (\S+)%.*", printed)[1]
    naive = exactgym.score(exactgym.baseline("naive", "RandomLQ-v0"), "RandomLQ-v0")
    assert float(upper) / 100 < naive.gap / 2


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_a_recipe_on_our_own_simulator_beats_naive(install, library):
    pytest.importorskip(library)
    check_recipe(install, library)


def test_tianshous_policies_are_scored_and_its_recipe_beats_naive(install, torch):
    install.pip_install(torch, pinned("tianshou"))
    check(install, "with_tianshou.py")
    check_recipe(install, "tianshou")


def test_torchrl_plays_the_same_episodes_and_its_actors_are_scored_and_beat_naive(install, torch):
    install.pip_install(torch, *map(pinned, ["torchrl", "tensordict"]))
    check(install, "with_torchrl.py")
    check(install, "torchrl_actors.py")
    check_recipe(install, "torchrl")


def test_d3rlpy_learns_from_a_dataset_under_its_own_gymnasium_and_under_ours(install, torch):
    install.pip_install(torch, pinned("d3rlpy"))
    check(install, "with_d3rlpy.py")
    check_recipe(install, "d3rlpy")
    install.pip_install(pinned("gymnasium"))
    check(install, "with_d3rlpy.py")


def test_gymnaxs_wrappers_and_rollouts_work_on_the_jax_form(install):
    install.pip_install(*PINS, "jax", "flax", "seaborn")
    install.pip_install("--no-deps", pinned("gymnax"))
    check(install, "with_gymnax.py")


def test_minaris_collector_records_episodes_with_their_costs(install):
    install.pip_install(*PINS, "minari[create,hdf5]")
    check(install, "with_minari.py")
