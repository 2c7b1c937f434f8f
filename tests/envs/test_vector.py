"""The native vector environment, against Gymnasium's own vector of single ones."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from exactgym import InputError, NotApplicableError, TooLargeError, baseline, score
from exactgym.envs.registry import FINITE_IDS
from tests.envs.cases import every_id, make, make_vec, wild, wildly

COUNT = 3


def assert_same(ours, theirs):
    """Equal to the last bit, in nested tuples, dictionaries and arrays of arrays."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = (tuple(part[key] for key in theirs) for part in (ours, theirs))
    if isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert np.array_equal(ours, theirs), (ours, theirs)
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype


def pair_of(name, mode=AutoresetMode.NEXT_STEP, **arguments):
    arguments |= {"periods": 6} if name == "LOBHighFrequency-v0" else {}
    if name in FINITE_IDS and make(name).unwrapped.task.process.horizon is None:
        arguments |= {"episode_length": 6}
    makers = [lambda: make(name, **arguments)] * COUNT
    native = make_vec(name, COUNT, autoreset_mode=mode.value, **arguments)
    return native, gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)


def stepped(stock, actions):
    """A step of Gymnasium's vector, without the zero costs that its autoresets report."""
    is_reset = stock._autoreset_envs & (stock.autoreset_mode is AutoresetMode.NEXT_STEP)
    observations, *rest, info = stock.step(actions)
    if stock.autoreset_mode is AutoresetMode.SAME_STEP:
        is_reset = rest[1] | rest[2]
    info["_cost"] &= ~is_reset
    if not info["_cost"].any():
        assert not info.pop("cost").any()
        del info["_cost"]
    return observations, *rest, info


def reset_both(native, stock, mask, seed=None):
    assert_same(*(envs.reset(seed=seed, options={"reset_mask": mask}) for envs in (native, stock)))


@every_id
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_matches_single_environments_step_for_step(name, mode):
    native, stock = pair_of(name, mode)
    assert native.metadata["autoreset_mode"] is mode
    assert native.observation_space == stock.observation_space
    assert native.action_space == stock.action_space
    assert_same(native.reset(seed=7), stock.reset(seed=7))
    act, length = wildly(native), native.task.episode_length + 1
    for step in range(4 * length):
        actions = act(None).astype(native.action_space.dtype)
        result = native.step(actions)
        assert_same(result, stepped(stock, actions))
        if mode is AutoresetMode.DISABLED and (done := result[2] | result[3]).any():
            reset_both(native, stock, done)
        if step == 2 * length:  # From here on the episodes are out of step.
            reset_both(native, stock, np.array([True, False, False]))
        if step == 3 * length:
            reset_both(native, stock, np.array([False, True, True]), seed=[5, 2**100, None])


@pytest.mark.parametrize("limit", [1, 4, 11, 12, -1])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_max_episode_steps_acts_as_a_time_limit_around_each(mode, limit):
    native, stock = pair_of("LOB-v0", mode, max_episode_steps=limit)
    assert_same(native.reset(seed=7), stock.reset(seed=7))
    for step, actions in enumerate(wild(np.random.default_rng(0), (30, COUNT, 1))):
        result = native.step(actions)
        assert_same(result, stepped(stock, actions))
        assert native.get_attr("stage") == stock.get_attr("stage")
        if mode is AutoresetMode.DISABLED and (done := result[2] | result[3]).any():
            reset_both(native, stock, done)
        if step == 13:
            reset_both(native, stock, np.array([True, False, False]))


def test_the_spec_of_a_single_environment_or_of_a_vector_makes_a_vector():
    spec = make("LOB-v0", periods=3, max_episode_steps=2, disable_env_checker=True).spec
    envs = gym.make_vec(gym.make_vec(spec, 2, disable_env_checker=True).spec)
    envs.reset(seed=0)
    assert [envs.step(np.zeros((2, 1)))[3].tolist() for _ in "12"] == [[False] * 2, [True] * 2]
    again = gym.make(envs.get_attr("spec")[0])
    assert (again.spec.max_episode_steps, again.unwrapped.task.problem.n_stages) == (2, 4)


def test_a_vector_is_scored_only_if_its_limit_leaves_episodes_whole():
    agent = baseline("naive", "Inventory-v0")
    whole = make_vec("Inventory-v0", 2, max_episode_steps=3)
    assert score(agent, whole).regret == score(agent, "Inventory-v0").regret
    with pytest.raises(NotApplicableError, match="cuts episodes short"):
        score(agent, make_vec("Inventory-v0", 2, max_episode_steps=2))


@pytest.mark.parametrize("limit", [None, 5])
def test_calls_reach_the_sub_environments_as_in_gymnasiums_own_vector(limit):
    pair = pair_of("LOB-v0", render_mode="ansi", max_episode_steps=limit)
    actions = np.linspace(-0.5, 0.5, COUNT)[:, None]

    def both(method, *arguments, **options):
        ours, theirs = (getattr(envs, method)(*arguments, **options) for envs in pair)
        assert_same(ours, theirs)
        return ours

    both("reset", seed=4), both("step", actions)
    assert both("get_attr", "np_random_seed") == (4, 5, 6)
    for name in ("stage", "mode", "state", "render_mode", "render", "action_space"):
        both("get_attr", name)
    both("call", "step", np.array([0.2])), both("step", actions), both("render")
    both("call", "reset"), both("step", actions)
    both("call", "reset", seed=2**70), both("get_attr", "np_random_seed")
    for _ in range(13):
        assert_same(pair[0].step(actions), stepped(pair[1], actions))
    both("set_attr", "label", ["a", "b", "c"]), both("set_attr", "weight", 2)
    assert both("get_attr", "label") == ("a", "b", "c")
    assert both("call", "weight") == (2, 2, 2)
    for envs in pair:
        with pytest.raises(AttributeError, match="gravity"):
            envs.get_attr("gravity")
        with pytest.raises(ValueError, match=r"2.* values for 3"):
            envs.set_attr("label", [1, 2])


@pytest.mark.parametrize("name", ["volatility", "task", "np_random", "_max_episode_steps"])
def test_an_attribute_that_the_batch_would_ignore_cannot_be_set(name):
    with pytest.raises(NotApplicableError, match=name):
        make_vec("LOB-v0", 2).set_attr(name, 3)


def test_a_render_mode_that_is_set_later_holds_from_the_next_reset():
    native, stock = pair_of("Inventory-v0")
    native.reset(seed=0), stock.reset(seed=0)
    native.set_attr("render_mode", "ansi")
    for env in stock.envs:  # Gymnasium's wrappers have no setter for it.
        env.unwrapped.render_mode = "ansi"
    for envs in (native, stock):
        with pytest.raises(gym.error.ResetNeeded):
            envs.render()
        envs.reset(seed=0)
        envs.step(np.zeros((COUNT, 1)))
    assert native.render() == stock.render()
    assert "cost" in native.render()[0]


def test_it_renders_what_single_environments_render():
    native, stock = pair_of("Inventory-v0", render_mode="ansi")
    native.reset(seed=0), stock.reset(seed=0)
    for step in range(6):
        native.step(np.zeros((COUNT, 1))), stock.step(np.zeros((COUNT, 1)))
        assert native.render() == stock.render()
        if step == 1:
            reset_both(native, stock, np.array([False, True, False]))


def test_without_autoreset_an_ended_episode_cannot_be_stepped():
    envs, actions = make_vec("Inventory-v0", 2, autoreset_mode="Disabled"), np.zeros((2, 1))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)
    envs.reset(seed=0)
    for _ in range(3):
        envs.step(actions)
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="sub-environment 1"):
        envs.step(actions)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_refused_calls_leave_every_episode_as_a_copy_has_it(clone):
    envs, actions = make_vec("Inventory-v0", 2), np.full((2, 1), 0.3)
    envs.reset(seed=0)
    envs.step(actions)
    twin = clone(envs)
    for bad in ([[0.0], [np.nan]], [0.0, 0.0], [[0.0]], None):
        with pytest.raises(InputError, match="action"):
            envs.step(bad)
    for seed in (-1, 0.5, [1], [1, -1], "12"):
        with pytest.raises(InputError, match="seed"):
            envs.reset(seed=seed)
    for options in ({"reset_mask": [1, 0]}, {"reset_mask": [True]}, {"start": 1}, 3):
        with pytest.raises(InputError, match="reset_mask"):
            envs.reset(seed=1, options=options)
    for _ in range(6):
        assert_same(envs.step(actions), twin.step(actions))


def test_episode_statistics_are_recorded_through_gymnasiums_wrapper():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(make_vec("LOB-v0", 4))
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((4, 1))) for _ in range(11)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))
    assert steps[-1][4]["episode"]["l"].tolist() == [11] * 4


@pytest.mark.parametrize("count", [0, -3, 2.0, True, None, "4"])
def test_an_impossible_number_of_environments_is_refused(count):
    with pytest.raises(InputError, match="num_envs"):
        make_vec("LOB-v0", count)


@pytest.mark.parametrize(
    ("count", "arguments"), [(10**12, {}), (2**20 + 1, {}), (10**5, {"render_mode": "ansi"})]
)
def test_a_huge_number_of_environments_is_refused(count, arguments):
    with pytest.raises(TooLargeError, match="limit"):
        make_vec("LOBHighFrequency-v0", count, **arguments)


def test_an_unknown_autoreset_mode_is_refused():
    with pytest.raises(InputError, match="SameStep"):
        make_vec("LOB-v0", 2, autoreset_mode="same")


@pytest.mark.parametrize("name", ["MultiVenueLOB-v0", "Hydro-v0"])
def test_the_layout_of_actions_may_change_from_step_to_step(name):
    plain, varied = make_vec(name, COUNT), make_vec(name, COUNT)
    plain.reset(seed=0)
    varied.reset(seed=0)
    rng = np.random.default_rng(0)
    for layout in [np.float32, np.asfortranarray, lambda a: np.repeat(a, 2, axis=1)[:, ::2]]:
        actions = rng.integers(-8, 8, plain.action_space.shape) / 8
        assert_same(varied.step(layout(actions)), plain.step(actions))
