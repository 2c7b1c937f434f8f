"""A wrapper is applied, stepped or refused by name. It is never ignored."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from exactgym import InputError, NotApplicableError, baseline, score

ID = "exactgym/MultiVenueLOB-v0"
SHAPE = (3,)

pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


def agent(observation):
    return np.tanh(np.sum(observation) * np.array([0.1, -0.2, 0.3]))


def regret(function, env):
    result = score(function, env)
    assert result.exact
    return pytest.approx(result.regret, rel=1e-5)


def doubled(env):
    return wrappers.TransformObservation(env, lambda o: 2 * o, env.observation_space)


class Shifted(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + 1


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action / 2


def test_observation_and_action_wrappers_apply_in_their_order():
    env = wrappers.RescaleAction(Halved(Shifted(doubled(gym.make(ID)))), -1.0, 3.0)
    by_hand = regret(lambda o: (agent(2 * o + 1) - 1) / 2 / 2, ID)
    assert score(agent, env).regret == by_hand != score(agent, ID).regret


def test_a_batched_agent_gets_wrapped_batches():
    env = Halved(Shifted(gym.make(ID)))
    batched = score(lambda batch: np.array([agent(o) for o in batch]), env, batched=True)
    assert batched.regret == regret(lambda o: agent(o + 1) / 2, ID)


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.RecordEpisodeStatistics,
        wrappers.FlattenObservation,
        wrappers.ClipAction,
        wrappers.Autoreset,
        gym.Wrapper,
        lambda env: wrappers.DtypeObservation(env, np.float32),
        lambda env: wrappers.TimeLimit(env, 1000),
    ],
)
def test_harmless_wrappers_leave_the_score_as_it_is(wrap):
    assert score(agent, wrap(gym.make(ID))).regret == regret(agent, ID)


@pytest.mark.parametrize("wrap", [wrappers.NormalizeReward, lambda e: wrappers.ClipReward(e, 0, 1)])
def test_a_score_says_that_changed_rewards_play_no_part(wrap):
    result = score(agent, wrap(gym.make(ID)))
    assert result.regret == regret(agent, ID)
    assert "rewards play no part" in result.note


@pytest.mark.parametrize("vector", [False, True])
def test_normalisation_applies_with_its_statistics_frozen_and_left_untouched(vector):
    if vector:
        env = wrappers.vector.NormalizeObservation(gym.make_vec(ID, 3))
    else:
        env = wrappers.NormalizeObservation(gym.make(ID))
    env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 4.0
    assert score(agent, env).regret == regret(lambda o: agent((o - 0.5) / 2), ID)
    assert env.update_running_mean
    assert (env.obs_rms.mean == 0.5).all()


def test_a_score_says_when_a_baseline_acted_through_wrappers():
    env = Halved(gym.make(ID))
    result = score(baseline("oracle", env), env)
    assert result.gap > 1e-6
    assert "acted through the wrappers" in result.note


def test_a_noisy_wrapper_makes_the_score_sampled():
    class Noisy(gym.ObservationWrapper):
        def observation(self, observation):
            return observation + 1e-9 * self.np_random.normal()

    assert score(agent, Noisy(gym.make(ID)), episodes=20).method == "sampled"


class Stepping(gym.Wrapper):
    def step(self, action):
        return self.env.step(-action)


class EndsEarly(gym.Wrapper):
    def step(self, action):
        observation, reward, _, _, info = self.env.step(action)
        return observation, reward, True, False, info


class ChoosesItsStart(gym.Wrapper):
    def reset(self, **options):
        return self.env.reset(options={"stage": 1})


class WaitsForAStart(gym.Wrapper):
    def reset(self, **options):
        while True:
            self.env.reset(**options)


@pytest.mark.parametrize(
    ("wrap", "reason"),
    [
        (lambda env: wrappers.TimeLimit(env, 2), "TimeLimit.*cuts episodes short"),
        (EndsEarly, "cuts episodes short"),
        (ChoosesItsStart, "chooses where episodes begin"),
        (WaitsForAStart, "chooses where episodes begin"),
    ],
)
def test_a_wrapper_that_changes_where_episodes_begin_or_end_is_refused(wrap, reason):
    with pytest.raises(NotApplicableError, match=reason):
        score(agent, wrappers.RecordEpisodeStatistics(wrap(gym.make(ID))))


def is_played_plainly(env, like):
    """Whether the agent is sampled in `env`, and loses there what `like` does in the bare task."""
    result, expected = (
        score(agent, env, episodes=20),
        score(like, ID, episodes=20, method="sampled"),
    )
    return result.method == "sampled" and result.regret == pytest.approx(expected.regret)


def test_wrappers_inside_and_around_a_vector_environment_apply():
    inside = gym.make_vec(ID, 2, vectorization_mode="sync", wrappers=[Shifted])
    env = wrappers.vector.RescaleAction(wrappers.vector.RecordEpisodeStatistics(inside), -2.0, 2.0)
    assert score(agent, env).regret == regret(lambda o: agent(o + 1) / 2, ID)


def test_unlike_sub_environments_are_refused():
    makers = [lambda: gym.make(ID), lambda: gym.make(ID, duration=2.0)]
    env = gym.vector.SyncVectorEnv(makers, observation_mode="different")
    with pytest.raises(NotApplicableError, match="sub-environments differ"):
        score(agent, env)


def test_sub_environments_that_differ_only_in_a_wrappers_setting_are_refused():
    makers = [lambda scale=scale: Scaled(gym.make(ID), scale) for scale in (1, 2)]

    class Scaled(gym.ActionWrapper):
        def __init__(self, env, scale):
            super().__init__(env)
            self.scale = scale

        def action(self, action):
            return action * self.scale

    with pytest.raises(NotApplicableError, match="sub-environments differ"):
        score(agent, gym.vector.SyncVectorEnv(makers))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_asynchronous_environment_is_scored_only_without_wrappers_that_matter():
    plain = gym.make_vec(ID, 1, vectorization_mode="async")
    wrapped = gym.make_vec(ID, 1, vectorization_mode="async", wrappers=[Shifted])
    try:
        assert score(agent, plain).regret == regret(agent, ID)
        with pytest.raises(NotApplicableError, match="Shifted is in another process"):
            score(agent, wrapped)
    finally:
        plain.close()
        wrapped.close()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_another_librarys_asynchronous_environment_is_refused_and_keeps_its_workers():
    envs = gym.make_vec("CartPole-v1", 1, vectorization_mode="async")
    try:
        with pytest.raises(InputError, match="expected one of exactgym's environments"):
            score(agent, envs)
        assert envs.reset(seed=0)[0].shape == (1, 4)
    finally:
        envs.close(terminate=True)


def test_scoring_leaves_the_environments_episode_alone():
    env, twin = Shifted(gym.make(ID)), Shifted(gym.make(ID))
    env.reset(seed=1)
    twin.reset(seed=1)
    score(agent, env)
    np.testing.assert_array_equal(env.step(np.zeros(SHAPE))[0], twin.step(np.zeros(SHAPE))[0])


def test_a_subclass_or_a_replaced_step_is_stepped():
    patched = gym.make(ID)

    class Changed(type(patched.unwrapped)):
        def step(self, action):
            return super().step(action / 2)

    patched.step = lambda action: patched.env.step(action / 2)
    for env in patched, Changed(ID):
        assert is_played_plainly(env, lambda o: agent(o) / 2)


def test_a_vector_action_wrapper_gets_an_array_from_an_agent_of_one_observation():
    envs = wrappers.vector.TransformAction(gym.make_vec(ID, 2), lambda actions: actions / 2)
    assert score(agent, envs).regret == regret(lambda o: agent(o) / 2, ID)


class Tags(gym.Wrapper):
    def step(self, action):
        *rest, info = super().step(action)
        return *rest, info | {"tag": 1}


class Vouched(Tags):
    only_watches = True


def with_attributes(env, **attributes):
    vars(env).update(attributes)
    return env


def test_a_wrapper_that_only_watches_is_left_out_once_it_is_vouched_for():
    assert "only_watches" in score(agent, Tags(gym.make(ID)), episodes=2).note
    for wrap in (Vouched, lambda env: with_attributes(Tags(env), only_watches=True)):
        result = score(agent, wrap(Halved(gym.make(ID))))
        assert result.regret == regret(lambda o: agent(o) / 2, ID)
        assert "on its word" in result.note


def test_what_a_vouched_step_inherits_is_still_applied():
    class Both(Vouched, Shifted):
        pass

    assert score(agent, Both(gym.make(ID))).regret == regret(lambda o: agent(o + 1), ID)


def test_vouching_covers_no_other_code():
    class Overrides(Vouched):
        step = Stepping.step

    for env in (
        Overrides(gym.make(ID)),
        Stepping(Vouched(gym.make(ID))),
        Vouched(Stepping(gym.make(ID))),
        with_attributes(Vouched(gym.make(ID)), only_watches=False),
        with_attributes(wrappers.StickyAction(gym.make(ID), 0.5), only_watches=True),
        with_attributes(Vouched(gym.make(ID)), _action_space=gym.spaces.Box(0, 1, SHAPE)),
    ):
        assert "has to be stepped" in score(agent, env, episodes=2).note


def test_an_sb3_wrapper_may_vouch_for_itself_but_not_for_one_that_forwards_attributes():
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")

    class Passes(vectors.VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            return self.venv.step_wait()

    env = with_attributes(Passes(vectors.DummyVecEnv([lambda: gym.make(ID)])), only_watches=True)
    assert score(agent, env).regret == regret(agent, ID)
    assert is_played_plainly(Passes(env), agent)


class Smoothed(gym.ActionWrapper):
    """It has no reset, but counts the decisions of an episode."""

    def __init__(self, env):
        super().__init__(env)
        self.stages, self.calls, self.last = env.unwrapped.task.problem.n_stages, 0, 0.0

    def action(self, action):
        self.last = (action + (self.last if self.calls % self.stages else 0)) / 2
        self.calls += 1
        return self.last


class Averaged(gym.ObservationWrapper):
    def observation(self, observation):
        self.mean = observation if observation[0] == 1 else (observation + self.mean) / 2
        return self.mean


@pytest.mark.parametrize("wrap", [Smoothed, Averaged])
def test_a_wrapper_with_memory_does_not_mix_the_episodes_of_a_batched_agent(wrap):
    def scored(batched):
        env = wrap(gym.make(ID))
        return score(lambda o: 0.3 * o[..., -3:], env, episodes=20, batched=batched).regret

    assert scored(True) == pytest.approx(scored(False))


def test_a_batched_agent_keeps_its_batches_behind_a_wrapper_that_only_draws():
    class Noisy(gym.ObservationWrapper):
        def observation(self, observation):
            return observation + 0.01 * self.np_random.normal()

    sizes = []

    def batched(observations):
        sizes.append(len(observations))
        return np.zeros((len(observations), 3))

    score(batched, Noisy(gym.make(ID)), episodes=20, batched=True)
    assert max(sizes) == 20
