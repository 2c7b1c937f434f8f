import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO

import exactgym
from exactgym import FiniteProblem, InputError, NotApplicableError, RegretCallback
from exactgym.baselines import learned
from exactgym.baselines.learned.discrete import CentredRewards
from exactgym.baselines.learned.settings import settings_for
from exactgym.envs.lookup import task_of

each_algo = pytest.mark.parametrize("algo", ["ppo", "dqn"])


def investment(**criterion):
    """Paying 1 for a repair saves 3 a step until the next failure, whose chance is a half."""

    def step(state, action, noise):
        (ready,), (pay,), (luck,) = state, action, noise
        return [np.maximum(pay, ready * luck)], pay + 3 * (1 - ready) + luck

    return FiniteProblem.from_step(
        step,
        states={"ready": range(2)},
        actions={"pay": range(2)},
        noise={"luck": (range(2), None)},
        allowed=lambda state, action: state[0] + action[0] < 2,
        start=[0],
        **criterion,
    )


@each_algo
def test_a_learner_pays_now_to_save_later(algo):
    callback = RegretCallback(investment(), every=10**6)
    agent = learned.train(investment(), algo, steps=26_000, callback=callback)
    # A third of the steps are repairs and cost 4, and luck adds a half.
    assert exactgym.score(agent, investment()).cost == pytest.approx(4 / 3 + 0.5)
    assert callback.curve[-1] == (agent.steps, pytest.approx(0, abs=1e-6))


@each_algo
def test_a_saved_agent_acts_the_same_and_obeys_any_mask(algo, trained, tmp_path):
    agent, rng = trained("MarketMaking-v0", algo), np.random.default_rng(0)
    agent.save(tmp_path / "model.zip")
    loaded = learned.load(tmp_path / "model.zip", "MarketMaking-v0")
    observations, masks = rng.uniform(0, 1, (200, 3)), rng.random((200, 49)) < 0.3
    actions, _ = loaded.predict(observations, action_masks=masks)
    assert loaded.manifest.version == 3
    assert masks[np.arange(200), actions].all()
    assert np.array_equal(actions, agent.predict(observations, action_masks=masks)[0])
    assert loaded.predict(observations[0], action_masks=masks[0])[0] == actions[0]


def test_sb3_contrib_opens_the_file_and_acts_on_raw_observations(trained, tmp_path):
    agent = trained("MarketMaking-v0", "ppo")
    agent.save(tmp_path / "model.zip")
    observations = np.random.default_rng(0).uniform(0, 1, (200, 3))
    actions, _ = MaskablePPO.load(tmp_path / "model.zip").predict(observations, deterministic=True)
    assert np.array_equal(actions, agent.predict(observations)[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"max_ticks": 5}, r"Discrete\(49\)"),
        ({"observe": "state"}, "observe="),
        ({"action_mode": "physical"}, "action_mode="),
    ],
)
def test_a_model_is_refused_where_the_spaces_mean_something_else(
    arguments, cause, trained, tmp_path
):
    trained("MarketMaking-v0", "dqn").save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=cause):
        learned.load(tmp_path / "model.zip", task_of("MarketMaking-v0", **arguments))


@pytest.mark.parametrize(
    ("name", "algo"),
    [("LOB-v0", "dqn"), *(("DualSourcing-v0", algo) for algo in ("sac", "td3", "pathwise"))],
)
def test_a_learner_for_the_other_kind_of_action_does_not_apply(name, algo):
    with pytest.raises(NotApplicableError, match="use ppo"):
        learned.train(name, algo)


@each_algo
@pytest.mark.parametrize(
    ("criterion", "gamma"), [({}, 0.99), ({"discount": 0.5}, 0.5), ({"horizon": 4}, 1)]
)
def test_an_own_problem_is_discounted_as_it_is_scored(algo, criterion, gamma):
    assert settings_for(task_of(investment(**criterion)), algo)["gamma"] == gamma


def test_centred_rewards_have_no_mean_and_give_returns_a_deviation_of_one():
    envs = CentredRewards(exactgym.make_sb3_vec_env(investment(), 1000, seed=0), gamma=0.8)
    envs.reset()
    rewards = np.array([envs.step(np.zeros(1000, int))[1] for _ in range(30)])
    assert rewards.mean() == pytest.approx(0, abs=0.02)
    assert np.std(0.8 ** np.arange(30) @ rewards) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@each_algo
def test_a_seed_fixes_the_weights(algo, trained):
    again = learned.train("MarketMaking-v0", algo, steps=4_000, seed=1).policy.state_dict()
    first = trained("MarketMaking-v0", algo).policy.state_dict()
    assert all(torch.equal(first[key], again[key]) for key in first)


@each_algo
def test_an_agent_trained_on_a_family_loads_in_its_reference(algo, tmp_path):
    instances = [{"premium": 10}, {"premium": 30}]
    family = task_of("Family-v0", task="DualSourcing-v0", instances=instances)
    learned.train(family, algo, steps=1).save(tmp_path / "model.zip")
    for target in family, "DualSourcing-v0":
        assert (
            learned.load(tmp_path / "model.zip", target).manifest.environment == "DualSourcing-v0"
        )


@pytest.mark.slow
def test_an_untrained_recurrent_agent_is_scored_at_the_cost_that_its_own_loop_finds():
    envs = exactgym.make_sb3_vec_env("LostSalesHidden-v0", 50, seed=0, episode_length=400)
    model = RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    score = exactgym.score(model, envs, episodes=50)
    observations, memory, costs = envs.reset(), None, []
    for _ in range(400):
        actions, memory = model.predict(observations, memory, deterministic=True)
        observations, _, _, infos = envs.step(actions)
        costs.append([info["cost"] for info in infos])
    assert score.cost == pytest.approx(np.mean(costs[50:]), rel=0.1)
