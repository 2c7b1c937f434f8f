import csv

import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

import exactgym
from exactgym import InputError, RegretCallback, score
from exactgym.baselines import learned
from tests import bounded

ID = "MultiVenueLOB-v0"
OPTIMAL_COST, EVEN_SPLIT_COST = 74.1131606534, 77.57302714


def small_ppo(envs=None):
    envs = envs or exactgym.make_sb3_vec_env(ID, 8, seed=0)
    return PPO("MlpPolicy", envs, n_steps=8, n_epochs=1, seed=0, device="cpu")


def test_sb3s_logger_gets_the_true_regret_before_during_and_after_training(tmp_path):
    model, callback = small_ppo(), RegretCallback(ID, every=128)
    model.policy.action_net.weight.data.zero_()  # An action of zero is the even split.
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(320, callback)
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["exactgym/regret"]]
    assert [int(row["time/total_timesteps"]) for row in rows] == [0, 128, 256, 320]
    assert float(rows[0]["exactgym/cost"]) == pytest.approx(EVEN_SPLIT_COST)
    assert float(rows[0]["exactgym/regret"]) == pytest.approx(EVEN_SPLIT_COST - OPTIMAL_COST)
    assert [float(row["exactgym/gap"]) for row in rows] == [gap for _, gap in callback.curve]
    assert callback.curve[-1][1] == score(model, ID).gap


def test_the_model_is_scored_behind_its_normalisation():
    envs = VecNormalize(exactgym.make_sb3_vec_env(ID, 8, seed=0))
    model, callback = small_ppo(envs), RegretCallback(ID)
    model.policy.action_net.weight.data *= 50
    model.learn(64, callback)
    by_hand = score(lambda o: model.predict(envs.normalize_obs(o), deterministic=True), ID)
    assert callback.curve[-1][1] == pytest.approx(by_hand.gap, rel=1e-4)


def test_an_off_policy_model_is_scored_as_often_as_asked():
    envs, callback = exactgym.make_sb3_vec_env(ID, 8, seed=0), RegretCallback(ID, every=20)
    SAC("MlpPolicy", envs, buffer_size=100, device="cpu").learn(64, callback)
    assert [steps for steps, _ in callback.curve] == [0, 24, 40, 64]


def test_the_curve_goes_on_when_training_does():
    model, callback = small_ppo(), RegretCallback(ID, every=64)
    model.learn(64, callback).learn(64, callback, reset_num_timesteps=False)
    assert [steps for steps, _ in callback.curve] == [0, 64, 128]
    model.learn(64, callback)
    assert [steps for steps, _ in callback.curve] == [0, 64]


@pytest.mark.parametrize("algo", learned.settings.FOR_CONTINUOUS)
def test_watching_the_regret_does_not_change_what_is_learned(algo, trained):
    callback = RegretCallback("LOB-v0", every=1_000, episodes=10)
    watched = learned.train("LOB-v0", algo, steps=4_000, seed=1, callback=callback)
    unwatched = trained("LOB-v0", algo).policy.state_dict()
    assert len(callback.curve) > 1
    assert all(
        torch.equal(unwatched[key], part) for key, part in watched.policy.state_dict().items()
    )


@pytest.mark.parametrize("arguments", [{"every": 0}, {"episodes": 1}, {"seed": -1}], ids=str)
def test_a_bad_argument_is_refused_before_training(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        RegretCallback(ID, **arguments)


def test_against_cuts_the_oracles_gap_is_logged_too(tmp_path):
    solution = bounded.short(ID)
    model, callback = small_ppo(), RegretCallback(ID, solution=solution)
    model.policy.action_net.weight.data.zero_()
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(64, callback)
    with (tmp_path / "progress.csv").open() as file:
        first = next(csv.DictReader(file))
    regret, gap = float(first["exactgym/regret"]), float(first["exactgym/oracle_gap"])
    assert regret - gap - 1e-7 <= EVEN_SPLIT_COST - OPTIMAL_COST <= regret + 1e-7
    assert gap == pytest.approx(solution.bounds[1] - solution.bounds[0])
