"""Every kind of agent is played as it needs, and only a pure one is called exact."""

import dataclasses
import datetime
import functools
import gc
import itertools
import os
import random
import threading
import time
import uuid

import numba
import numpy as np
import pytest
from scipy.spatial import KDTree

from exactgym import AgentError, InputError, NotApplicableError, baseline, score
from exactgym.envs.lookup import make, task_of
from exactgym.scoring import rollout
from tests.scoring.toys import guessing, seen, zero

NEVER = 1e-12
CALLS = 0


@pytest.fixture(scope="module")
def task():
    return guessing(stages=4, chance=0.25)


def counts_in_a_global(observation):
    global CALLS
    CALLS += 1
    return float(CALLS > 1 / NEVER)


class CountsInItsClass:
    calls = 0

    def __call__(self, observation):
        CountsInItsClass.calls += 1
        return 0.0


class HasReset:
    def reset(self):
        pass

    def predict(self, observation):
        return 0.0


def counts_in_a_closure():
    counter = itertools.count()
    return lambda observation: float(next(counter) > 1 / NEVER)


def draws_from(draw):
    return lambda observation: float(draw() < NEVER)


def remembers_within_an_episode(task):
    """Its memory is the same whenever an episode ends."""
    memory = [0]

    def agent(observation):
        memory[0] = (seen(task, observation)[0] + 1) % 4
        return 0.0

    return agent


def draws_with(rng, observation):
    return float(rng.random() < NEVER)


def dispatches_to(function):
    agent = functools.singledispatch(zero)
    agent.register(np.ndarray, function)
    return agent


def draws_from_a_cache(*key):
    generator = functools.cache(lambda *key: np.random.default_rng(0))
    return draws_from(lambda: generator(*key).random())


def imports_its_generator():
    from numpy.random import default_rng

    return default_rng().random()


IMPURE = {
    "imported late": lambda task: draws_from(imports_its_generator),
    "cached generator": lambda task: draws_from_a_cache(),
    "cached by a key": lambda task: draws_from_a_cache("key"),
    "date": lambda task: draws_from(lambda: datetime.datetime.now(datetime.UTC).year),
    "uuid": lambda task: draws_from(lambda: uuid.uuid4().int),
    "own generator": lambda task: draws_from(np.random.default_rng(0).random),
    "numpy's global": lambda task: draws_from(lambda: np.random.rand()),  # noqa: NPY002
    "python's global": lambda task: draws_from(lambda: random.random()),
    "fresh generator": lambda task: draws_from(lambda: np.random.default_rng().random()),
    "fresh Random": lambda task: draws_from(lambda: random.Random().random()),
    "entropy": lambda task: draws_from(lambda: int.from_bytes(os.urandom(8))),
    "clock": lambda task: draws_from(lambda: time.time()),
    "closure": lambda task: counts_in_a_closure(),
    "global": lambda task: counts_in_a_global,
    "class": lambda task: CountsInItsClass(),
    "partial": lambda task: functools.partial(lambda log, o: log.append(1) or 0.0, []),
    "named partial": lambda task: functools.update_wrapper(
        functools.partial(draws_with, np.random.default_rng(0)), draws_with
    ),
    "dispatch": lambda task: dispatches_to(counts_in_a_closure()),
    "numba's global": lambda task: draws_from(numba.njit(lambda: np.random.rand())),  # noqa: NPY002
    "iterator": lambda task: draws_from((1.0 for _ in itertools.count()).__next__),
    "episode's memory": remembers_within_an_episode,
    "reset": lambda task: HasReset(),
    "recurrent": lambda task: lambda observation: (0.0, "memory"),
}


@pytest.mark.parametrize("kind", IMPURE)
def test_an_agent_that_is_random_or_stateful_but_never_shows_it_is_not_exact(kind, task):
    result = score(IMPURE[kind](task), task, episodes=120)
    assert (result.method, result.exact) == ("sampled", False)
    assert result.interval[0] < 0.75 < result.interval[1]
    with pytest.raises(NotApplicableError, match="only a deterministic agent"):
        score(IMPURE[kind](task), task, method="exact")


@pytest.mark.parametrize("source", ["state", "entropy"])
def test_an_agent_that_is_impure_only_in_a_rare_scenario_is_not_exact(source):
    task, rng = guessing(chance=1e-6), np.random.default_rng(0)

    def agent(observation):
        if seen(task, observation)[1] > 0.5:
            (rng if source == "state" else np.random.default_rng()).random()
        return 0.0

    result = score(agent, task, episodes=100)
    assert result.method == "sampled"
    assert result.interval[0] <= 3e-6 < result.interval[1]


def test_slots_search_trees_and_cached_results_leave_an_agent_exact(task):
    @dataclasses.dataclass(frozen=True, slots=True)
    class Slotted:
        level: float

        def __call__(self, observation):
            return self.level

    tree = KDTree(np.zeros((1, *task.observation_space.shape)))
    loaded = functools.cache(lambda: Slotted(0.0))
    computed = functools.lru_cache(lambda key: np.zeros(1))
    for agent in (
        Slotted(0.0),
        lambda o: float(tree.query(o)[1]),
        lambda o: loaded()(o),
        lambda o: computed(o.tobytes()),
    ):
        result = score(agent, task)
        assert (result.exact, result.regret) == (True, pytest.approx(0.75)), result.note


def test_state_that_is_kept_out_of_sight_shows_in_the_actions(task, tmp_path):
    path = tmp_path / "memory"
    path.write_text("0")

    def lagging(observation):
        previous = float(path.read_text())
        path.write_text(str(seen(task, observation)[1]))
        return previous

    assert "different actions for the same" in score(lagging, task, episodes=100).note


@pytest.mark.parametrize("miss", [0.0, 1.0])
def test_a_random_agent_whose_regrets_are_all_equal_still_gets_an_interval(miss, task):
    rng = np.random.default_rng(0)
    result = score(lambda o: seen(task, o)[1] + miss * rng.choice([-1, 1]), task, episodes=100)
    assert result.regret == pytest.approx(4 * miss)
    # A loss as large as the optimal cost, with the largest chance that 100 episodes could miss.
    assert result.interval[1] == pytest.approx(4 * miss + 4 * (1 - 0.05**0.01))
    assert "same regret" in result.note


def test_the_random_baseline_is_sampled_where_others_are_enumerated():
    result = score(baseline("random", "MultiVenueLOB-v0"), "MultiVenueLOB-v0", episodes=100)
    assert result.method == "sampled"
    assert result.interval[0] < result.regret < result.interval[1]


class OneAtATime:
    def predict(self, observation):
        assert observation.ndim == 1
        return np.zeros(1)


class LikeSB3:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.array([0.0 if deterministic else 1.0], dtype=np.float32), None


class CallsItState:
    def predict(self, state, **options):
        return [0], None


class Declared:
    is_deterministic = True

    def __init__(self):
        self.calls, self.lock = 0, threading.Lock()

    def predict(self, observation):
        self.calls += 1
        return 0


class InBatches:
    is_batched = True

    def __call__(self, observations):
        assert observations.ndim == 2
        return np.zeros(len(observations))


def scribbles(observation):
    observation[:] = np.nan
    return 0.0


@pytest.mark.parametrize(
    "agent",
    [
        zero,
        scribbles,
        OneAtATime(),
        InBatches(),
        LikeSB3(),
        CallsItState(),
        Declared(),
        lambda o: (0,),
    ],
)
def test_a_pure_agent_of_any_form_is_scored_exactly(agent, task):
    result = score(agent, task)
    assert result.exact
    assert result.regret == pytest.approx(0.75)


def test_a_pure_function_that_holds_an_environment_and_a_baseline_is_exact():
    env = make("MultiVenueLOB-v0")
    naive = baseline("naive", env)
    result = score(lambda o: naive.predict(o)[0].clip(env.action_space.low, 1), env, episodes=9)
    assert result.exact, result.note
    assert result.cost == pytest.approx(77.57302714, rel=1e-9)


def test_a_clock_that_the_garbage_collector_reads_is_not_held_against_the_agent(task):
    def litters(observation):
        return 0.0 * len([[] for _ in range(2 * gc.get_threshold()[0])])

    gc.callbacks.append(lambda phase, info: time.time())
    try:
        assert score(litters, task).exact
    finally:
        gc.callbacks.pop()


def test_a_pair_of_numbers_is_an_action_where_actions_have_two_components():
    task = task_of(
        "MultiVenueLOB-v0", spreads=[0, 0], depths=[[50, 80]], transitions=[[1]], resilience=[1, 2],
        start_mode=0,
    )  # fmt: skip
    assert score(lambda o: (0.1, -0.2), task) == score(lambda o: np.array([0.1, -0.2]), task)


def test_an_agent_may_return_the_same_array_each_time(task):
    buffer = np.zeros(1)

    def agent(observation):
        buffer[0] = seen(task, observation)[1]
        return buffer

    agent.is_deterministic = True
    assert score(agent, task).regret == 0


def test_a_stateful_function_sees_each_episode_once_and_in_order(task):
    log = []
    result = score(lambda o: log.append(seen(task, o)) or 0.0, task, episodes=100, seed=3)
    targets = rollout(zero, task, episodes=100, seed=3).states[..., 0]
    assert [stage for stage, _ in log] == [0, 1, 2, 3] * 100
    np.testing.assert_allclose([target for _, target in log], targets.ravel(), atol=1e-12)
    assert result.regret == pytest.approx(targets.sum(axis=1).mean())


@pytest.mark.parametrize("batched", [False, True])
def test_an_agent_with_memory_is_reset_before_its_episodes(batched, task):
    class Lagging:
        def reset(self):
            self.last = None

        def __call__(self, observation):
            targets = task.decode(np.atleast_2d(observation))[2]
            previous, self.last = self.last, targets
            return 0 * targets if previous is None else previous

    targets = rollout(zero, task, episodes=100, seed=0).states[..., 0]
    result = score(Lagging(), task, episodes=100, batched=batched)
    assert result.regret == pytest.approx(np.sum(np.diff(targets) ** 2) / 100)


def test_a_recurrent_predict_gets_its_state_back_and_is_told_of_starts(task):
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            count = 0 if episode_start[0] else state + 1
            return seen(task, observation)[1] + count / 2, count

    assert score(Counting(), task, episodes=90).by_stage == pytest.approx([0, 0.25, 1, 2.25])


def test_a_batched_function_that_mixes_its_rows_is_not_exact(task):
    def average(observations):
        return np.full(len(observations), task.decode(observations)[2].mean())

    assert "rest of the batch" in score(average, task, episodes=100, batched=True).note


def test_the_agent_sees_what_the_environment_would_show():
    env, log = make("LOB-v0"), []
    score(lambda o: log.append(o) or 0.0, env, episodes=2)
    np.testing.assert_array_equal(log[0], env.reset(seed=0)[0])
    assert all(env.observation_space.contains(observation) for observation in log)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_failing_agent_gets_an_error_naming_the_stage_and_observation(fault, batched, task):
    culprit = task.observe(2, np.zeros(1, dtype=np.int64), np.ones((1, 1)))[0]

    def agent(observation):
        bad = (np.atleast_2d(observation) == culprit).all(axis=1)
        if fault == "raises" and bad.any():
            raise KeyError("weights")
        return np.where(bad, np.nan, 0.0)

    with pytest.raises(AgentError) as caught:
        score(agent, task, batched=batched)
    assert f"at stage 2, on the observation {culprit.tolist()}" in str(caught.value)
    assert ("KeyError" if fault == "raises" else "NaN") in str(caught.value)


@pytest.mark.parametrize(
    "answer", [None, "buy", [1, 2, 3], [[1], [2, 3]], {"a": 1}, 1j, np.inf, (), (None, None)]
)
def test_an_answer_that_is_no_action_is_refused(answer, task):
    with pytest.raises(AgentError, match="at stage 0"):
        score(lambda observation: answer, task)


def test_one_action_for_a_whole_batch_is_refused(task):
    with pytest.raises(AgentError, match=r"shape \(1,\), not \(\d+, 1\)"):
        score(zero, task, batched=True)


@pytest.mark.parametrize(
    ("agent", "hint"), [("naive", "exactgym.baseline"), (OneAtATime, "instance"), (None, "predict")]
)
def test_what_is_no_agent_is_refused_with_a_hint(agent, hint, task):
    with pytest.raises(InputError, match=hint):
        score(agent, task)


def test_a_baseline_of_the_other_action_mode_is_refused():
    with pytest.raises(InputError, match="action_mode"):
        score(baseline("oracle", "LOB-v0"), task_of("LOB-v0", action_mode="physical"))
