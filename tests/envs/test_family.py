"""Families: the reference's terms, the instance's physics, and scores held to plain simulation."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym.baselines.learned import load, train
from exactgym.envs.lookup import task_of
from exactgym.errors import InputError, NotApplicableError
from exactgym.experiments.leaderboard import bench
from exactgym.scoring.evaluation import rollout
from tests.envs.differentiable.problems import guarded

FAMILY = "exactgym/Family-v0"
BOOKS = {
    "task": "LOB-v0",
    "reference": {"periods": 3},
    "instances": [{"resilience": 1.0}, {"shares": 9000.0, "volatility": 1.0}, {"depth": 2000.0}],
}
SHOPS = {
    "task": "LostSales-v0",
    "reference": {"lead_time": 2, "max_order": 7, "max_stock": 20, "episode_length": 9},
    "instances": [{"mean_demand": 2.0}, {"mean_demand": 6.0, "penalty": 9.0}, {}],
}
HIDDEN = {
    "task": "LostSalesHidden-v0",
    "reference": {"max_order": 7, "max_stock": 20, "episode_length": 9},
    "instances": [{}, {"holding": 2.0}],
}


def store(most, demands, fee, first):
    """Instances differ in their bounds, branches, kinks and the width of their start."""
    stock, order = exactgym.variables("stock", "order")
    cost = order**2 + exactgym.maximum(stock, 0) ** 2 + (fee * abs(order - 1) if fee else 0)
    outcomes = [exactgym.Outcome(1 / len(demands), [stock + order - it]) for it in demands]
    stage = exactgym.Stage(cost=cost, subject_to=[order >= 0, order <= most], outcomes=outcomes)
    start = exactgym.Start([0], high=[first])
    problem = exactgym.Problem.from_stages(
        [stage] * 3, states=[stock], actions=[order], start=start
    )
    return {"problem": problem}


def walk(gusts, most, goal):
    """Instances differ in their noise, their masks and where they end."""
    problem = exactgym.FiniteProblem.from_step(
        lambda state, action, noise: ([(state[0] + action[0] - noise[0]).clip(0, 7)], action[0]),
        states={"place": range(8)},
        actions={"stride": range(4)},
        noise={"gust": (range(gusts), None)},
        allowed=lambda state, action: (action[0] <= most) | (state[0] == 0),
        ended=lambda state: state[0] >= goal,
        final_cost=lambda state: 9.0 - state[0],
        start=[0],
        horizon=6,
    )
    return {"problem": problem}


STORES = {
    "task": "LQ-v1",
    "reference": store(4, [1, 2], 0, 1),
    "instances": [store(2, [0, 1, 3], 3, 1), store(3, [2], 0, 5), {}],
}
WALKS = {
    "task": "Finite-v0",
    "reference": walk(2, 3, 7),
    "instances": [walk(3, 1, 5), walk(1, 2, 6), {}],
}
each_family = pytest.mark.parametrize(
    "family", [BOOKS, SHOPS, STORES, WALKS, HIDDEN], ids=lambda family: family["task"]
)


def plain(family, k=None, **more):
    """The reference or an instance, as an id of its own."""
    own = {} if k is None else family["instances"][k]
    arguments = family.get("reference", {}) | own | more
    return gym.make(f"exactgym/{family['task']}", **arguments).unwrapped


def episode_costs(envs, act, seed, **options):
    observations, info = envs.reset(seed=seed, options=options)
    instances, total = info["instance"], 0
    for _ in range(envs.task.episode_length):
        observations, _, _, _, info = envs.step(act(observations))
        total += info["cost"]
    return instances, total


def test_the_default_oracle_feels_a_shift_in_demand():
    shifted = [{}, {"demand": [3, 9, 0]}]
    env = gym.make(FAMILY, task="InventoryLong-v0", instances=shifted)
    result = exactgym.score(exactgym.baseline("oracle", "InventoryLong-v0"), env)
    assert result.exact
    assert [round(each.gap, 3) for each in result.by_instance] == [0.0, 0.288]
    assert result.gap == pytest.approx(0.144, abs=5e-4)
    assert result.gap_interval == (result.gap, result.gap)
    assert not result.warnings


@each_family
def test_an_episode_has_the_instances_physics_in_the_references_terms(family):
    env, reference = gym.make(FAMILY, **family).unwrapped, plain(family)
    assert env.observation_space == reference.observation_space
    assert env.action_space == reference.action_space
    env.action_space.seed(0)
    for k in range(len(family["instances"])):
        own = plain(family, k, action_mode="physical")
        observation, info = env.reset(seed=k, options={"instance": k})
        own.reset(seed=k)
        for stage in range(env.task.episode_length):
            place = stage, own._simulator.modes, own._simulator.states
            assert info["instance"] == k
            np.testing.assert_allclose(observation, reference.task.observe(*place)[0], atol=1e-12)
            action = env.action_space.sample()
            if action.shape:
                u = reference.task.to_physical(*place, action[None])[0]
            else:
                u = reference.task.tables.choices[action]
            observation, reward, *ends, info = env.step(action)
            _, _, *own_ends, own_info = own.step(u)
            assert info["cost"] == pytest.approx(own_info["cost"], rel=1e-12)
            assert reward == -info["cost"] / reference.task.cost_scale
            assert ends == own_ends
            if any(ends):
                break


@each_family
@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
def test_a_batch_steps_as_single_environments_do(family, autoreset_mode):
    options = {"autoreset_mode": autoreset_mode}
    native = gym.make_vec(FAMILY, 5, **family, **options)
    singles = gym.vector.SyncVectorEnv([lambda: gym.make(FAMILY, **family)] * 5, **options)
    np.testing.assert_equal(native.reset(seed=1), singles.reset(seed=1))
    native.action_space.seed(0)
    for _ in range(22):
        action = native.action_space.sample()
        (*ours, info), (*theirs, other) = native.step(action), singles.step(action)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(info["instance"], other["instance"])


@pytest.mark.slow
def test_a_guard_keeps_each_instance_feasible_as_in_its_own_id():
    problem = guarded()
    envs = gym.make_vec(FAMILY, 4, task="LQ-v1", problem=problem, instances=[{}, {}])
    own = gym.make_vec("exactgym/LQ-v1", 4, problem=problem)
    assert own.task.bounds.guard is not None
    assert set(envs.reset(seed=0, options={"instance": [0, 1, 1, 0]})[1]["instance"]) == {0, 1}
    own.reset(seed=0)
    for _ in range(3):
        action = np.ones(own.action_space.shape)
        np.testing.assert_allclose(envs.step(action)[0], own.step(action)[0], atol=1e-6)


def test_instances_are_drawn_evenly_and_afresh():
    envs = gym.make_vec(FAMILY, 9000, **BOOKS)
    first, second = envs.reset(seed=0)[1]["instance"], envs.reset()[1]["instance"]
    assert np.abs(np.bincount(3 * first + second) - 1000).max() < 4 * 1000**0.5


@pytest.mark.slow
def test_sb3s_environments_take_an_instance_each():
    envs = exactgym.make_sb3_vec_env("Family-v0", 3, seed=0, **SHOPS)
    envs.set_options([{"instance": k} for k in (2, 0, 1)])
    envs.reset()
    assert [info["instance"] for info in envs.step(np.zeros(3, int))[3]] == [2, 0, 1]


def test_a_reset_chooses_a_state_within_an_instance():
    env = gym.make(FAMILY, **BOOKS, render_mode="ansi")
    _, info = env.reset(seed=0, options={"instance": 2, "stage": 1, "mode": 4, "state": [50, 1]})
    assert (info["instance"], env.unwrapped.state.tolist()) == (2, [50, 1])
    assert "stage 1 of 4, mode 4" in env.render()
    with pytest.raises(InputError, match="instance"):
        env.reset(options={"instance": 3})


def test_the_context_is_each_named_argument_over_the_references():
    env = gym.make(FAMILY, **BOOKS, context=True)
    observation, _ = env.reset(seed=0, options={"instance": 1})
    # depth, resilience, shares, volatility
    assert observation[-4:].tolist() == [1.0, 1.0, 0.9, 0.5]
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(copy.step(np.zeros(1)), env.step(np.zeros(1)))


@pytest.mark.parametrize("family", [BOOKS, SHOPS], ids=["lq", "finite"])
def test_the_oracle_knows_the_instance_only_from_the_context(family):
    blind, shown = (gym.make(FAMILY, **family, context=context) for context in (False, True))
    assert exactgym.score(exactgym.baseline("oracle", shown), shown).gap < 1e-8
    result = exactgym.score(exactgym.baseline("oracle", blind), blind)
    assert result.gap > 1e-3
    assert "does not know the instance" in result.note


def test_an_exact_score_is_the_mean_gap_of_plain_simulation():
    def act(observations):
        return 0.4 - 0.5 * observations[:, -1:]

    envs = gym.make_vec(FAMILY, 30_000, **BOOKS)
    result = exactgym.score(act, envs, batched=True)
    instances, costs = episode_costs(envs, act, 0)
    optima = np.array([exactgym.solve(plain(BOOKS, k)).bounds[0] for k in range(3)])
    for k, own in enumerate(result.by_instance):
        mine = costs[instances == k]
        assert own.optimal_cost == pytest.approx(optima[k])
        assert abs(own.cost - mine.mean()) < 4 * mine.std() / len(mine) ** 0.5
    gaps = costs / optima[instances] - 1
    assert result.exact
    assert abs(result.gap - gaps.mean()) < 4 * gaps.std() / len(gaps) ** 0.5
    played = rollout(act, envs, episodes=10_000, seed=0, batched=True).costs.sum(axis=1)
    assert abs(result.cost - played.mean()) < 4 * played.std() / 100


@pytest.mark.slow
def test_a_finite_score_is_the_average_cost_of_plain_simulation():
    def act(observations):
        return np.where(observations[:, 0] < -0.3, 5, 1)

    envs = gym.make_vec(FAMILY, 600, **SHOPS, episode_length=3000)
    result = exactgym.score(act, envs, batched=True)
    instances, costs = episode_costs(envs, act, 0)
    assert result.exact
    for k, own in enumerate(result.by_instance):
        assert own.cost == pytest.approx(costs[instances == k].mean() / 3000, rel=0.01)


@pytest.mark.slow
def test_the_sampled_interval_covers_the_exact_gap_and_is_no_wider_than_it_must_be():
    env = gym.make(FAMILY, **BOOKS)
    agent = exactgym.baseline("naive", env)
    truth = exactgym.score(agent, env).gap
    scores = [
        exactgym.score(agent, env, method="sampled", episodes=300, seed=s) for s in range(100)
    ]
    low, high = np.transpose([each.gap_interval for each in scores])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.89
    assert np.mean(high - low) < 1.3 * 2 * 1.96 * np.std([each.gap for each in scores])


@pytest.mark.parametrize("family", [BOOKS, SHOPS], ids=["lq", "finite"])
def test_a_wrapper_that_is_stepped_is_told_the_true_instance(family):
    class Told(gym.Wrapper):
        def reset(self, **options):
            observation, info = self.env.reset(**options)
            return np.full_like(observation, info["instance"]), info

    env = gym.make(FAMILY, **family)
    space, seen_by = env.action_space, []

    class Agent:
        def reset(self):
            self.is_first = True

        def predict(self, observation):
            if self.is_first:
                seen_by.append(observation[0])
            self.is_first = False
            return np.zeros(space.shape, space.dtype)

    exactgym.score(Agent(), Told(env), episodes=6)
    assert list(dict.fromkeys(seen_by)) == [0, 1, 2]


def test_a_score_warns_where_the_reference_cannot_reach_the_optimum():
    env = gym.make(FAMILY, task="InventoryLong-v0", orders=4, instances=[{"demand": [99, 99, 0]}])
    result = exactgym.score(lambda observation: np.zeros(1), env)
    assert "beyond the reference's action map" in str(result)


@pytest.mark.slow
def test_a_report_gives_the_mean_gap_and_not_the_ratio_of_means(tmp_path):
    env = gym.make(FAMILY, **BOOKS)
    result = exactgym.score(exactgym.baseline("naive", env), env)
    assert abs(result.gap - result.regret / result.optimal_cost) > 0.01
    exactgym.write_report({"naive": [result]}, tmp_path / "gaps.tex")
    assert f"{100 * result.gap:.2f}" in (tmp_path / "gaps.tex").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("family", [BOOKS, SHOPS], ids=["lq", "finite"])
def test_a_model_of_one_family_is_at_home_in_another_of_the_same_reference(family, tmp_path):
    env = gym.make(FAMILY, **family)
    callback = exactgym.RegretCallback(env, episodes=30)
    train(env, steps=1, callback=callback).save(tmp_path / "model.zip")
    agent = load(tmp_path / "model.zip", env)
    assert callback.curve[-1][1] == pytest.approx(exactgym.score(agent, env).gap, rel=1e-4)
    other = gym.make(FAMILY, **family | {"instances": family["instances"][:1]})
    assert "transfer" not in exactgym.score(load(tmp_path / "model.zip", other), other).note


@pytest.mark.slow
def test_bench_takes_a_family(tmp_path):
    path = tmp_path / "results.json"
    results = bench(
        path,
        envs=["Family-v0"],
        arguments=BOOKS,
        baselines=["naive", "random"],
        algorithms=[],
        seeds=1,
        episodes=300,
        workers=1,
    )
    env = gym.make(FAMILY, **BOOKS)
    expected = exactgym.score(exactgym.baseline("naive", env), env)
    assert [record.status for record in results.records] == ["scored"] * 2
    assert expected in [record.score for record in results.records]
    exactgym.write_report(path, tmp_path / "report.html")


def test_one_instance_has_an_optimum_and_several_have_none():
    with pytest.raises(NotApplicableError, match="only=k"):
        exactgym.optimum(gym.make(FAMILY, **BOOKS))
    env = gym.make(FAMILY, **BOOKS, only=2)
    observation, info = env.reset(seed=0)
    cost = -exactgym.optimum(env).value(observation) * env.unwrapped.task.cost_scale
    assert (info["instance"], cost) == (2, pytest.approx(exactgym.solve(plain(BOOKS, 2)).bounds[0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"instances": [{}]}, "needs the id of its instances"),
        ({"task": "LOB-v0"}, "instances cannot be None"),
        ({"task": "LOB-v0", "instances": [{}, {"periods": 5}]}, r"\[1\].*decisions: 6, not 11"),
        ({"task": "LOB-v0", "instances": [{"volatilty": 1}]}, r"\[0\].*mean 'volatility'"),
        ({"task": "LOB-v0", "instances": [{"dtype": "float32"}]}, "dtype cannot vary"),
        ({"task": "LostSales-v0", "instances": [{"mean_demand": 9}]}, "range of order"),
        ({**SHOPS, "instances": [{"demand": "geometric"}], "context": True}, "must be numbers"),
        ({**SHOPS, "observe": "index", "context": True}, 'observe="scaled"'),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        task_of("Family-v0", **arguments)
