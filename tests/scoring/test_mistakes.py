"""Ordinary mistakes that would otherwise be scored in silence."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest

from exactgym import AgentError, InputError, baseline, score, solve
from tests.scoring.toys import guessing

ID = "exactgym/Electricity-v0"


@pytest.mark.parametrize("read", ["stage", "mode", "state", "render", "step"])
def test_an_agent_cannot_read_another_environment_than_the_one_played(read):
    env = gym.make(ID, render_mode="ansi")
    env.reset(seed=0)
    calls = {"render": env.render, "step": lambda: copy.deepcopy(env).step([0.0])}
    with pytest.raises(AgentError, match="not being played"):
        score(lambda o: calls.get(read, lambda: getattr(env.unwrapped, read))() and 0.0, ID)
    assert env.unwrapped.stage == 0


def test_an_agent_may_read_an_environment_that_it_plays_itself():
    own = gym.make(ID)

    def agent(observation):
        own.reset(seed=0)
        return own.unwrapped.stage

    given = {"episodes": 10, "method": "sampled"}
    assert score(agent, ID, **given).regret == pytest.approx(score(lambda o: 0, ID, **given).regret)


def test_a_baseline_is_refused_where_its_problem_is_shown_in_other_observations():
    name = "MultiVenueLOB-v0"
    problem = solve(name).problem
    with pytest.raises(InputError, match="other observations"):
        score(baseline("oracle", name), problem)
    assert score(baseline("oracle", problem), problem).regret == 0


def test_an_agent_that_exits_has_failed():
    with pytest.raises(AgentError, match=r"SystemExit.* at stage 0"):
        score(lambda o: sys.exit(0), ID)


def test_the_note_says_when_actions_were_clipped():
    beyond, at_bound = score(lambda o: 900.0, ID), score(lambda o: 1.0, ID)
    assert beyond.regret == at_bound.regret
    assert "clipped" in beyond.note
    assert "clipped" in str(beyond)
    assert "clipped" not in at_bound.note + str(at_bound)


def test_the_note_says_when_a_baseline_was_made_for_another_problem():
    oracle = baseline("oracle", ID)
    assert "another problem" in score(oracle, gym.make(ID, demand_volatility=500)).note
    assert score(oracle, ID).note == ""


def test_a_baselines_predict_is_scored_as_the_baseline():
    agent = baseline("naive", ID)
    assert score(agent.predict, ID, episodes=50) == score(agent, ID, episodes=50)
    with pytest.raises(InputError, match="action_mode"):
        score(agent.predict, gym.make(ID, action_mode="physical"))


def test_a_function_gets_its_state_back_or_the_note_says_that_it_was_dropped():
    def counting(observation, state=0):
        return np.array([float(state)]), state + 1

    def misnamed(observation, hidden=0):
        return counting(observation, hidden)

    task = guessing(stages=4, chance=1e-12)  # The target is 0, so the guess k loses k².
    assert score(counting, task, episodes=5).by_stage == pytest.approx([0, 1, 4, 9])
    assert "second value, which was dropped" in score(misnamed, task, episodes=5).note
