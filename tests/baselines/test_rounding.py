"""Baselines on observations that were stored as float32."""

import numpy as np
import pytest

from exactgym import InfeasibleError, Outcome, Stage, baseline
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import act, scalar, u, x
from tests.baselines.test_agents import GENERAL, pairs, small
from tests.sizes import small_task


def assert_rounding_changes_little(name, task, episodes):
    """On paths that often take an end of the action's range, and so run along the edges."""
    agent, twin, rng = small(name, task), small(name, task), np.random.default_rng(0)
    modes, states = task.start.draw(rng, episodes)
    for stage in range(task.problem.n_stages):
        seen, place = task.observe(stage, modes, states), (stage, modes, states)
        exact = task.to_physical(*place, agent.predict(seen)[0])
        rounded = task.to_physical(*place, twin.predict(seen.astype(np.float32))[0])
        assert rounded == pytest.approx(exact, abs=1e-4 * max(np.abs(exact).max(), 1))
        extreme = task.from_normalized(*place, rng.choice([-1.0, 1.0], exact.shape))
        taken = np.where(rng.random((episodes, 1)) < 0.5, exact, extreme)
        _, modes, states = task.advance(*place, taken, rng.random(episodes))


@pytest.mark.parametrize("name", ["oracle", "mpc"])
@pytest.mark.parametrize("instance", range(4))
def test_a_rounded_observation_of_a_random_problem_gets_the_same_action(name, instance):
    assert_rounding_changes_little(name, task_of("RandomLQ-v0", instance=instance), 300)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "env_id"), pairs(GENERAL))
def test_every_baseline_acts_alike_on_rounded_observations_of_every_environment(name, env_id):
    if (name, env_id) == ("grid", "Hydro-v0"):
        pytest.skip("the grid's local search is not continuous on a piecewise linear cost")
    assert_rounding_changes_little(name, small_task(env_id), 30)


@pytest.fixture
def narrowing():
    """The second stage needs x <= u <= 0.1, and would like u to be 0."""
    noisy = [Outcome(0.5, [x + u + noise]) for noise in (0, -1)]
    first = Stage(cost=u**2, subject_to=[u >= -1, u <= 1], outcomes=noisy)
    return scalar([first, Stage(cost=u**2, subject_to=[u >= x, u <= 0.1])], start=[0.0])


@pytest.mark.parametrize("name", GENERAL)
def test_a_state_just_past_the_edge_gets_the_only_action_of_the_edge(name, narrowing):
    assert float(np.float32(0.1)) > 0.1
    found = act(small(name, narrowing), 1, [0], [[np.float32(0.1)]])
    assert found[0, 0] == pytest.approx(0.1, abs=1e-8)


def test_a_state_that_is_further_out_than_rounding_is_still_an_error(narrowing):
    with pytest.raises(InfeasibleError, match=r"\[0\.1000[01]"):
        act(baseline("oracle", narrowing), 1, [0, 0], [[np.float32(0.1)], [0.10001]])
