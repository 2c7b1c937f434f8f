"""Whatever the agent and its wrappers, `score` gives the cost of the user's own loop.

The loop here is Gymnasium's usual one. It is given the score's scenarios through the simulator's
stepper, so the two must agree episode by episode, and not only on average.
"""

import functools
import itertools
import logging
import time
import typing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import exactgym
from exactgym import baseline, score
from exactgym.scoring import rollout
from exactgym.scoring.episodes import draw_scenarios

EPISODES, SEED = 4, 3
SHOP = {"orders": 5, "lead_times": [1], "render_mode": "ansi"}
CYCLE = REWARD = TELLING = None


def shop():
    return gym.make("exactgym/InventoryLong-v0", **SHOP)


class Given:
    """Takes the chance of each episode in turn from some scenarios."""

    def __init__(self, task, scenarios):
        self.task, self.scenarios, self.episode = task, scenarios, -1
        self.width = task.process.n_states

    def begin(self, keys, modes, z):
        self.episode += 1
        one = self.scenarios[self.episode : self.episode + 1]
        modes[:], z[: self.width], self.uniforms = one.modes, one.states.T, one.uniforms.T
        return self.task.observe(0, modes, one.states)

    def step(self, stage, keys, modes, z, actions):
        x = z[: self.width].T
        u = self.task.to_physical(stage, modes, x, actions)
        costs, modes[:], x = self.task.advance(stage, modes, x, u, self.uniforms[stage])
        z[:] = np.vstack([x.T, u.T, costs])
        return self.task.observe(stage + 1, modes, x)


def plain_loop(agent, env):
    """The cost of each episode."""
    task = env.unwrapped.task
    env.unwrapped._simulator.use(Given(task, next(draw_scenarios(task, EPISODES, SEED))))
    totals = np.zeros(EPISODES)
    for episode in range(EPISODES):
        observation, done = env.reset()[0], False
        getattr(agent, "reset", lambda: None)()
        while not done:
            observation, _, done, _, info = env.step(agent(observation))
            totals[episode] += info["cost"]
    return totals


def act(*numbers):
    return np.array([np.sin(sum(np.sum(each) for each in numbers))])


def level(observation):
    return len(observation) / 100 if isinstance(observation, str) else np.sum(observation)


def pure(env):
    return lambda observation: act(level(observation))


def explores(env):
    rng = np.random.default_rng(5)
    return lambda observation: act(level(observation), rng.random())


def remembers_late(env):
    """Until an episode's fourth step, nothing in it changes."""
    cycle, core = itertools.cycle([0.1, 0.9, 0.4]), env.unwrapped
    return lambda observation: act(next(cycle) if core.stage > 2 else 0)


def cycles_in_a_global(env):
    global CYCLE
    CYCLE = itertools.cycle([0.2, 0.7, 1.5, 0.3, 0.0])
    return lambda observation: act(next(CYCLE) if level(observation) % 1 < 0.5 else 0)


def cycles_in_a_cache(env):
    cycle = functools.cache(lambda: itertools.cycle([0.2, 0.7, 1.5, 0.3, 0.0, 0.4, 0.6]))
    return lambda observation: act(next(cycle()))


def counts_in_its_class(env):
    class Counting:
        calls = 0

        def __call__(self, observation):
            type(self).calls += 1
            return act(Counting.calls > 9, level(observation))

    return Counting()


def keeps_its_first_observation(env):
    kept = {}
    return lambda observation: act(kept.setdefault("first", level(observation)), level(observation))


def sums_over_an_episode(env):
    class Summing:
        def reset(self):
            self.total = 0.0

        def __call__(self, observation):
            self.total += level(observation)
            return act(self.total)

    return Summing()


def reads_the_picture(env):
    return lambda observation: act(sum(map(ord, env.render())))


def reads_the_state(env):
    return lambda observation: act(env.unwrapped.state)


def reads_the_statistics(env):
    return lambda observation: act(env.get_wrapper_attr("episode_returns"))


def holds_it_for_its_spaces(env):
    return lambda observation: np.clip(2 * act(level(observation)), env.action_space.low, 1)


AGENTS = [
    *(pure, explores, remembers_late, cycles_in_a_global, counts_in_its_class),
    *(keeps_its_first_observation, sums_over_an_episode, reads_the_picture, reads_the_state),
    *(reads_the_statistics, holds_it_for_its_spaces, cycles_in_a_cache),
]


class ShowsReward(gym.Wrapper):
    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return np.append(observation, 0.0), info

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.append(observation, reward), reward, *rest


class Smooths(gym.ActionWrapper):
    last = 0.0

    def action(self, action):
        self.last = (self.last + action) / 2
        return self.last


class ReadsTheStage(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.stage


class Repeats(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        if first[2]:
            return first
        *rest, info = self.env.step(action)
        return *rest, {"cost": info["cost"] + first[4]["cost"]}


class Sticks(gym.Wrapper):
    """As `StickyAction`, but with a generator that the score does not seed."""

    def __init__(self, env):
        super().__init__(env)
        self.rng, self.last = np.random.default_rng(1), np.zeros(1)

    def step(self, action):
        self.last = self.last if self.rng.random() < 0.4 else action
        return self.env.step(self.last)


WRAPPERS = [
    lambda env: wrappers.FrameStackObservation(env, 3),
    lambda env: wrappers.DelayObservation(env, 1),
    lambda env: wrappers.TransformObservation(env, np.cos, env.observation_space),
    lambda env: wrappers.TransformAction(env, np.negative, env.action_space),
    lambda env: wrappers.TransformReward(env, np.tanh),
    *(ShowsReward, Smooths, ReadsTheStage, Repeats, Sticks),
]


def in_words(env):
    return wrappers.TransformObservation(
        env, lambda o: "x" * int(abs(o.sum()) * 9), gym.spaces.Text(9999)
    )


def stack_of(seed):
    rng = np.random.default_rng(seed)
    env = wrappers.RecordEpisodeStatistics(shop())
    chosen = sorted(rng.choice(len(WRAPPERS), rng.integers(4), replace=False))
    for index in [*chosen[:1], *rng.permutation(chosen[1:])]:
        if index > 1 or env.observation_space.shape == shop().observation_space.shape:
            env = WRAPPERS[index](env)
    return in_words(env) if rng.random() < 0.2 else env


@pytest.mark.parametrize("make_agent", AGENTS)
@pytest.mark.parametrize("stacks", [range(4), pytest.param(range(4, 60), marks=pytest.mark.slow)])
def test_any_agent_behind_any_wrappers_has_the_cost_of_a_plain_loop(make_agent, stacks):
    for number in stacks:
        seed = 1000 * AGENTS.index(make_agent) + number
        env = stack_of(seed)
        expected = plain_loop(make_agent(env), env)
        env = stack_of(seed)
        played = rollout(make_agent(env), env, episodes=EPISODES, seed=SEED)
        np.testing.assert_allclose(played.costs.sum(axis=1), expected, rtol=1e-9, err_msg=str(env))

        env = stack_of(seed)
        result = score(make_agent(env), env, episodes=EPISODES, seed=SEED)
        if result.exact:
            assert make_agent in (pure, holds_it_for_its_spaces), env
            sampled = score(make_agent(env), env, episodes=1000, method="sampled")
            width = sampled.interval[1] - sampled.interval[0]
            assert abs(sampled.cost - result.cost) < width, env
        else:
            assert result.cost == pytest.approx(cost_by_advantages(env, played), rel=1e-9), env


def cost_by_advantages(env, played):
    """From the solution's own queries."""
    solution, total = exactgym.solve(env), 0.0
    for stage, step in enumerate(played.steps()):
        total += solution.q_value(stage, *step[:3]) - solution.value(stage, *step[:2])
    return solution.bounds[0] + total.mean()


@pytest.mark.parametrize("make_agent", [pure, holds_it_for_its_spaces])
def test_a_pure_agent_behind_pure_maps_is_exact(make_agent):
    env = WRAPPERS[3](WRAPPERS[2](wrappers.RecordEpisodeStatistics(shop())))
    assert score(make_agent(env), env).exact


def test_an_agent_that_reads_the_picture_scores_as_one_that_reads_the_state():
    env = gym.make("exactgym/InventoryLong-v0", action_mode="physical", render_mode="ansi")
    task = env.unwrapped.task

    def from_state(observation):
        return np.maximum([12 - task.decode(observation[None])[2].sum()], 0)

    def from_env(observation):
        assert f"{env.unwrapped.stage}" in env.render()
        return np.maximum([12 - env.unwrapped.state.sum()], 0)

    held, exact = score(from_env, env, episodes=300), score(from_state, env)
    assert (held.exact, exact.exact) == (False, True)
    assert held.interval[0] < exact.regret < held.interval[1]
    assert exact.gap == pytest.approx(0.729, abs=5e-4)


@pytest.mark.parametrize("held", [False, True])
def test_an_agent_that_a_wrapper_feeds_is_fed(held):
    def scored(feeds):
        rewards = [0.0]
        env = wrappers.TransformReward(
            shop(), lambda reward: (feeds and rewards.append(reward)) or 0
        )
        agent = (
            (lambda o: act(rewards[-1], env.action_space.low))
            if held
            else lambda o: act(rewards[-1], -1)
        )
        return rollout(agent, env, episodes=100, seed=0).costs, score(agent, env, episodes=5).exact

    (fed, is_exact), (unfed, _) = scored(True), scored(False)
    assert not is_exact
    assert fed[0, 0] == unfed[0, 0]
    assert not np.allclose(fed, unfed)


def test_the_trial_leaves_an_agent_with_late_memory_as_it_was_even_against_cuts():
    env = gym.make("exactgym/InventoryLong-v0", orders=6, lead_times=[1])
    cuts, task = exactgym.solve(env, method="cuts", tolerance=1e-2), env.unwrapped.task
    late = task.episode_length - 3

    def cycling(cycle=itertools.cycle([0.9, -0.5, 0.2])):  # noqa: B008
        return lambda o: next(cycle) if task.decode(o[None])[0] >= late else 0.0

    def by_stage(observation):
        stage = task.decode(observation[None])[0][0]
        return [0.9, -0.5, 0.2][stage - late] if stage >= late else 0.0

    given = {"episodes": 50, "solution": cuts}
    result, expected = (
        score(cycling(), env, **given),
        score(by_stage, env, method="sampled", **given),
    )
    assert result.cost == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.parametrize("make_vector", ["sync", "vector_entry_point"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_vector_wrapper_with_its_own_step_is_stepped(make_vector, batched):
    class Negates(gym.vector.VectorWrapper):
        def step(self, actions):
            return self.env.step(-actions)

    envs = Negates(gym.make_vec("exactgym/InventoryLong-v0", 3, make_vector, **SHOP))
    result = score(lambda o: np.sin(o[..., -1:]), envs, episodes=7, batched=batched)
    bare = score(lambda o: -np.sin(o[-1:]), shop(), episodes=7, method="sampled")
    assert result.regret == pytest.approx(bare.regret)


def test_sticky_actions_are_seeded_and_leave_the_environment_as_it_was():
    env, twin = (wrappers.StickyAction(shop(), 0.5) for _ in range(2))
    env.reset(seed=1), twin.reset(seed=1)
    oracle = baseline("oracle", env)
    first, second = (score(oracle, env, episodes=20) for _ in range(2))
    assert first == second
    assert first.interval[0] > 0
    for action in np.linspace(-1, 1, 5)[:, None]:
        np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])


def test_a_monitor_writes_nothing_while_its_copy_is_played(tmp_path):
    monitor = pytest.importorskip("stable_baselines3.common.monitor")
    env = Repeats(monitor.Monitor(shop(), str(tmp_path / "run")))
    before = (tmp_path / "run.monitor.csv").read_text()
    score(pure(env), env, episodes=3)
    env.close()
    assert (tmp_path / "run.monitor.csv").read_text() == before


@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_a_paid_agent_is_called_once_a_step_if_sampling_is_asked_for(method, tmp_path):
    bill = tmp_path / "bill"

    def paid(observation):
        with open(bill, "a") as file:
            file.write("x")
        return 0.0

    result = score(paid, "InventoryLong-v0", episodes=10, method=method)
    assert bill.stat().st_size == 130 if method == "sampled" else result.exact


def test_a_notice_comes_before_a_slow_agent_is_called_far_more_often(caplog):
    def slow(observation):
        if caplog.records:
            raise KeyboardInterrupt
        time.sleep(0.01)
        return 0.0

    slow.is_deterministic = True
    with caplog.at_level(logging.WARNING), pytest.raises(KeyboardInterrupt):
        score(slow, "InventoryLong-v0", episodes=10)
    assert 'method="sampled" it is called about 130 times' in caplog.text


TABLE = np.random.default_rng(0).uniform(-1, 1, (3, 3, 5))


def bins(observation):
    return tuple(int(abs(entry) * 7) % 3 for entry in observation[:2])


def test_a_tuple_reaches_the_agent_and_the_wrappers_as_a_tuple():
    space = gym.spaces.MultiDiscrete([3, 3])
    binned = wrappers.TransformObservation(shop(), bins, space)
    binned = wrappers.TransformAction(binned, lambda pair: TABLE[pair][:1], space)

    def agent(cell):
        return TABLE[cell].argmax() % 3, 2

    def whole(observation):
        return TABLE[agent(bins(observation))][:1]

    assert score(agent, binned).regret == score(whole, shop()).regret
    given = {"episodes": EPISODES, "method": "sampled"}
    assert score(agent, binned, **given).regret == score(whole, shop(), **given).regret


@pytest.mark.parametrize("vector", [False, True])
def test_tuple_spaces_are_played(vector):
    def paired():
        env, flag = shop(), gym.spaces.Discrete(2)
        seen, taken = (
            gym.spaces.Tuple([it, flag]) for it in (env.observation_space, env.action_space)
        )
        env = wrappers.TransformObservation(env, lambda observation: (observation, 1), seen)
        return wrappers.TransformAction(env, lambda pair: pair[0] * pair[1], taken)

    env = gym.vector.SyncVectorEnv([paired] * 2) if vector else paired()
    result = score(lambda pair: (act(pair[0]), pair[1]), env, episodes=EPISODES)
    assert result.regret == pytest.approx(
        score(act, shop(), episodes=EPISODES, method="sampled").regret
    )


def test_a_wrapper_that_discretises_the_actions_hands_over_its_masks():
    class Levels(gym.ActionWrapper):
        action_space = gym.spaces.Discrete(3)

        def action(self, level):
            return np.array([level / 2 - 0.5])

        def action_masks(self):
            return np.array([False, True, True])

    def lowest(observation, action_masks=None):
        return 0 if action_masks is None else action_masks.argmax()

    expected = score(lambda o: 0.0, shop(), episodes=EPISODES, method="sampled")
    assert score(lowest, Levels(shop()), episodes=EPISODES).regret == expected.regret


def test_a_step_that_borrows_gymnasiums_name_is_still_stepped():
    class Ignores(gym.Wrapper):
        @functools.wraps(gym.Wrapper.step)
        def step(self, action):
            return self.env.step(np.zeros(1))

    expected = score(lambda o: 0.0, shop(), episodes=EPISODES, method="sampled")
    assert score(act, Ignores(shop()), episodes=EPISODES).regret == expected.regret


class Tells(gym.Wrapper):
    """Leaves its last reward in an array and in a global."""

    def __init__(self, env):
        global REWARD, TELLING
        super().__init__(env)
        self.rewards, REWARD, TELLING = np.zeros(2), None, self

    def step(self, action):
        global REWARD
        result = self.env.step(action)
        self.rewards[:] = REWARD = result[1]
        return result


class Acting(typing.Protocol):
    def __call__(self, observation): ...


class Listening(Acting):
    def __call__(self, observation):
        return act(TELLING.rewards[0])


@pytest.mark.parametrize(
    "make_agent",
    [
        lambda env: Listening(),
        lambda env: lambda observation: act(REWARD or 0),
        lambda env: lambda observation, view=env.rewards[1:]: act(view),
    ],
    ids=["protocol", "global that is None", "view"],
)
def test_an_agent_reads_what_the_played_wrapper_leaves_for_it(make_agent):
    env = Tells(shop())
    expected = plain_loop(make_agent(env), env)
    env = Tells(shop())
    played = rollout(make_agent(env), env, episodes=EPISODES, seed=SEED)
    np.testing.assert_allclose(played.costs.sum(axis=1), expected, rtol=1e-9)
    assert "cannot be copied" not in score(make_agent(env), env, episodes=2).note


def test_a_printed_score_warns_of_an_agent_that_cannot_be_led_to_the_played_copy():
    env = Tells(shop())
    actions = (act(env.rewards[0]) for _ in itertools.count())
    printed = str(score(lambda o: next(actions), env, episodes=2))
    assert "Warning: A copy of the environment was played" in printed


@pytest.mark.slow
def test_a_battery_that_cycles_in_the_evening_scores_as_its_plain_schedule():
    env, evening = gym.make("exactgym/Battery-v0"), [[-1, 1]] * 3 + [[-1, -1]] * 3

    def scheduled(in_the_evening):
        def agent(observation):
            hour = env.unwrapped.task.decode(observation[None])[0][0]
            if hour >= 18:
                return in_the_evening(hour)
            return [1, -1] if hour < 4 else [-1, -1]

        return agent

    cycle = itertools.cycle(evening)
    result = score(scheduled(lambda hour: next(cycle)), env, episodes=50)
    plain = score(scheduled(lambda hour: evening[hour - 18]), env, episodes=50, method="sampled")
    assert result.cost == pytest.approx(plain.cost, rel=1e-9)
    assert result.gap_interval[0] < 0.761 < result.gap_interval[1]
