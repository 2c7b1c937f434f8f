"""A model is scored behind its own statistics, or refused."""

import copy
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import InputError, score
from exactgym.envs.lookup import task_of
from exactgym.scoring import load_agent, rollout

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
from stable_baselines3.common import callbacks, evaluation, vec_env  # noqa: E402
from stable_baselines3.common.logger import Logger  # noqa: E402

VecNormalize = vec_env.VecNormalize
ID, ONE_MODE = "exactgym/MultiVenueLOB-v0", "exactgym/RandomLQ-v0"
ON = {"n_steps": 9}
OFF = {"buffer_size": 200, "learning_starts": 60, "batch_size": 4}
ALGORITHMS = {
    "ppo": (sb3.PPO, ON | {"n_epochs": 1, "batch_size": 9}),
    "sac": (sb3.SAC, OFF),
    "a2c": (sb3.A2C, ON),
    "td3": (sb3.TD3, OFF),
    "ddpg": (sb3.DDPG, OFF),
    "trpo": (contrib.TRPO, ON | {"batch_size": 9, "n_critic_updates": 1}),
    "tqc": (contrib.TQC, OFF),
    "crossq": (contrib.CrossQ, OFF),
    "ars": (contrib.ARS, {"n_delta": 2, "zero_policy": False}),
    "recurrent": (contrib.RecurrentPPO, ON | {"n_epochs": 1, "batch_size": 9}),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")
on_and_off = pytest.mark.parametrize("algo", ["ppo", "sac"])
both_ids = pytest.mark.parametrize("name", [ID, ONE_MODE], ids=["modes", "one mode"])


def singles(name=ID, seed=0, wrap=lambda env: env, count=2):
    envs = vec_env.DummyVecEnv([lambda: wrap(gym.make(name))] * count)
    envs.seed(100 * seed)
    return envs


def float32(env):
    return gym.wrappers.DtypeObservation(env, np.float32)


def new(algo, envs, seed=0, **options):
    kind, defaults = ALGORITHMS[algo]
    policy = "MlpLstmPolicy" if algo == "recurrent" else "MlpPolicy"
    options = {"policy_kwargs": {"net_arch": [8]}} | defaults | options
    model = kind(policy, envs, seed=100 * seed, device="cpu", **options)
    model.set_logger(Logger(None, []))
    if hasattr(model.policy, "value_net"):  # A new one is almost constant.
        model.policy.action_net.weight.data *= 50
    return model


def trained(algo, name=ID, seed=0, callback=None, wrap=lambda env: env, **normalize):
    envs = VecNormalize(singles(name, seed, wrap), **normalize)
    return new(algo, envs, seed).learn(72, callback), envs


def by_hand(model, wrapper=None):
    """The model behind a copy of the wrapper's statistics, as an agent of the user's own."""
    statistics = None if wrapper is None else copy.deepcopy(wrapper.obs_rms)
    limit = getattr(wrapper, "clip_obs", np.inf)

    class Agent:
        is_batched = True

        def predict(self, observation, state, episode_start):
            if statistics is not None:
                deviation = np.sqrt(statistics.var + 1e-8)
                observation = np.clip((observation - statistics.mean) / deviation, -limit, limit)
            return model.predict(observation, state, episode_start, deterministic=True)

    return Agent()


def assert_acts_as(expected, agent, env, name=ID):
    found = rollout(agent, env, episodes=2, seed=0).actions
    wanted = rollout(expected, name, episodes=2, seed=0).actions
    np.testing.assert_allclose(found, wanted, rtol=2e-5, atol=2e-5)


def refused(agent, env, reason):
    with pytest.raises(InputError, match=reason):
        score(agent, env)


def from_file(path, name=ID):
    return load_agent(str(path), name)


@pytest.fixture(autouse=True)
def own_search_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run" / "model.zip"


def test_the_score_is_the_cost_of_stepping_the_real_wrapped_environment(path):
    model, envs = trained("ppo")
    model.save(path)
    envs.save(path.with_name("vecnormalize.pkl"))
    real = VecNormalize.load(path.with_name("vecnormalize.pkl"), singles(seed=5, count=1))
    real.training = real.norm_reward = False
    observation, reward, done = real.reset(), 0.0, [False]
    while not done[0]:
        observation, gain, done, _ = real.step(model.predict(observation, deterministic=True)[0])
        reward += gain[0]
    costs = rollout(from_file(path), ID, episodes=2_000, seed=0).costs.sum(axis=1)
    assert np.abs(costs + reward * task_of(ID).cost_scale).min() < 1e-4


def marked(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("algo", marked(ALGORITHMS, ["ppo", "sac", "ars"]))
@pytest.mark.parametrize("dtype", marked(["float32", "float64"], ["float32"]))
def test_every_algorithm_gets_its_own_statistics_or_is_refused(algo, dtype, path):
    wrap = float32 if dtype == "float32" else lambda env: env
    model, envs = trained(algo, wrap=wrap)
    kind, expected, saved = type(model), by_hand(model, envs), path.with_name("statistics.pkl")
    model.save(path)
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        from_file(path)
    envs.save(saved)
    assert_acts_as(expected, from_file(path), ID)
    assert_acts_as(expected, model, ID)
    assert_acts_as(expected, model, VecNormalize(singles(), training=False))
    assert_acts_as(expected, kind.load(path), VecNormalize.load(saved, singles()))
    assert_acts_as(expected, kind.load(path, VecNormalize.load(saved, singles(wrap=wrap))), ID)
    refused(kind.load(path), gym.wrappers.FlattenObservation(gym.make(ID)), "VecNormalize")
    refused(kind.load(path).predict, ID, "VecNormalize")
    refused(kind.load(path, wrap(gym.make(ID))), ID, "VecNormalize")
    refused(kind.load(path), VecNormalize(singles(), training=False), "seen nothing")
    refused(kind.load(path, VecNormalize(singles(wrap=wrap))), ID, "seen nothing")
    model.set_env(singles(wrap=wrap))
    refused(model, ID, "VecNormalize")
    model.save(path)
    assert_acts_as(expected, from_file(path), ID)
    saved.unlink()
    with pytest.raises(InputError, match="VecNormalize"):
        from_file(path)


@pytest.mark.parametrize("algo", marked(ALGORITHMS, ["ppo", "sac"]))
def test_a_model_trained_on_raw_observations_is_given_no_others(algo, path):
    model = new(algo, singles(wrap=float32)).learn(72)
    model.save(path)
    _, other = trained("ppo")
    other.save(path.with_name("vecnormalize.pkl"))
    reloaded = type(model).load(path, float32(gym.make(ID)))
    reloaded.save(path.with_name("again.zip"))
    for agent in (from_file(path), reloaded, from_file(path.with_name("again.zip"))):
        assert_acts_as(by_hand(model), agent, ID)
        refused(agent, other, "not trained|raw observations|does not give")


@on_and_off
@both_ids
def test_another_seeds_statistics_are_refused_and_its_own_found_among_them(algo, name, path):
    (model, envs), (_, other) = trained(algo, name), trained(algo, name, seed=1)
    model.save(path)
    other.save(path.with_name("vecnormalize.pkl"))
    with pytest.raises(InputError, match=r"vecnormalize\.pkl.*another run"):
        from_file(path, name)
    refused(type(model).load(path), other, "another run")
    assert_acts_as(by_hand(model, envs), model, other, name)
    assert "in place of" in score(model, other, episodes=2).note
    envs.save(path.parent.parent / "seed0.pkl")
    assert_acts_as(by_hand(model, envs), from_file(path, name), name, name)


@on_and_off
@both_ids
def test_a_checkpoint_gets_the_statistics_that_were_saved_with_it(algo, name, path):
    saving = callbacks.CheckpointCallback(
        11, str(path.parent), save_vecnormalize=True, save_replay_buffer=True
    )
    model, envs = trained(algo, name, callback=saving)
    envs.save(path.with_name("vecnormalize.pkl"))
    for steps in (22, 66):
        zipped = path.with_name(f"rl_model_{steps}_steps.zip")
        saved = path.with_name(f"rl_model_vecnormalize_{steps}_steps.pkl")
        then, own = type(model).load(zipped), VecNormalize.load(saved, singles(name))
        assert_acts_as(by_hand(then, own), from_file(zipped, name), name, name)
        own.training = False
        evaluation.evaluate_policy(then, own, 1, warn=False)
        assert_acts_as(by_hand(then, own), then, own, name)
        refused(then, envs, "another moment")
        refused(type(model).load(zipped, envs), name, "does not fit")
        saved.unlink()
        with pytest.raises(InputError, match="same moment"):
            from_file(zipped, name)


@pytest.mark.parametrize("freq", [7, 8, 9, 10])
def test_an_off_policy_checkpoint_loaded_with_an_env_still_tells_if_it_was_normalised(freq, path):
    zipped = path.with_name(f"rl_model_{2 * freq}_steps.zip")
    saving = callbacks.CheckpointCallback(freq, str(path.parent))
    new("td3", singles()).learn(20, saving)
    assert_acts_as(by_hand(sb3.TD3.load(zipped)), sb3.TD3.load(zipped, gym.make(ID)), ID)
    saving = callbacks.CheckpointCallback(freq, str(path.parent))
    new("td3", VecNormalize(singles())).learn(20, saving)
    refused(sb3.TD3.load(zipped, gym.make(ID)), ID, "without `env`")


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
@on_and_off
def test_the_best_model_needs_the_statistics_of_its_own_moment(algo, path):
    class Keep(callbacks.BaseCallback):
        def _on_step(self):
            self.training_env.save(path.with_name("at_best.pkl"))
            return True

    options = {"eval_freq": 20, "n_eval_episodes": 1, "best_model_save_path": str(path.parent)}
    best = callbacks.EvalCallback(VecNormalize(singles()), Keep(), verbose=0, **options)
    model, envs = trained(algo, callback=best)
    envs.save(path.with_name("vecnormalize.pkl"))
    zipped, saved = path.with_name("best_model.zip"), path.with_name("at_best.pkl")
    expected = by_hand(type(model).load(zipped), VecNormalize.load(saved, singles()))
    assert_acts_as(expected, from_file(zipped), ID)
    saved.unlink()
    with pytest.raises(InputError, match="another moment"):
        from_file(zipped)


@on_and_off
def test_a_resumed_model_is_scored_behind_the_resumed_statistics(algo, path):
    model, envs = trained(algo)
    model.save(path)
    envs.save(path.with_name("first.pkl"))
    envs = VecNormalize.load(path.with_name("first.pkl"), singles(seed=1))
    model = type(model).load(path, envs).learn(18, reset_num_timesteps=False)
    model.save(path)
    envs.save(path.with_name("second.pkl"))
    assert_acts_as(by_hand(model, envs), from_file(path), ID)
    assert_acts_as(by_hand(model, envs), type(model).load(path, envs), ID)


def test_a_live_model_keeps_statistics_that_went_on_counting_and_says_so():
    model, envs = trained("ppo")
    assert "changed since" not in score(model, ID).note
    evaluation.evaluate_policy(model, envs, 2, warn=False)
    assert_acts_as(by_hand(model, envs), model, ID)
    assert "changed since" in score(model, ID).note


@on_and_off
def test_a_model_whose_rewards_alone_were_scaled_needs_no_statistics(algo, path):
    model, _ = trained(algo, norm_obs=False)
    model.save(path)
    attached = type(model).load(path, VecNormalize(singles(), norm_obs=False))
    for agent in (model, type(model).load(path), attached, from_file(path)):
        assert_acts_as(by_hand(model), agent, ID)


@on_and_off
def test_gymnasiums_normaliser_is_matched_like_sb3s(algo, path):
    env = gym.wrappers.NormalizeObservation(gym.make(ID))
    fresh, other = (gym.wrappers.NormalizeObservation(gym.make(ID)) for _ in range(2))
    new(algo, other, seed=1).learn(36)
    model = new(algo, env).learn(36)
    model.save(path)
    loaded = type(model).load(path)
    for agent, place in (model, ID), (model, fresh), (model, other), (loaded, env):
        assert_acts_as(by_hand(model, env), agent, place)
    for agent in (loaded, loaded.policy):
        refused(agent, ID, "NormalizeObservation")
    refused(loaded, fresh, "seen nothing")
    refused(loaded, other, "another run")
    with pytest.raises(InputError, match="NormalizeObservation"):
        from_file(path)


def test_of_sub_environments_with_a_normaliser_each_any_one_will_do():
    envs = singles(wrap=gym.wrappers.NormalizeObservation)
    model = new("ppo", envs).learn(36)
    assert_acts_as(by_hand(model, envs.envs[1]), model, envs.envs[1])
    refused(model, ID, "NormalizeObservation")


def test_a_wrapper_inside_the_normaliser_must_be_there_too():
    def doubled(env):
        return gym.wrappers.TransformObservation(env, lambda o: 2 * o, env.observation_space)

    model, envs = trained("ppo", wrap=doubled)
    inner = by_hand(model, envs)
    expected = score(lambda o: inner.predict(2 * o, None, None), ID, batched=True).regret
    assert score(model, doubled(gym.make(ID))).regret == pytest.approx(expected, rel=1e-5)
    refused(model, ID, "wrappers of its training")


def test_a_model_keeps_its_statistics_at_another_horizon(path):
    model, envs = trained("ppo", "exactgym/LOB-v0")
    model.save(path)
    envs.save(path.with_name("vecnormalize.pkl"))
    longer = task_of("LOB-v0", periods=7)
    assert_acts_as(by_hand(model, envs), from_file(path, longer), longer, longer)
    assert "transfer" in score(from_file(path, longer), longer, episodes=2).note


@pytest.mark.parametrize("normaliser", [VecNormalize, gym.wrappers.NormalizeObservation])
def test_a_normaliser_that_has_seen_nothing_is_refused_for_any_agent(normaliser):
    env = normaliser(singles() if normaliser is VecNormalize else gym.make(ID))
    refused(lambda observation: np.zeros(3), env, "seen nothing")


def test_a_bare_policy_is_scored_as_given_with_a_warning(path):
    model, envs = trained("ppo")
    model.policy.save(path)
    policy = type(model.policy).load(path)
    assert_acts_as(by_hand(model, envs), policy, envs)
    assert "no record of its training" in score(policy, ID).note
    with pytest.raises(InputError, match=r"policy\.save"):
        from_file(path)


def test_statistics_that_cannot_be_confirmed_are_never_used_silently(path, caplog):
    model, envs = trained("ars")
    model.save(path)
    for name in ("a.pkl", "b.pkl"):
        envs.save(path.with_name(name))
    with pytest.raises(InputError, match="nothing tells which"):
        from_file(path)
    envs.save(path.with_name("model_vecnormalize.pkl"))
    assert "could not be confirmed" in score(from_file(path), ID).note
    assert "could not be confirmed" in caplog.text


def test_a_pickle_that_only_lies_near_the_model_is_not_run(path):
    class Planted:
        def __reduce__(self):
            return Path.touch, (path.with_name("ran"),)

    trained("ppo")[0].save(path)
    path.with_name("other.pkl").write_bytes(pickle.dumps(["VecNormalize", Planted()]))
    path.with_name("vecnormalize.pkl").write_bytes(b"cut")
    with pytest.raises(InputError, match="cannot be read"):
        from_file(path)
    assert not path.with_name("ran").exists()


def test_a_feature_extractor_is_found_in_the_current_folder(path, tmp_path, monkeypatch):
    source = "from stable_baselines3.common.torch_layers import FlattenExtractor\n"
    (tmp_path / "my_layers.py").write_text(source + "class Mine(FlattenExtractor): pass\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        arguments = {"features_extractor_class": __import__("my_layers").Mine}
        model = new("ppo", singles(), policy_kwargs=arguments).learn(18)
        model.save(path)
    del sys.modules["my_layers"]
    with pytest.raises(InputError, match="needs the module 'my_layers'"):
        from_file(path)
    monkeypatch.chdir(tmp_path)
    assert_acts_as(by_hand(model), from_file(path), ID)
    del sys.modules["my_layers"].Mine
    with pytest.raises(InputError, match=r"code that has changed.*Mine"):
        from_file(path)
    del sys.modules["my_layers"]


def test_a_wrapper_in_rl_zoos_settings_is_not_dropped(path):
    new("ppo", singles()).learn(18).save(path)
    settings = path.with_name("exactgym-MultiVenueLOB-v0") / "config.yml"
    settings.parent.mkdir()
    settings.write_text(
        "!!python/object/apply:collections.OrderedDict\n- - - env_wrapper\n"
        "    - - rl_zoo3.wrappers.ActionSmoothingWrapper:\n          smoothing_coef: 0.5\n"
    )
    with pytest.raises(InputError, match="ActionSmoothingWrapper"):
        from_file(path)


def test_a_model_of_a_frame_stack_is_refused_without_it(path):
    envs = vec_env.VecFrameStack(singles(count=1), 3)
    model = new("ppo", envs).learn(18)
    model.save(path)
    refused(model, ID, "stack of 3")
    with pytest.raises(InputError, match="stack of 3"):
        from_file(path)
    assert score(model, envs, episodes=4).method == "sampled"


@pytest.mark.parametrize("normaliser", [VecNormalize, gym.wrappers.NormalizeObservation])
def test_the_callback_scores_behind_the_models_statistics_and_not_a_new_normalisers(normaliser):
    def fresh():
        return normaliser(singles() if normaliser is VecNormalize else gym.make(ID))

    envs, watching = fresh(), [exactgym.RegretCallback(each) for each in (ID, fresh())]
    model = new("ppo", envs).learn(36, watching)
    expected = score(by_hand(model, envs), ID).gap
    assert [each.curve[-1][1] for each in watching] == pytest.approx([expected] * 2, rel=1e-4)
    with pytest.raises(InputError, match="seen nothing"):
        new("ppo", singles()).learn(18, exactgym.RegretCallback(fresh()))


def test_a_refusal_in_the_middle_of_training_costs_only_that_score(caplog):
    envs = singles(wrap=gym.wrappers.NormalizeObservation)
    model = new("ppo", envs).learn(36, exactgym.RegretCallback(envs, every=18))
    assert model.num_timesteps == 36
    assert "score on one of them" in caplog.text
