"""The main job in clean installs. Each compiles from cold, so each covers several conditions."""

import json
import os
import shutil
import tomllib
from datetime import date, timedelta

import pytest

from exactgym.baselines.learned import ALGORITHMS
from exactgym.envs.registry import PAPER_IDS
from tests.installs.harness import (
    FOLDERS,
    ROOT,
    Install,
    copy_of_the_source,
    find_python,
    pinned,
    run,
)

pytestmark = pytest.mark.slow

OPTIMAL_COSTS = {
    "LOB-v0": 19882.4871018,
    "LOBHighFrequency-v0": 23615.8432239,
    "MultiVenueLOB-v0": 74.1131606534,
    "Electricity-v0": 308265.6282,
}
# A second worker would compile the same kernels again.
BENCH = ["bench", "--quick", "--json", "--episodes", "200", "--workers", "1"]
ON_A_CLUSTER = """
import subprocess, sys, distributed
loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
with distributed.LocalCluster(n_workers=1, dashboard_address=None, **loopback) as cluster:
    options = [*sys.argv[1:], "--cluster", cluster.scheduler_address]
    subprocess.run([sys.executable, "-m", "exactgym", *options], check=True)
"""


def checked_standings(done):
    """The rows of `bench --json` by environment and agent, once the oracle's are found right."""
    rows = {(row["env"], row["agent"]): row for row in json.loads(done.stdout)["standings"]}
    assert all(abs(rows[name, "oracle"]["gap"]) < 1e-9 for name in PAPER_IDS)
    costs = {name: rows[name, "oracle"]["optimal_cost"] for name in OPTIMAL_COSTS}
    assert costs == pytest.approx(OPTIMAL_COSTS, rel=1e-8)
    return rows


def test_the_wheel_runs_on_python_3_11_with_the_lowest_versions_allowed(wheel, tmp_path):
    wanted = tmp_path / "requirements.txt"
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = requirements["optional-dependencies"]
    floors = requirements["dependencies"] + extras["data"] + extras["fit"] + extras["cluster"]
    wanted.write_text("\n".join(floors).replace(">=", "=="))
    install = Install.of(
        wheel, tmp_path, "--requirement", wanted, python=find_python("3.11", tmp_path)
    )

    reports = ["--report", "report.html", "--report", "headline.png"]
    local = checked_standings(install.run("exactgym", *BENCH, *reports))
    assert "data:image/" in (install.work / "report.html").read_text(encoding="utf-8")
    one_job = "bench LOB-v0 --quick --json --episodes 200 --baselines naive --out remote.jsonl"
    done = install.run("python", "-c", ON_A_CLUSTER, *one_job.split())
    [remote] = json.loads(done.stdout)["standings"]
    assert remote["gap"] == local["LOB-v0", "naive"]["gap"]
    assert install.json("dataset", "Electricity-v0", "--episodes", "2")["steps"] == 10
    assert install.json("solve", "LOB-v0", "--verify")["verification"]["passed"]
    assert install.json("reproduce", "table6", "figure2")["passed"]
    days = [date(2024, 1, 1) + timedelta(day) for day in range(200)]
    sales = [f"{day},{20 + day.toordinal() ** 2 % 17}" for day in days]
    (install.work / "sales.csv").write_text("\n".join(["date,sales", *sales]))
    install.run("exactgym", "fit", "InventoryLong-v0", "sales.csv", "--out", "task.json")
    assert install.json("score", "task.json", "--agent", "oracle")["gap"] < 1e-9

    install.pip_install("--requirement", wanted, *(it.replace(">=", "==") for it in extras["jax"]))
    assert "gap" in install.run("python", ROOT / "examples" / "train_jax.py").stdout

    # PyTorch is no direct dependency, so it keeps its pinned version.
    learning = [pinned("torch"), *(each.replace(">=", "==") for each in extras["rl"])]
    install.pip_install("--requirement", wanted, *learning)
    for algo in ALGORITHMS:
        name = "MarketMaking-v0" if algo == "dqn" else "MultiVenueLOB-v0"
        trained = install.json("train", name, "--algo", algo, "--steps", "4000")
        scored = install.json("score", name, "--agent", trained["model"])
        assert scored["regret"] == pytest.approx(trained["score"]["regret"])


@pytest.mark.skipif(os.name == "nt", reason="needs chmod and geteuid")
def test_the_sdist_runs_on_python_3_12_when_installed_read_only(sdist, tmp_path):
    install = Install.of(sdist, tmp_path, python=find_python("3.12", tmp_path))
    run("chmod", "-R", "a-w", tmp_path / "venv")
    as_user = []
    if os.geteuid() == 0:  # Root writes anywhere, until it gives up the right to.
        if not shutil.which("setpriv"):
            pytest.skip("as root, a read-only install needs setpriv")
        as_user = ["setpriv", "--bounding-set", "-dac_override"]
    try:
        writing = "import exactgym; open(exactgym.__file__, 'a')"
        refused = install.run("python", "-c", writing, check=False, before=as_user)
        assert "PermissionError" in refused.stderr
        score = ["exactgym", "score", "LOB-v0", "--agent", "naive"]
        cold, warm = (install.run(*score, before=as_user) for _ in range(2))
        assert "compiling" in cold.stderr
        assert "compiling" not in warm.stderr
        assert warm.stdout == cold.stdout
        checked_standings(install.run("exactgym", *BENCH, before=as_user))
    finally:
        run("chmod", "-R", "u+w", tmp_path / "venv")


def test_a_git_url_runs_on_python_3_13_beside_the_users_own_envs_and_baselines(tmp_path):
    clone = copy_of_the_source(tmp_path / "clone")
    for layer in FOLDERS[1:]:
        (clone / "exactgym" / layer).symlink_to(f"../{layer}")
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
        run(*git, *step)
    install = Install.of(f"git+{clone.as_uri()}", tmp_path, python=find_python("3.13", tmp_path))
    for package, code in [("envs", "IDLE = [0.0]"), ("baselines", "from envs import IDLE")]:
        (install.work / package).mkdir()
        (install.work / package / "__init__.py").write_text(code)
    (install.work / "baselines" / "catalog.py").write_text(
        "from baselines import IDLE\n"
        "def make(env):\n"
        "    return lambda observation: IDLE * env.action_space.shape[0]\n"
    )

    checked_standings(install.run("python", "-m", "exactgym", *BENCH))
    own = "bench LOB-v0 --episodes 50 --baselines naive --agent mine=baselines.catalog:make --json"
    done = install.run("exactgym", *own.split())
    gaps = {row["agent"]: row["gap"] for row in json.loads(done.stdout)["standings"]}
    assert gaps["mine"] == pytest.approx(gaps["naive"])
    assert 'pip install ".[rl]"' in done.stderr


def test_a_clone_without_links_runs_on_python_3_14_from_inside(tmp_path):
    clone = copy_of_the_source(tmp_path / "clone")
    pins, python = ["--constraint", ROOT / "constraints.txt"], find_python("3.14", tmp_path)
    install = Install.of(f"{clone}[data]", tmp_path, *pins, python=python)
    copy_of_the_source(install.work)
    where = install.run("python", "-c", "import exactgym.envs as envs; print(envs.__file__)")
    assert where.stdout.strip() == str(install.work / "envs" / "__init__.py")
    inside = ["python", "-m", "exactgym"]
    checked_standings(install.run(*inside, *BENCH))
    install.run(*inside, "solve", "LOB-v0", "--verify")
    done = install.run(*inside, "dataset", "Electricity-v0", "--episodes", "2", "--json")
    assert json.loads(done.stdout)["steps"] == 10
