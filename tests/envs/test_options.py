"""The options of `reset`, and float32 observations."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import InfeasibleError, InputError, Problem, Stage, TooLargeError, variables
from exactgym.envs.lookup import task_of
from exactgym.envs.lq import resets
from exactgym.envs.registry import LQ_IDS, OWN_IDS
from exactgym.oracle.lq.geometry.guard import Guard
from tests.envs.cases import make, make_vec
from tests.sizes import small_arguments

approx = pytest.approx
PLACE = {"stage": 9, "mode": 1, "state": [5000, 0.2]}
x, u = variables("x", "u")


def draining():
    """Three steps of at most 1 must bring x to 0 or below, so stage t needs x <= 3 − t."""
    stage = Stage(cost=u**2, subject_to=[u >= 0, u <= 1], next_state=[x - u])
    return Problem.from_stages(
        [stage] * 3, states=[x], actions=[u], final_constraints=[x <= 0], start=[1]
    )


def test_an_episode_goes_on_from_the_chosen_place():
    env = make("LOB-v0", action_mode="physical", depths=[400, 450, 500], render_mode="ansi")
    observation, _ = env.reset(seed=0, options=PLACE)
    assert observation[:4] == approx([2 / 11, 0, 0, 0.5])
    assert env.step(np.array([900.0]))[4]["cost"] == approx(900 * (0.2 + 900 / (2 * 450)))
    assert env.unwrapped.state == approx([4100, np.exp(-0.6) * (0.2 + 2)])
    title, *_, header, row = env.render().splitlines()
    assert ("stage 10 of 11" in title, header.split()[0], row.split()[:3]) == (
        True,
        "stage",
        ["9", "1", "5000"],
    )
    assert env.step(np.zeros(1))[2]
    assert (env.reset()[0][0], env.unwrapped.state.tolist()) == (1, [10000, 0.1])


def test_what_is_left_out_is_drawn_as_usual_and_later_episodes_are_the_same():
    env, plain = make("Inventory-v0"), make("Inventory-v0")
    assert (
        env.reset(seed=3, options={"stage": 1})[0][2:].tolist()
        == plain.reset(seed=3)[0][2:].tolist()
    )
    assert env.reset()[0].tolist() == plain.reset()[0].tolist()


@pytest.mark.parametrize("guarded", [False, True])
def test_a_place_is_refused_just_where_a_later_constraint_must_break(guarded):
    env = make("LQ-v1", problem=draining()).unwrapped
    if guarded:
        env._simulator.task = env.task._with(
            bounds=env.task.bounds._replace(guard=Guard.of(draining()))
        )
    for stage in range(3):
        env.reset(options={"stage": stage, "state": [3 - stage]})
        with pytest.raises(InfeasibleError, match=f"at stage {stage}"):
            env.reset(options={"stage": stage, "state": [3.001 - stage]})


def test_without_the_feasible_sets_only_the_models_own_box_is_trusted(monkeypatch):
    monkeypatch.setattr(resets, "_feasible_sets", lambda *arguments: None)
    env = make("Battery-v0")
    env.reset(options={"state": [4]})
    with pytest.raises(TooLargeError, match="between"):
        env.reset(options={"state": [4.1]})


@pytest.mark.parametrize("count", [None, 2])
def test_a_refused_reset_names_the_cause_and_loses_nothing(count):
    env = make("LOB-v0") if count is None else make_vec("LOB-v0", count)
    env.reset(seed=0)
    twin, action = copy.deepcopy(env), np.zeros(env.action_space.shape)
    bad = {
        "stage": [11, -1, 1.0, True, None, [1, 2, 3]],
        "mode": [11, "deep", [0.5, 1]],
        "state": [[1], [np.nan, 0], [1e200, 0], "full"],
        "start": [0],
    }
    for name, value in [(key, each) for key in bad for each in bad[key]]:
        with pytest.raises(InputError, match=name):
            env.reset(seed=1, options={name: value})
    with pytest.raises(InfeasibleError, match="-1"):
        env.reset(seed=1, options={"state": [-1, 0]})
    for _ in range(3):
        assert env.step(action)[0].tolist() == twin.step(action)[0].tolist()
    assert env.reset()[0].tolist() == twin.reset()[0].tolist()


def test_a_vector_does_as_single_environments_do_and_its_time_limit_counts_steps():
    arguments = {"dtype": "float32", "max_episode_steps": 3}
    both = [
        gym.make_vec("exactgym/LOB-v0", 2, mode, **arguments)
        for mode in ("vector_entry_point", "sync")
    ]
    played = []
    for envs in both:
        results = [envs.reset(seed=0, options=PLACE)[:1]]
        results.append(envs.reset(options={"reset_mask": np.array([False, True]), "stage": 4})[:1])
        results += [envs.step(np.full((2, 1), 0.2))[:4] for _ in range(9)]
        played.append([(part.dtype, part.tolist()) for result in results for part in result])
    assert played[0] == played[1]


def test_each_sub_environment_can_have_its_own_place():
    envs, states = make_vec("LOB-v0", 2), [[10, 0], [20, 1]]
    envs.reset(options={"stage": [2, 7], "mode": 3, "state": states})
    assert (envs.get_attr("stage"), envs.get_attr("mode")) == ((2, 7), (3, 3))
    assert np.array(envs.get_attr("state")).tolist() == states


def test_sb3s_vector_takes_the_options_once():
    pytest.importorskip("stable_baselines3")
    envs = exactgym.make_sb3_vec_env("LOB-v0", 2, dtype="float32")
    envs.set_options(PLACE)
    assert envs.reset()[:, 3].tolist() == [0.5, 0.5]
    observations, _, _, infos = [envs.step(np.zeros((2, 1))) for _ in range(2)][1]
    assert (infos[0]["episode"]["l"], observations[0, 0], observations.dtype) == (2, 1, np.float32)
    envs.set_options([{"stage": 1}, {"stage": 2}])
    envs.reset()
    assert len(set(envs._simulator.stages)) > 1


@pytest.mark.parametrize(
    "name", [name for name in LQ_IDS if name not in (*OWN_IDS, "LOBHighFrequency-v0")]
)
def test_float32_rounds_the_observations_and_changes_nothing_else(name):
    wide, narrow = (
        make(name, **small_arguments(name), **more) for more in ({}, {"dtype": "float32"})
    )
    wide.action_space.seed(0)
    steps = [(wide.reset(seed=0), narrow.reset(seed=0))]
    for _ in range(wide.unwrapped.task.problem.n_stages):
        action = wide.action_space.sample()
        steps.append((wide.step(action), narrow.step(action)))
    for (exact, *rest), (rounded, *same) in steps:
        assert (exact.dtype, rounded.dtype) == (np.float64, np.float32)
        assert (exact.astype(np.float32).tolist(), rest) == (rounded.tolist(), same)
        assert rounded in narrow.observation_space


def test_a_dtype_is_stored_as_text_and_a_wrong_one_is_refused():
    for given in ("float32", np.float32, np.dtype("float32")):
        assert json.dumps(task_of("LOB-v0", dtype=given).arguments) == '{"dtype": "float32"}'
    for given in ("float16", int, None, np.zeros(2)):
        with pytest.raises(InputError, match="dtype"):
            task_of("LOB-v0", dtype=given)
    assert exactgym.baseline("rule", task_of("LOB-v0", dtype="float32"), evaluations=1, episodes=2)


def test_a_state_that_float32_cannot_hold_is_refused():
    env = make("Electricity-v0", dtype="float32")
    with pytest.raises(TooLargeError, match="floating point"):
        env.reset(options={"state": [1e60, 0, 0]})
