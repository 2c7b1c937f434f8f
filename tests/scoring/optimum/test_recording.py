"""`RecordOptimum`, against the reference solver, and with all that takes an environment."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import exactgym
from exactgym import InputError, NotApplicableError
from exactgym._support.notices import say_once
from exactgym.experiments import dataset as dataset_module
from exactgym.oracle.core.protocols import solved_process
from exactgym.oracle.lq.solution import advantage_lookup_of
from exactgym.scoring.labels import labels_of
from exactgym.wrappers import RecordOptimum
from tests import bounded
from tests.scoring.optimum.cases import SMALL, executed, make, make_vec, reference

approx = pytest.approx
KEYS = ("advantage", "optimal_action", "executed_action", "value")


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("arguments", [{"dtype": "float32"}, {"action_mode": "physical"}])
def test_the_labels_are_the_references_for_the_decision_just_made(name, arguments):
    env, twin = RecordOptimum(make(name, **arguments)), make(name, **arguments)
    (_, first), _, ended = env.reset(seed=0), twin.reset(seed=0), False
    env.action_space.seed(0)
    while not ended:
        action = 1.5 * env.action_space.sample()
        value, q, optimal = reference(twin, action)
        _, _, ended, _, info = env.step(action)
        assert (info["value"], info["value"] + info["advantage"]) == approx((value, q), rel=1e-7)
        assert executed(twin, info["optimal_action"]) == approx(optimal, rel=1e-6, abs=1e-4)
        assert executed(twin, info["executed_action"]) == approx(executed(twin, action))
        clipped = executed(twin, action) if "action_mode" in arguments else action.clip(-1, 1)
        assert info["executed_action"] == approx(clipped)
        assert twin.step(action)[4]["cost"] == info["cost"]
    assert first.keys() == info.keys()
    assert env.exact


@pytest.mark.parametrize(
    "name",
    [
        *("LOB-v0", "Electricity-v0", "ElectricityHourly-v0"),
        *("MultiVenueLOB-v0", "Inventory-v0", "RandomLQ-v0"),
    ],
)
def test_the_quick_lookup_agrees_with_the_sum_over_all_branches(name):
    envs = RecordOptimum(gym.make_vec(f"exactgym/{name}", 300))
    solution, simulator, rng = envs.solution, envs.unwrapped._simulator, np.random.default_rng(0)
    assert advantage_lookup_of(solution) is not None
    envs.reset(seed=0)
    for stage in range(solution.problem.n_stages):
        place = stage, simulator.modes.copy(), simulator.states
        actions = rng.normal(0, 0.6, envs.action_space.shape)
        q = solution.q_value(*place, simulator.task.to_physical(*place, actions))
        info, size = envs.step(actions)[4], np.abs(q).max()
        assert info["value"] == approx(solution.value(*place), abs=1e-11 * size)
        assert info["value"] + info["advantage"] == approx(q, abs=1e-11 * size)
        best = simulator.task.from_physical(*place, solution.action(*place))
        assert info["optimal_action"] == approx(best, abs=1e-9)


def test_an_action_with_no_feasible_future_is_named_and_not_labelled_infinite():
    task = make("MultiVenueLOB-v0").unwrapped.task
    solution, start = exactgym.solve(task), np.array([[100.0, 0, 0, 0]])
    assert advantage_lookup_of(solution) is not None
    with pytest.raises(exactgym.InfeasibleError, match="no policy meets the constraints"):
        labels_of(task, solved_process(solution), 0, np.array([0]), start, np.full((1, 3), 100.0))


@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_a_vector_records_what_its_single_environments_would(kind, autoreset_mode):
    mode = {"autoreset_mode": gym.vector.AutoresetMode(autoreset_mode)}
    stock = {"vectorization_mode": "sync", "vector_kwargs": mode}
    ours = RecordOptimum(make_vec(3, **(stock if kind == "sync" else mode)))
    singles = make_vec(3, **stock, wrappers=[RecordOptimum])
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1.2, 1.2, (9, 3, 1))):
        for envs in (ours, singles)[: 2 * (step < 2)]:  # The second puts them out of step.
            envs.reset(seed=step, options={"reset_mask": np.array([True, not step, not step])})
        found, expected = ours.step(actions)[4], singles.step(actions)[4]
        for key in KEYS:
            assert found[key] == approx(expected[key])
            if "final_info" in expected:
                assert found["final_info"][key] == approx(expected["final_info"][key])
                assert (found["final_info"][f"_{key}"] == expected["_final_info"]).all()


def test_the_mask_is_false_where_a_step_only_resets():
    envs = RecordOptimum(make_vec(2))
    envs.reset(seed=0, options={"stage": [2, 1]})
    masks = [envs.step(np.zeros((2, 1)))[4]["_advantage"].tolist() for _ in range(3)]
    assert masks == [[True, True], [False, True], [True, False]]


def test_actions_are_in_the_units_of_the_wrappers_inside():
    inner = wrappers.NormalizeObservation(wrappers.RescaleAction(make(), 0.0, 4.0))
    env, bare = RecordOptimum(inner), RecordOptimum(make())
    env.reset(seed=0), bare.reset(seed=0)
    found, expected = env.step(np.array([5.0]))[4], bare.step(np.ones(1))[4]
    assert found["optimal_action"] == approx(2 + 2 * expected["optimal_action"])
    assert (found["executed_action"], found["advantage"]) == approx((4, expected["advantage"]))


def test_its_spec_and_its_pickle_make_it_again():
    env = RecordOptimum(make(dtype="float32"))
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    infos = []
    for each in (gym.make(spec), pickle.loads(pickle.dumps(env)), env):
        assert each.reset(seed=0)[0].dtype == np.float32
        infos.append(each.step(np.ones(1))[4]["advantage"])
    assert infos == [infos[2]] * 3


def test_a_score_is_that_of_the_bare_environment_on_the_observations_that_it_gives():
    kinds = set()

    def agent(observation):
        kinds.add(observation.dtype.name)
        return np.array([0.3 - observation[-1] / 10])

    expected = exactgym.score(agent, make()).regret
    for env in (make(dtype="float32"), make_vec(2, dtype="float32")):
        kinds.clear()
        assert exactgym.score(agent, RecordOptimum(env)).regret == approx(expected, rel=1e-5)
        assert kinds == {"float32"}
        assert exactgym.score(exactgym.optimum(env).action, env).gap == approx(0, abs=1e-9)


def test_a_float32_dataset_has_the_labels_of_the_true_states(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(dataset_module, "_REFERENCE_EPISODES", 20)
    dataset = dataset_module.write_dataset(
        RecordOptimum(make(dtype="float32")), episodes=1, noise=0.3
    )
    env, episode = dataset.recover_environment(), dataset[0]
    first, _ = env.reset(seed=next(iter(dataset.storage.get_episode_metadata([0])))["seed"])
    assert first.dtype == episode.observations.dtype == np.float32
    for stage, action in enumerate(episode.actions):
        value, q, _ = reference(env, action)
        assert episode.infos["value"][stage] == approx(value, rel=1e-9)
        assert episode.infos["advantage"][stage] == approx(q - value, abs=1e-9 * value)
        assert episode.infos["cost"][stage] == approx(env.step(action)[4]["cost"], rel=1e-12)


def test_labels_from_bounds_are_not_called_exact(caplog):
    say_once.cache_clear()
    env = RecordOptimum(make(bounded.ID, **bounded.ARGUMENTS), solution=bounded.short())
    env.reset(seed=0)
    value = reference(env, [0])[0]
    assert env.step(np.zeros(1))[4]["value"] <= value * (1 + 1e-9)
    assert not env.exact
    assert "only bounded" in caplog.text


def test_what_it_cannot_label_is_refused_at_once():
    with pytest.raises(NotApplicableError, match=r"inside any wrapper.*StickyAction"):
        RecordOptimum(wrappers.StickyAction(make(), 0.5))
    with pytest.raises(NotApplicableError, match="DictInfoToList"):
        RecordOptimum(wrappers.vector.DictInfoToList(make_vec(2)))
    with pytest.raises(InputError, match="Gymnasium environment"):
        RecordOptimum("LOB-v0")
    with pytest.raises(InputError, match="exactgym's environments"):
        RecordOptimum(gym.make("Pendulum-v1"))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_torch_form_gets_the_same_labels_as_tensors(mode):
    torch = pytest.importorskip("torch")
    ours = RecordOptimum(exactgym.make_torch_env("Inventory-v0", 3, autoreset_mode=mode))
    compiled = RecordOptimum(gym.make_vec("exactgym/Inventory-v0", 3, autoreset_mode=mode))
    pairs = [(ours.reset(seed=0)[1], compiled.reset(seed=0)[1])]
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 3, 1)):
        info, expected = ours.step(torch.tensor(actions))[4], compiled.step(actions)[4]
        pairs += [(info, expected), (info.get("final_info"), expected.get("final_info"))]
    for info, expected in filter(all, pairs):
        for key in (*KEYS, "_advantage"):
            assert info[key].numpy() == approx(expected[key])


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action / 2


def test_the_optimum_and_its_recorder_are_pickled_with_a_users_wrapper():
    env = RecordOptimum(Halved(gym.make("exactgym/Electricity-v0")))
    observation, best = env.reset(seed=0)[0], exactgym.optimum(env)
    twin, twins_best = pickle.loads(pickle.dumps((env, best)))
    assert twins_best.action(observation) == best.action(observation)
    assert twin.step(np.full(1, 0.2))[-1]["advantage"] == env.step(np.full(1, 0.2))[-1]["advantage"]
