"""From a price file to a task file, which the other commands take in place of an id."""

import pytest

import exactgym
from tests.envs.fitting import data

FIT = "fit Battery-v0 prices.csv --step 6h --levels 3 --set capacity=2 --out task.json"


@pytest.fixture(autouse=True)
def files(folder):
    data.write(folder / "prices.csv", data.prices(20))
    data.write(folder / "later.csv", {k: v[-20:] for k, v in data.prices(40).items()}, ";")


def test_fit_reports_what_it_read_and_draws_the_held_out_data(cli, folder, lettering):
    run = cli(f"{FIT} --plot fit.png")
    assert run.status == 0
    assert "prices.csv: 80 rows; text with commas" in run.out
    assert "skipped    nothing" in run.out
    assert "held out   2024-01-17 06:00:00 to 2024-01-20 18:00:00" in run.out
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert {"price", "held out", "model"} <= lettering.keys()
    assert "exists already" in cli(FIT).err
    assert (
        cli(f"{FIT} --force --json").json["arguments"]
        == exactgym.FittedTask.load("task.json").arguments
    )


def test_the_other_commands_take_the_task_file(cli, folder, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(folder / "minari"))
    cli(FIT)
    best = cli("solve task.json --json").json["optimal_cost"]
    assert best < cli("solve task.json --set capacity=1 --json").json["optimal_cost"] < 0
    assert cli("list task.json --json").json["defaults"]["capacity"] == 2
    scored = cli("score task.json --agent naive --json").json
    assert scored["optimal_cost"] == pytest.approx(best)
    assert cli("dataset task.json --episodes 2 --json").json["steps"] == 8
    assert cli("train task.json --steps 64 --no-score --json").json["model"] == "task-ppo-0.zip"
    assert f"{best:.6g}" in cli("bench task.json --quick --baselines naive --workers 1").out

    played = cli("replay task.json later.csv --agent naive --json").json
    assert (played["episodes"], played["fitted_episodes"]) == (5, 0)
    assert played["model_cost"] == pytest.approx(scored["cost"])
    assert "data of the fit" in cli("replay task.json prices.csv --agent task-ppo-0.zip").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit Battery-v0 none.csv", "none.csv: it cannot be read"),
        ("fit Battery-v0 prices.csv --out task.txt", "must end in .json or .toml"),
        ("fit Battery-v0 prices.csv --where area", "--where takes column=value"),
        ("fit Battery-v0 prices.csv --set step=6h", "give --step"),
        ("fit battery.toml prices.csv", "an id or a task file"),
        ("fit LOB-v0 prices.csv", "ask_price_1"),
        ("replay Battery-v0 prices.csv --agent naive", "6h apart"),
        ("replay battery.toml prices.csv --agent naive", "takes no real data"),
    ],
)
def test_a_mistake_gets_one_message(cli, words, message):
    run = cli(words)
    assert (run.status, run.out) == (2, "")
    assert message in run.err
