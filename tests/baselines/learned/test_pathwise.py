"""The learner that follows gradients through the simulator."""

import io
import statistics
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import exactgym
from exactgym import InputError, Problem, Stage, Start, TooLargeError, score, variables
from exactgym.baselines import learned
from exactgym.baselines.learned.pathwise.scenarios import ScenarioSupply
from exactgym.baselines.learned.pathwise.soap import Soap
from exactgym.envs.lookup import task_of
from exactgym.experiments.leaderboard import aggregate_table, bench, boards
from tests.baselines.learned.test_training import OnStep, pay_now_or_later, weights
from tests.envs.differentiable.problems import awkward

ID = "MultiVenueLOB-v0"
FIXTURE = Path(__file__).with_name("version-2.zip")
x, u = variables("x", "u")


def test_it_finds_a_known_optimum():
    task = task_of(pay_now_or_later())
    agent = learned.train(task, "pathwise", steps=60_000)
    place = 0, np.array([0]), np.array([[10.0]])
    action = task.to_physical(*place, agent.predict(task.observe(*place))[0])
    assert action.item() == pytest.approx(5, abs=0.01)  # The naive action is 8.


def test_it_closes_most_of_naives_gap_on_a_users_own_problem():
    task = task_of("LQ-v1", problem=awkward())
    agents = learned.train(task, "pathwise", steps=120_000), exactgym.baseline("naive", task)
    own, naive = (score(agent, task, episodes=200) for agent in agents)
    assert own.interval[1] < naive.interval[0] / 20


def test_it_begins_as_the_naive_rule_and_its_curve_needs_no_warning(caplog):
    callback = exactgym.RegretCallback(ID)
    learned.train(ID, "pathwise", steps=1, callback=callback)
    assert callback.curve[0] == (0, pytest.approx(score(exactgym.baseline("naive", ID), ID).gap))
    assert not caplog.records
    assert callback.curve[1][1] < callback.curve[0][1]


def test_a_seed_fixes_the_weights(trained):
    again, other = (learned.train(ID, "pathwise", steps=4_000, seed=seed) for seed in (1, 2))
    assert torch.equal(weights(again), weights(trained(ID, "pathwise")))
    assert not torch.equal(weights(other), weights(again))


def test_a_batch_of_mixed_stages_gets_the_actions_that_each_gets_alone(trained):
    agent, task = trained(ID, "pathwise"), task_of(ID)
    states = np.array([[60.0, 1, 2, 3]])
    rows = [task.observe(stage, np.array([stage % 2]), states)[0] for stage in (2, 0, 1, 2)]
    alone = np.array([agent.predict(row)[0] for row in rows])
    assert np.ptp(alone, axis=0).max() > 1e-3
    np.testing.assert_allclose(agent.predict(np.array(rows))[0], alone, atol=1e-6)


def test_its_file_holds_no_pickle_and_gives_the_same_score(trained, tmp_path):
    agent = trained(ID, "pathwise")
    agent.save(tmp_path / "model.zip")
    with zipfile.ZipFile(tmp_path / "model.zip") as archive:
        assert set(archive.namelist()) == {"exactgym.json", "weights.npz"}
        arrays = np.load(io.BytesIO(archive.read("weights.npz")), allow_pickle=False)
    assert {arrays[name].dtype for name in arrays} == {np.dtype("float32")}
    assert score(learned.load(tmp_path / "model.zip", ID), ID).cost == score(agent, ID).cost


def test_a_file_of_version_2_is_read_and_is_still_nearly_optimal():
    agent = learned.load(FIXTURE, ID)
    assert (agent.manifest.version, agent.manifest.algo) == (2, "pathwise")
    assert score(agent, ID).cost == pytest.approx(74.1131606534, rel=1e-5)


def test_a_pickle_among_the_weights_is_refused(tmp_path):
    arrays = io.BytesIO()
    np.savez(arrays, rates=np.array([{}], dtype=object))
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "model.zip", "w") as new:
        new.writestr("exactgym.json", old.read("exactgym.json"))
        new.writestr("weights.npz", arrays.getvalue())
    with pytest.raises(InputError, match=r"is damaged.*allow_pickle"):
        learned.load(tmp_path / "model.zip", ID)


def test_with_another_horizon_its_score_says_that_it_measures_transfer():
    task = task_of(ID, periods=2)
    assert "transfer" in score(learned.load(FIXTURE, task), task).note


def test_ctrl_c_keeps_what_was_learned():
    def interrupt(callback):
        if callback.n_calls == 3:
            raise KeyboardInterrupt

    with pytest.raises(learned.Interrupted) as caught:
        learned.train(ID, "pathwise", callback=OnStep(interrupt))
    assert caught.value.agent.steps == 3 * 256 * 4
    assert caught.value.agent.policy.last.any()


def test_a_cost_beyond_float32_is_an_error_and_not_a_broken_model():
    stage = Stage(cost=x * x + u * u, subject_to=[u >= -1, u <= 1], next_state=[100 * x + u])
    problem = Problem.from_stages([stage] * 25, states=[x], actions=[u], start=Start([1]))
    with pytest.raises(TooLargeError, match="float32"):
        learned.train(task_of("LQ-v1", problem=problem), "pathwise", steps=1)


@pytest.mark.slow
def test_the_leaderboard_says_which_learner_knows_the_model():
    results = bench(
        envs=[ID], baselines=["naive"], algorithms=["ppo", "pathwise"], steps=1, workers=1
    )
    for table in (boards(results)[0].table, aggregate_table(results)):
        agent = table.header.index("agent")
        assert table.header[agent + 1] == "kind"
        found = dict(row[agent : agent + 2] for row in table.rows)
        assert found == {
            "naive": "baseline",
            "ppo": "learns from rewards",
            "pathwise": "learns from the model",
        }


@pytest.mark.parametrize("fat_tails", [False, True])
def test_weighted_scenarios_have_the_true_chances(fat_tails):
    """Electricity's four branches have the chances 0.45, 0.05, 0.05 and 0.45 at every stage."""
    batch = ScenarioSupply(task_of("Electricity-v0"), 0, fat_tails=fat_tails).draw(2**14)
    chances = np.array([0.45, 0.05, 0.05, 0.45])
    pairs = np.bincount(4 * batch.branches[0] + batch.branches[2], batch.weights[3]) / 2**14
    np.testing.assert_allclose(pairs, np.outer(chances, chances).ravel(), atol=0.002)
    runs = (batch.branches[:3] == 1).all(axis=0).mean()
    assert (runs > 20 * 0.05**3) == fat_tails


def test_soap_solves_a_badly_conditioned_problem_on_which_adam_stalls():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator))[0]
    inputs, best = turn * torch.logspace(-3, 0, 8), torch.randn(4, 8, generator=generator)

    def error(step_of):
        matrix = torch.zeros(4, 8, requires_grad=True)
        step = step_of(matrix)
        for count in range(300):
            ((matrix - best) @ inputs).square().sum().backward()
            step(0.1 * (1 - count / 300))
        return (matrix - best).abs().max().item()

    def adam(matrix):
        optimiser = torch.optim.Adam([matrix], betas=(0.9, 0.99))

        def step(rate):
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
            optimiser.zero_grad()

        return step

    assert error(lambda matrix: Soap([matrix]).step) < 0.05 < 0.5 < error(adam)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [*{"LOB-v0": 0.0005, "Electricity-v0": 0.002, "InventoryLong-v0": 0.005}.items()],
)
def test_the_median_of_three_seeds_is_near_the_optimum(name, most):
    agents = [learned.train(name, "pathwise", seed=seed) for seed in range(3)]
    assert statistics.median(score(agent, name).gap for agent in agents) <= most


@pytest.mark.slow
def test_it_learns_the_rare_days_of_hourly_electricity():
    name = "ElectricityHourly-v0"
    assert score(learned.train(name, "pathwise"), name).gap_interval[1] <= 0.02


@pytest.mark.slow
def test_it_beats_the_best_classic_baseline_on_random_lead_times():
    name = "InventoryRandomLead-v0"
    assert score(learned.train(name, "pathwise"), name, episodes=500).gap_interval[1] < 0.0189
