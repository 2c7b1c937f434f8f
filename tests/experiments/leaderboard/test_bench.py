import logging
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from exactgym import InputError, solve
from exactgym.envs.registry import LARGE_IDS, PAPER_IDS
from exactgym.experiments.leaderboard import bench, boards, read_results, run, settings
from exactgym.experiments.leaderboard.diagnostics import Diagnostics
from exactgym.experiments.leaderboard.worker import record_of
from exactgym.oracle.core.protocols import solved_process
from exactgym.oracle.lq.problem.file import write_problem
from exactgym.scoring.evaluation import evaluate
from tests.experiments.leaderboard.runs import TOY, wait_until, waiting_processes
from tests.scoring.toys import guessing, guessing_problem, zero

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def started(monkeypatch):
    """The jobs that `bench` starts. They are not run, and each gets a record of no content."""
    jobs = []

    def pretend(function, todo, **options):
        for job in todo:
            jobs.append(job)
            yield job, record_of(job, status="inapplicable")

    monkeypatch.setattr(run, "run_jobs", pretend)
    return jobs


def test_failing_and_crashing_agents_lose_nothing_else():
    agents = {"a": "mine:raises", "b": "mine:crashes", "<b>x": "mine:constant"}
    results = bench("out.jsonl", **TOY | {"baselines": ["oracle"]}, agents=agents)
    oracle, raises, crashes, constant = results.records
    assert (oracle.score.regret, constant.score.regret) == pytest.approx((0, 0.75))
    assert results.failures == (raises, crashes)
    assert "no luck" in raises.reason
    assert "mine.py" in raises.details
    assert "status 9" in crashes.reason
    assert constant.versions["numpy"] == np.__version__
    assert read_results("out.jsonl") == results
    assert boards(results)[0].table.rows[0][:4] == ["<b>x", "yours", "18.8%", "exact"]


def test_a_change_to_a_file_that_the_agent_reads_is_noticed():
    def run_with(weights):
        Path("weights.txt").write_text(weights)
        (record,) = bench("out.jsonl", **TOY, agents=["mine:from_file"]).records
        return record

    first = run_with("0")
    assert set(first.sources) == {"mine.py", "toy.json", "weights.txt"}
    assert run_with("0") == first
    assert Path("out.jsonl").read_text().count('"kind":"record"') == 1
    assert run_with("1").score.regret == pytest.approx(1 + 3 * 0.75)


@pytest.mark.parametrize(
    ("first_line", "processes"), [("", 1), pytest.param("del os.abort", 3, marks=pytest.mark.slow)]
)
def test_seeds_share_a_process_but_no_state_unless_a_second_import_fails(first_line, processes):
    Path("counts.py").write_text(
        f"import os\n{first_line}\nmade = []\ndef make(env):\n"
        "    made.append(1)\n"
        "    open(f'{os.getpid()}.pid', 'w').close()\n"
        "    return lambda observation, guess=len(made) - 1.0: guess\n"
    )
    records = bench(**TOY, agents=["counts:make"], seeds=3, workers=1).records
    assert [each.score.regret for each in records] == pytest.approx([0.75] * 3)
    assert all("counts.py" in each.sources for each in records)
    assert len(list(Path().glob("*.pid"))) == processes


@pytest.mark.slow
def test_a_baseline_that_does_not_apply_has_its_reason_in_the_table():
    results = bench(envs=["LOBHighFrequency-v0"], baselines=["mpc"], quick=True)
    assert results.failures == ()
    assert boards(results)[0].table.rows[0][-1].startswith("does not apply: ")


@pytest.mark.slow
def test_a_trained_agent_brings_its_curve_and_a_critic_near_the_true_value():
    pytest.importorskip("stable_baselines3")
    (record,) = bench(envs=["LOB-v0"], baselines=[], steps=40_000, episodes=200).records
    assert (record.agent, record.curve[0][0], record.curve[-1][0]) == ("ppo", 0, record.steps)
    assert record.curve[-1][1] == pytest.approx(record.score.gap)
    # So short a training leaves the critic rough, but it has the true value's unit, sign and trend.
    critics, values = np.array([(each.critic, each.value) for each in record.sample]).T
    assert critics.mean() == pytest.approx(values.mean(), rel=0.1)
    assert np.corrcoef(critics, values)[0, 1] > 0.5


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("stop", ["SIGKILL", pytest.param("SIGINT", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_stopped_run_leaves_no_process_behind_and_resumes(stop):
    options = TOY | {"baselines": ["oracle"], "agents": ["mine:waits"], "workers": 1}
    script = f"from exactgym.experiments.leaderboard import bench; bench('out.jsonl', **{options})"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as process:
        try:
            child = psutil.Process(waiting_processes()[0])
            wait_until(lambda: read_results("out.jsonl").records)
            process.send_signal(getattr(signal, stop))
            assert process.wait(60) != 0
        finally:
            process.kill()
    wait_until(lambda: _has_ended(child))
    before = read_results("out.jsonl")
    Path("go").touch()
    after = bench("out.jsonl", **options)
    assert (before.missing, after.missing) == (1, 0)
    assert after.records[1].score.regret == pytest.approx(0.75)
    assert Path("out.jsonl").read_text().count('"kind":"record"') == 2


def _has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_no_seed_is_spent_on_a_deterministic_baseline_or_a_single_model(started):
    for name in ("one.zip", "toy-0.zip", "toy-1.zip"):
        Path(name).touch()
    agents = ["naive", "random", "one.zip", "{env}-{seed}.zip"]
    bench(**TOY, agents=agents, seeds=2)
    assert [(job.spec, job.seed) for job in started] == [
        *[("random", 0), ("random", 1), ("naive", None)],
        *[("one.zip", None), ("toy-0.zip", 0), ("toy-1.zip", 1)],
    ]


def test_training_comes_last_and_a_seed_at_a_time(started):
    pytest.importorskip("stable_baselines3")
    options = {"baselines": ["naive"], "agents": ["mine:constant"], "algorithms": ["sac", "ppo"]}
    bench(envs=["LOB-v0", "Inventory-v0"], seeds=2, **options)
    assert [job.kind for job in started[:6]] == ["baseline"] * 2 + ["own"] * 4
    assert [(job.agent, job.seed) for job in started[6::2]] == [
        (algorithm, seed) for algorithm in ("ppo", "sac") for seed in (0, 1)
    ]


def test_more_seeds_or_agents_run_only_what_is_new(started):
    bench("out.jsonl", **TOY, agents=["random"], seeds=2)
    started.clear()
    results = bench("out.jsonl", **TOY, agents=["random", "naive"], seeds=3)
    assert [(job.agent, job.seed) for job in started] == [("random", 2), ("naive", None)]
    assert read_results("out.jsonl") == results


@pytest.mark.parametrize(
    "change",
    [
        lambda: {"episodes": 101},
        lambda: {"scenario_seed": 1},
        lambda: {"arguments": {}},
        lambda: {"overwrite": True},
        lambda: write_problem(guessing_problem(chance=0.5), "toy.json", overwrite=True),
        lambda: Path("mine.py").write_text("GUESS = 1") and None,
    ],
)
def test_results_of_other_settings_or_files_are_never_mixed_in(change, started):
    options = TOY | {"agents": ["mine:constant"]}
    bench("out.jsonl", **options)
    results = bench("out.jsonl", **options | (change() or {}))
    assert len(started) == 2
    assert read_results("out.jsonl").records == results.records
    assert [record.key for record in results.records] == [started[1].key]


def test_the_default_run_holds_the_papers_ids_and_the_large_ones_come_with_a_flag(started):
    usual = bench(baselines=["naive"], quick=True).envs
    assert {*PAPER_IDS, "LostSales-v0"} <= set(usual)
    assert not set(LARGE_IDS) & set(usual)
    large = bench(envs=["exactgym/LOB-v0", "LOB-v0"], baselines=["naive"], quick=True, large=True)
    assert large.envs == ("LOB-v0", *LARGE_IDS)


def test_without_the_extra_training_is_left_out_with_a_hint(started, monkeypatch, caplog):
    monkeypatch.setattr(settings, "has_extra", lambda extra: False)
    with caplog.at_level(logging.WARNING, "exactgym"):
        assert bench(envs=["toy.json"], baselines=["naive"]).agents == ("naive",)
    assert "[rl]" in caplog.text


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"envs": ["Lob-v9"]}, "Lob-v9"),
        ({"envs": []}, "nothing to run"),
        ({"envs": [3]}, "envs must be names"),
        ({"arguments": {"volatilty": 3}}, "volatilty"),
        ({"arguments": {"volatility": float("nan")}}, "finite"),
        ({"agents": ["absent:agent"]}, "absent"),
        ({"agents": [zero]}, "other processes"),
        ({"agents": {"naive": "mine:constant"}}, "built-in"),
        ({"baselines": ["best"]}, "best"),
        ({"algorithms": ["ppo"]}, "quick run"),
        ({"seeds": 10**9}, "seeds"),
        ({"seeds": [-1]}, "seed"),
        ({"episodes": 1}, "episodes"),
        ({"steps": "long"}, "steps"),
        ({"workers": 0}, "workers"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(mistake, message):
    with pytest.raises(InputError, match=message):
        bench("out.jsonl", **{"envs": ["LOB-v0"], "quick": True} | mistake)
    assert not Path("out.jsonl").exists()


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_the_kept_decisions_are_a_fair_sample_and_the_costliest(method):
    task, diagnostics = guessing(stages=14, chance=0.3, start=[2.0]), Diagnostics()
    evaluate(zero, task, episodes=500, seed=0, method=method, observe=diagnostics.observe)
    sample, costliest = diagnostics.decisions(task, solved_process(solve(task)), None)
    assert len(sample) == 200
    later = [decision.state[0] for decision in sample if decision.stage > 0]
    assert np.mean(later) == pytest.approx(0.3, abs=0.1)
    worst, second = costliest[:2]
    assert (worst.stage, worst.action, worst.optimal_action, worst.advantage) == (0, (0,), (2,), 4)
    assert (second.optimal_action, second.advantage) == ((1,), 1)
