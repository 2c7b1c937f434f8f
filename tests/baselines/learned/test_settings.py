from importlib.resources import files

import pytest
import yaml

from exactgym import InputError
from exactgym.baselines import learned
from exactgym.baselines.learned.settings import MODEL_FREE
from exactgym.envs.registry import FINITE_IDS, IDS


def entries_of(algo):
    text = (files(learned) / "hyperparams" / f"{algo}.yml").read_text(encoding="utf-8")
    return yaml.safe_load(text)


@pytest.mark.parametrize("algo", MODEL_FREE)
def test_no_reward_is_clipped_and_only_finite_ids_are_discounted(algo):
    for name, settings in entries_of(algo).items():
        assert settings["gamma"] == 1 or name.removeprefix("exactgym/") in FINITE_IDS
        assert settings["normalize"]["clip_reward"] >= 1e9


@pytest.mark.parametrize("algo", MODEL_FREE)
def test_budgets_are_whole_rollouts_so_that_rl_zoos_learning_rate_stays_positive(algo):
    for name, settings in entries_of(algo).items():
        rollout = settings["n_envs"] * settings.get("n_steps" if algo == "ppo" else "train_freq", 1)
        assert settings["n_timesteps"] % rollout == 0, name
        assert algo != "ppo" or rollout % settings["batch_size"] == 0, name


@pytest.mark.parametrize("algo", learned.ALGORITHMS)
def test_every_entry_is_for_a_registered_id(algo):
    assert set(entries_of(algo)) <= {"default", "discrete", *(f"exactgym/{name}" for name in IDS)}


def test_an_unknown_algorithm_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="ppo, sac, td3, dqn, pathwise, not 'a2c'"):
        learned.default_steps("LOB-v0", "a2c")
