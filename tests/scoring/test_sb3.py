from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import score
from exactgym.scoring import rollout

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common import env_util, vec_env  # noqa: E402

ID = "exactgym/MultiVenueLOB-v0"


def lively(model):
    """New policies act almost as a constant, which would hide what they are shown."""
    model.policy.action_net.weight.data *= 50
    return model


@pytest.fixture(scope="module")
def model():
    return lively(sb3.PPO("MlpPolicy", gym.make(ID), seed=0, device="cpu"))


def test_a_model_is_scored_exactly_as_its_deterministic_policy(model):
    whole = score(model, ID)
    singly = score(lambda o: model.predict(o, deterministic=True), ID)
    assert whole.exact
    assert singly.exact
    assert whole.regret == pytest.approx(singly.regret, rel=1e-4)


def test_a_torch_network_is_exact_unless_its_dropout_is_on():
    import torch

    network = torch.nn.Sequential(torch.nn.Dropout(1e-9), torch.nn.LazyLinear(3, dtype=float))

    def scored():
        return score(lambda o: network(torch.from_numpy(o)), ID, episodes=20, batched=True)

    assert not scored().exact
    network.eval()
    assert scored().exact


def test_a_models_stochastic_policy_is_sampled(model):
    assert score(lambda o: model.predict(o)[0], ID, episodes=50, batched=True).method == "sampled"


def test_monitors_change_nothing(model):
    native = vec_env.VecCheckNan(exactgym.make_sb3_vec_env(ID, n_envs=2))
    assert score(model, env_util.make_vec_env(ID, 2)) == score(model, native) == score(model, ID)


def test_vec_normalize_applies_whether_given_or_only_trained_under():
    env = vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, n_envs=2))
    env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 0.25
    model = lively(sb3.PPO("MlpPolicy", env, seed=0, device="cpu"))
    by_hand = score(lambda o: model.predict(2 * o - 1, deterministic=True), ID, batched=True)
    assert score(model, env).exact
    assert score(model, env).regret == pytest.approx(by_hand.regret, rel=1e-4)
    assert score(model, ID).regret == pytest.approx(by_hand.regret, rel=1e-4)
    assert score(model.policy, ID).regret != pytest.approx(by_hand.regret, rel=1e-2)


def test_a_learned_agent_that_normalises_for_itself_is_not_normalised_twice():
    from exactgym.baselines.learned.agent import LearnedAgent
    from exactgym.envs.lookup import task_of

    env = vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, n_envs=2))
    env.obs_rms.mean[:] = 0.5
    model = lively(sb3.PPO("MlpPolicy", env, seed=0, device="cpu"))
    agent = LearnedAgent.of(model, task_of(ID))
    assert score(agent, env).regret == pytest.approx(score(model, env).regret)
    assert score(agent.predict, env) == score(agent, env)
    assert "holds an SB3 model" in score(lambda o: agent.predict(o), env, batched=True).note


@pytest.fixture(scope="module")
def normalised():
    env = vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, n_envs=2, seed=0))
    options = {"n_steps": 32, "n_epochs": 1, "seed": 0, "device": "cpu"}
    return lively(sb3.PPO("MlpPolicy", env, **options).learn(64)), env


def test_a_partial_of_predict_is_scored_behind_the_models_statistics(normalised):
    model, _ = normalised
    result = score(partial(model.predict, deterministic=True), ID, batched=True)
    assert result.regret == score(model, ID).regret


@pytest.mark.parametrize("loaded", [False, True])
def test_a_model_inside_an_agent_is_not_left_without_its_statistics_in_silence(
    loaded, normalised, tmp_path, caplog
):
    model, env = normalised
    right = score(model, env).regret
    if loaded:
        model.save(tmp_path / "model.zip")
        model = sb3.PPO.load(tmp_path / "model.zip", device="cpu")

    class Holder:
        def __init__(self):
            self.model = model

        def predict(self, observation):
            return self.model.predict(observation, deterministic=True)[0]

    class Declared(Holder):
        is_deterministic = True

    def function(observation):
        return model.predict(observation, deterministic=True)[0]

    for agent, place in (function, env), (lambda o: function(env.normalize_obs(o)), ID):
        result = score(agent, place, batched=True)
        assert result.regret == pytest.approx(right, rel=1e-4), result.note
        assert "holds an SB3 model" not in result.note + caplog.text
    for agent in function, Holder(), Declared():
        assert "holds an SB3 model" in score(agent, ID, batched=True).note
    assert "holds an SB3 model" in caplog.text


def stacked(order, seed):
    """An environment with a normaliser and a wrapper that has to be stepped."""
    inner = {
        "gymnasium's stack": partial(gym.wrappers.FrameStackObservation, stack_size=2),
        "delay": partial(gym.wrappers.DelayObservation, delay=1),
        "sticky": partial(gym.wrappers.StickyAction, repeat_action_probability=0.3),
    }
    env = env_util.make_vec_env(ID, 2, seed, wrapper_class=inner.get(order))
    if order == "stack outside":
        return vec_env.VecFrameStack(vec_env.VecNormalize(env), 2)
    return vec_env.VecNormalize(vec_env.VecFrameStack(env, 2) if order == "stack inside" else env)


@pytest.mark.parametrize(
    "order", ["stack outside", "stack inside", "gymnasium's stack", "delay", "sticky"]
)
def test_a_model_behind_stepped_wrappers_is_scored_with_its_own_statistics_alone(order, tmp_path):
    own, other = stacked(order, 0), stacked(order, 1)
    for seed, env in (1, other), (0, own):
        model = sb3.PPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=seed, device="cpu").learn(64)
    lively(model).save(tmp_path / "model.zip")
    loaded = sb3.PPO.load(tmp_path / "model.zip", device="cpu")
    result = score(loaded, own, episodes=6)
    assert (result.method, result.regret) == ("sampled", score(model, own, episodes=6).regret)
    assert "statistics" not in str(result)
    with pytest.raises(exactgym.InputError, match="another run"):
        score(loaded, other, episodes=6)
    if order != "stack outside":  # A live model brings the outermost normaliser along.
        assert score(model, own.venv, episodes=6).regret == pytest.approx(result.regret)
        with pytest.raises(exactgym.InputError, match="VecNormalize"):
            score(loaded, own.venv, episodes=6)


@pytest.mark.slow
def test_sub_processes_are_scored_as_one_environment(model):
    options = {"vec_env_cls": vec_env.SubprocVecEnv, "vec_env_kwargs": {"start_method": "spawn"}}
    env = env_util.make_vec_env(f"exactgym:{ID}", 1, **options)
    try:
        assert score(model, env) == score(model, ID)
    finally:
        env.close()


def test_a_recurrent_model_carries_its_state_through_each_episode():
    contrib = pytest.importorskip("sb3_contrib")
    model = lively(contrib.RecurrentPPO("MlpLstmPolicy", gym.make(ID), seed=0, device="cpu"))

    class ByHand:
        def reset(self):
            self.state = None

        def __call__(self, observation):
            action, self.state = model.predict(observation, self.state, deterministic=True)
            return action

    def actions(agent):
        return rollout(agent, ID, episodes=5, seed=0).actions

    forgetful = actions(lambda o: model.predict(o, deterministic=True)[0])
    np.testing.assert_allclose(actions(model), actions(ByHand()), atol=1e-4)
    assert np.abs(actions(model) - forgetful).max() > 1e-2
    greedy = partial(model.predict, deterministic=True)
    np.testing.assert_allclose(actions(greedy), actions(ByHand()), atol=1e-4)
    result = score(model, ID, episodes=50)
    assert (result.method, "recurrent" in result.note) == ("sampled", True)
    assert "carry itself" in score(lambda o: greedy(o)[0], ID, batched=True).note


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_a_model_is_refused_where_its_actions_mean_something_else(model):
    rescaled = gym.wrappers.RescaleAction(gym.make(ID), 0.0, 1.0)
    other = sb3.PPO("MlpPolicy", rescaled, seed=0, device="cpu")
    assert score(other, rescaled).exact
    clipped, physical = gym.wrappers.ClipAction(gym.make(ID)), gym.make(ID, action_mode="physical")
    assert score(model, clipped).regret == pytest.approx(score(model, ID).regret)
    for agent, env in (other, ID), (other, clipped), (model, physical), (model, rescaled):
        with pytest.raises(exactgym.InputError, match="gives actions in"):
            score(agent, env)


def test_a_loaded_model_is_refused_without_the_statistics_that_it_was_trained_behind(tmp_path):
    envs = vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, n_envs=4, seed=0))
    trained = sb3.PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0, device="cpu").learn(64)
    trained.save(tmp_path / "model.zip")
    loaded = sb3.PPO.load(tmp_path / "model.zip", device="cpu")
    with pytest.raises(exactgym.InputError, match="trained behind VecNormalize"):
        score(loaded, ID)
    assert score(loaded, envs).regret == score(trained, ID).regret


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_a_score_names_a_wrapper_of_the_models_own_environment_that_is_missing():
    env = gym.wrappers.RescaleAction(gym.make(ID, action_mode="physical"), -1.0, 1.0)
    model = sb3.PPO("MlpPolicy", env, seed=0, device="cpu")
    assert "RescaleAction" not in score(model, env).note
    assert "has RescaleAction, which this one lacks" in score(model, ID).note


def test_a_model_of_another_id_or_other_arguments_is_said_to_measure_transfer(tmp_path, caplog):
    x, u = exactgym.variables("x", "u")
    stages = [exactgym.Stage(cost=u + (x - 3) ** 2, subject_to=[u >= 0], next_state=[x + u - 1])]
    problem = exactgym.Problem.from_stages(stages * 3, states=[x], actions=[u], start=[0])
    env = gym.make("exactgym/LQ-v1", problem=problem)
    live = sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    live.save(tmp_path / "model.zip")
    for each in (live, sb3.PPO.load(tmp_path / "model.zip")):
        assert score(each, env).note == ""
        assert "this LQ-v0 measures transfer" in score(each, problem).note
    assert "measures transfer" in caplog.text
    other = sb3.PPO("MlpPolicy", gym.make("exactgym/Electricity-v0", demand_volatility=500))
    assert "other arguments" in score(other, "Electricity-v0").note


def test_a_bare_predict_is_said_to_explore(model):
    assert "deterministic=False" in score(model.predict, ID, episodes=5).note
    assert "deterministic=False" not in score(partial(model.predict, deterministic=True), ID).note


def test_an_agent_cannot_lean_on_an_idle_vector_environment_in_silence():
    envs = vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, 1))
    envs.reset()
    raw = score(lambda o: envs.get_original_obs()[0, :3], envs, episodes=20)
    bare = score(lambda o: o[:3], ID, episodes=20, method="sampled")
    assert raw.regret == pytest.approx(bare.regret)
    assert score(lambda o: envs.unnormalize_obs(o)[:3], envs).exact
    with pytest.raises(exactgym.AgentError, match="not being played"):
        score(lambda o: envs.step(np.zeros((1, 3)))[0][0, :3], ID)
