import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

import exactgym
from exactgym.baselines import learned
from exactgym.envs.lookup import task_of
from exactgym.scoring.agents.matching import as_met_by

TASK = task_of("MultiVenueLOB-v0")


def envs():
    return exactgym.make_sb3_vec_env(TASK, 4, seed=0)


def small(kind, env, **options):
    if kind in (PPO, A2C, TRPO, RecurrentPPO, MaskablePPO):
        options |= {"n_steps": 32 if kind is TRPO else 16}
    elif kind is not ARS:
        options |= {"buffer_size": 100}
    policy = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    return kind(policy, env, policy_kwargs={"net_arch": [8]}, seed=0, device="cpu", **options)


def raw_output(model, observations):
    inputs = torch.as_tensor(observations, dtype=torch.float32)
    with torch.no_grad():
        if hasattr(model, "actor"):
            return np.mean(model.critic(inputs, model.actor(inputs)), axis=0)[:, 0]
        if hasattr(model, "q_net"):
            return model.q_net(inputs).numpy()[range(len(inputs)), model.policy(inputs)]
        return model.policy.predict_values(inputs).numpy()[:, 0]


@pytest.mark.filterwarnings("ignore:__array__ implementation")
@pytest.mark.parametrize("kind", [PPO, A2C, TRPO, TD3, DDPG])
@pytest.mark.parametrize("norm_obs", [True, False])
def test_an_undiscounted_critic_is_read_in_physical_cost(kind, norm_obs, tmp_path):
    scaled = VecNormalize(envs(), norm_obs=norm_obs, gamma=1.0)
    model, observations = small(kind, scaled, gamma=1.0).learn(60), envs().reset()
    rewards = scaled.unnormalize_reward(raw_output(model, scaled.normalize_obs(observations)))
    model.save(tmp_path / "model.zip")
    scaled.save(tmp_path / "vecnormalize.pkl")
    for agent in (model, learned.load(tmp_path / "model.zip", TASK)):
        costs = learned.read_critic(agent, TASK)[0](observations)
        assert costs == pytest.approx(-TASK.cost_scale * rewards, rel=1e-4)


@pytest.mark.parametrize("kind", [DQN, MaskablePPO])
def test_a_critic_of_discrete_actions_is_read_in_physical_cost(kind):
    task = task_of("Perishable-v0")
    shops = exactgym.make_sb3_vec_env(task, 4, seed=0)
    model = small(kind, shops).learn(60)
    observations = shops.step(np.arange(4))[0]
    costs = learned.read_critic(model, task)[0](observations)
    assert costs == pytest.approx(-task.cost_scale * raw_output(model, observations), rel=1e-4)


def test_a_critic_sees_what_its_policy_sees_behind_gymnasiums_normaliser():
    env = gym.wrappers.NormalizeObservation(gym.make("exactgym/MultiVenueLOB-v0"))
    model, observations = small(A2C, env, gamma=1.0).learn(32), envs().reset()
    shown = (observations - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8)
    critic, _ = learned.read_critic(model, TASK, as_met_by(model, TASK).show)
    expected = -TASK.cost_scale * raw_output(model, shown)
    assert critic(observations) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "gamma", "reason"),
    [
        *((kind, 1.0, "entropy") for kind in (SAC, TQC, CrossQ)),
        (RecurrentPPO, 1.0, "history"),
        (ARS, None, "has none"),
    ],
)
def test_a_critic_of_something_else_is_left_out_with_the_reason(kind, gamma, reason, tmp_path):
    model = small(kind, envs(), **({"gamma": gamma} if gamma else {}))
    model.save(tmp_path / "model.zip")
    for agent in (model, learned.load(tmp_path / "model.zip", TASK)):
        critic, why = learned.read_critic(agent, TASK)
        assert critic is None
        assert reason in why


def test_a_critic_whose_rewards_were_scaled_is_left_out_without_its_own_scale(tmp_path):
    path, saved = tmp_path / "model.zip", tmp_path / "vecnormalize.pkl"
    own, other = (VecNormalize(envs(), norm_obs=False) for _ in range(2))
    small(A2C, own, gamma=1.0).learn(64).save(path)
    small(A2C, other, gamma=1.0).learn(128)
    other.save(saved)
    own.norm_reward = False
    rewarded = gym.wrappers.NormalizeReward(gym.make("exactgym/MultiVenueLOB-v0"))
    agents = learned.load(path, TASK), A2C.load(path), A2C.load(path, own)
    for agent in (*agents, small(A2C, rewarded, gamma=1.0)):
        assert learned.read_critic(agent, TASK) == (None, learned.critic.UNKNOWN_SCALE)
