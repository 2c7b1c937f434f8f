import json
import sys
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

import exactgym
from exactgym import InputError, score
from exactgym.baselines import learned
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS, OWN_IDS

ID = "MultiVenueLOB-v0"
CLASSES = {"ppo": PPO, "sac": SAC, "td3": TD3}
FIXTURE = Path(__file__).with_name("version-1.zip")


@pytest.fixture(scope="module")
def observations():
    envs = exactgym.make_sb3_vec_env(ID, 8, seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (3, 8, 3))
    return np.vstack([envs.reset(), *(envs.step(action)[0] for action in actions)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.zip"


def rewrite(source, path, change):
    """Copy a zip, after `change` has edited the dictionary of its members."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def stock_model(algo, **normalize):
    envs = exactgym.make_sb3_vec_env(ID, 4, seed=0)
    envs = VecNormalize(envs, **normalize) if normalize else envs
    options = {"n_steps": 16, "n_epochs": 1} if algo == "ppo" else {"buffer_size": 100}
    model = CLASSES[algo]("MlpPolicy", envs, policy_kwargs={"net_arch": [8]}, seed=0, **options)
    return model.learn(60), envs


@pytest.mark.parametrize("algo", CLASSES)
def test_a_file_scores_as_the_agent_did_whether_we_or_sb3_open_it(algo, trained, path):
    agent = trained(ID, algo)
    agent.save(path)
    regret = score(agent, ID).regret
    assert score(learned.load(path, ID), ID).regret == regret
    assert score(CLASSES[algo].load(path), ID).regret == regret


@pytest.mark.parametrize("algo", CLASSES)
def test_the_network_takes_over_the_normalisation_that_it_was_trained_behind(algo, observations):
    class AtEnd(BaseCallback):
        def _on_step(self):
            return True

        def _on_training_end(self):
            shown = self.training_env.normalize_obs(observations)
            self.behind = self.model.predict(shown, deterministic=True)[0]
            self.bare = self.model.predict(observations, deterministic=True)[0]

    end = AtEnd()
    actions = learned.train(ID, algo, steps=4_000, callback=end).predict(observations)[0]
    assert actions == pytest.approx(end.behind, abs=1e-5)
    assert actions != pytest.approx(end.bare, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in LQ_IDS if name not in OWN_IDS])
def test_every_ids_ppo_model_acts_the_same_from_its_file(name, trained, path):
    trained(name).save(path)
    first = exactgym.make_sb3_vec_env(name, 4, seed=0).reset()
    expected = trained(name).predict(first)[0]
    assert np.array_equal(learned.load(path, name).predict(first)[0], expected)


def test_a_file_of_version_1_is_read_and_still_beats_naive():
    agent = learned.load(FIXTURE, ID)
    assert (agent.manifest.version, agent.manifest.algo) == (1, "ppo")
    assert 74.1131606534 < score(agent, ID).cost < 75.11453053  # The optimum; the best schedule.


def test_our_files_are_read_without_their_pickles(path, observations):
    rewrite(FIXTURE, path, lambda members: members.update(data=b"not even JSON"))
    expected = learned.load(FIXTURE, ID).predict(observations)[0]
    assert np.array_equal(learned.load(path, ID).predict(observations)[0], expected)


def test_code_in_a_manifest_is_refused_and_not_run(path):
    def plant(members):
        manifest = json.loads(members["exactgym.json"])
        manifest["settings"]["policy_kwargs"] = f"dict(net_arch=open({str(mark)!r}, 'w'))"
        members["exactgym.json"] = json.dumps(manifest)

    mark = path.with_name("ran")
    rewrite(FIXTURE, path, plant)
    with pytest.raises(InputError, match="damaged"):
        learned.load(path, ID)
    assert not mark.exists()


def test_loading_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    learned.load(FIXTURE, ID)
    assert torch.equal(torch.get_rng_state(), before)


def test_saving_replaces_a_file_only_when_asked(trained, path):
    path.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        trained(ID).save(path)
    assert path.read_text() == "mine"
    trained(ID).save(path, overwrite=True)
    assert learned.load(path, ID).steps == trained(ID).steps


def test_a_later_version_is_refused(path):
    rewrite(
        FIXTURE, path, lambda files: files.update({"exactgym.json": json.dumps({"version": 4})})
    )
    with pytest.raises(InputError, match="version 4"):
        learned.load(path, ID)


@pytest.mark.parametrize(
    ("task", "reason"),
    [
        (lambda: "LOB-v0", "trained on MultiVenueLOB-v0, not on LOB-v0"),
        (lambda: task_of(ID, depths=[[10.0, 10.0]], resilience=[1.0, 1.0]), "shape"),
        (lambda: task_of(ID, action_mode="physical"), "action_mode"),
    ],
)
def test_a_model_is_refused_where_it_does_not_fit(task, reason):
    with pytest.raises(InputError, match=reason):
        learned.load(FIXTURE, task())


def test_other_parameters_bring_a_warning(caplog):
    learned.load(FIXTURE, ID)
    assert not caplog.text
    learned.load(FIXTURE, task_of(ID, shares=50))
    assert "other parameters" in caplog.text


@settings(max_examples=40)
@given(place=st.integers(0, FIXTURE.stat().st_size - 1), cut=st.booleans())
def test_a_damaged_file_is_refused_or_acts_the_same(tmp_path_factory, observations, place, cut):
    content = bytearray(FIXTURE.read_bytes())
    content[place] ^= 0xFF
    path = tmp_path_factory.getbasetemp() / "damaged.zip"
    path.write_bytes(content[:place] if cut else content)
    try:
        actions = learned.load(path, ID).predict(observations)[0]
    except InputError:
        return
    assert np.array_equal(actions, learned.load(FIXTURE, ID).predict(observations)[0])


def test_a_stock_model_is_read_without_the_package_that_trained_it(path, observations, monkeypatch):
    trainer = types.ModuleType("absent_trainer")
    trainer.Schedule = type("Schedule", (), {"__module__": trainer.__name__})
    model, _ = stock_model("ppo")
    model.learning_rate = model.lr_schedule = model.clip_range = trainer.Schedule()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, trainer.__name__, trainer)
        model.save(path)
    expected = model.predict(observations, deterministic=True)[0]
    assert np.array_equal(learned.load(path, ID).predict(observations)[0], expected)


def test_a_missing_file_is_refused(path):
    with pytest.raises(InputError, match="cannot read"):
        learned.load(path, ID)


def test_diverged_weights_are_refused(path):
    model, _ = stock_model("ppo")
    model.policy.action_net.bias.data[0] = np.nan
    model.save(path)
    with pytest.raises(InputError, match="not finite"):
        learned.load(path, ID)


@pytest.mark.parametrize("algo", CLASSES)
def test_a_stock_model_ignores_statistics_that_are_not_its_own(algo, path, observations):
    model, _ = stock_model(algo)
    model.save(path)
    stock_model("ppo", norm_obs=True)[1].save(path.with_name("vecnormalize.pkl"))
    expected = model.predict(observations, deterministic=True)[0]
    assert np.array_equal(learned.load(path, ID).predict(observations)[0], expected)


@pytest.mark.parametrize("algo", CLASSES)
@pytest.mark.parametrize("folder", [".", f"exactgym-{ID}"], ids=["beside it", "as RL Zoo has it"])
def test_a_stock_model_needs_its_statistics_and_finds_them(algo, folder, path, observations):
    model, envs = stock_model(algo, norm_obs=True)
    model.save(path)
    with pytest.raises(InputError, match="VecNormalize"):
        learned.load(path, ID)
    (path.parent / folder).mkdir(exist_ok=True)
    envs.save(path.parent / folder / "vecnormalize.pkl")
    expected = model.predict(envs.normalize_obs(observations), deterministic=True)[0]
    assert np.array_equal(learned.load(path, ID).predict(observations)[0], expected)


def test_our_model_as_sb3_loads_it_offers_no_critic_in_unknown_units():
    assert learned.read_critic(PPO.load(FIXTURE), task_of(ID))[0] is None
