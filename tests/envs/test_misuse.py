"""Odd arguments and actions get the right answer or a clear error."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import exactgym
from exactgym import ExactGymError, InputError, TooLargeError
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS, model_class
from tests.envs.cases import episodes, make, make_vec, wildly

MODELS = ["LOB-v0", "MultiVenueLOB-v0", "Electricity-v0", "Inventory-v0", "RandomLQ-v0", "LQ-v0"]

extremes = st.sampled_from([0, 1e-320, 1e-30, 1e-12, 0.5, 1, 2, 3, 1e12, 1e30, 1e300, 10**400])
numbers = extremes | st.integers(-2, 6) | st.floats() | st.sampled_from([10**6, 10**18])
values = st.recursive(
    numbers | st.sampled_from([None, True, "", "3", b"x", 1j, np.float32(2), np.eye(2), object]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["rate", "sizes", "hours", 1]), inner, max_size=2)
    ),
    max_leaves=6,
)


def assert_refused_or_sound(name, arguments):
    try:
        envs = make_vec(name, 8, **arguments)
        observations, costs = episodes(envs, wildly(envs))
    except ExactGymError:
        return
    space = envs.single_observation_space
    assert ((space.low <= observations) & (observations <= space.high)).all()
    assert np.isfinite(costs / envs.task.cost_scale).all()
    if "LOB" in name:
        assert observations[-1, :, 2 + envs.task.view.modes.shape[1]] == pytest.approx(0, abs=1e-14)


@pytest.mark.filterwarnings("error", "ignore:.*LQ-v0 is out of date")
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=40)
@given(data=st.data())
def test_any_value_of_any_argument_is_refused_or_sound(name, data):
    keys = st.sampled_from([*model_class(name).model_fields, "action_mode", "render_mode"])
    assert_refused_or_sound(name, data.draw(st.dictionaries(keys, numbers | values, max_size=2)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS[:4])
@pytest.mark.parametrize("count", [40, pytest.param(1500, marks=pytest.mark.slow)])
def test_extreme_sizes_together_are_refused_or_sound(name, count):
    rng, fields = np.random.default_rng(count), model_class(name).model_fields
    usual = {key: field.default for key, field in fields.items()} | {"periods": 3}
    usual |= {"Mul": {"spreads": [1.0] * 3}, "Inv": {"start": [1.0] * 3}}.get(name[:3], {})
    real = [key for key in fields if np.asarray(usual[key]).dtype == float]
    for _ in range(count):
        arguments = {}
        for key in rng.choice(real, 3):
            sizes = rng.choice([0, 1e-30, 1e-9, 1, 1e9, 1e30], np.shape(usual[key]))
            arguments[str(key)] = sizes * (rng.choice([-1, 1]) if key in "start price drift" else 1)
        assert_refused_or_sound(name, arguments)


@given(
    values
    | arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, max_dims=2, max_side=3))
    | arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), 3)
)
def test_any_action_is_refused_or_feasible(action):
    env = make("MultiVenueLOB-v0").unwrapped
    env.reset(seed=0)
    try:
        observation, reward, *_ = env.step(action)
    except InputError:
        assert (env.stage, env.state[0]) == (0, 100)
    else:
        assert observation in env.observation_space
        assert -np.inf < reward <= 0


@pytest.mark.parametrize("size", [10**6, 10**12, 10**30])
@pytest.mark.parametrize("name", LQ_IDS[:-2])
def test_a_huge_size_is_refused_before_anything_is_built(name, size):
    counts = {"periods": size, "orders": size, "states": size, "modes": size, "lead_times": [size]}
    counts["months"] = size
    if name == "InventoryRandomLead-v0":
        counts["lead_times"] = [1, size]
    for key in counts.keys() & model_class(name).model_fields.keys():
        with pytest.raises(TooLargeError, match="limit"):
            make(name, **{key: counts[key]})


@pytest.mark.parametrize(
    ("name", "arguments", "named"),
    [
        ("LOB-v0", {"depths": [600, 500]}, "depths"),
        ("LOB-v0", {"depths": [400, 600]}, "depth, 500"),
        ("LOB-v0", {"transitions": np.eye(3)}, "transitions"),
        ("LOB-v0", {"transitions": np.eye(11) * 0.9}, r"transitions\[0\]"),
        ("LOB-v0", {"transitions": np.eye(11), "volatility": 3}, "volatility"),
        ("LOB-v0", {"shares": 0}, "shares"),
        ("LOB-v0", {"periods": 10**5000}, "periods"),
        ("MultiVenueLOB-v0", {"depths": [[1, 2, 3], [1, 2]]}, "depths"),
        ("MultiVenueLOB-v0", {"resilience": [1, 2]}, "resilience"),
        ("MultiVenueLOB-v0", {"start_mode": 2}, "start_mode"),
        ("Electricity-v0", {"permanent_impact": 1}, "permanent_impact"),
        ("Electricity-v0", {"imbalance_cost": 1e10}, "imbalance_cost"),
        ("Electricity-v0", {"jumps": {"rate": 1, "sizes": [1]}}, r"jumps\['rate'\]"),
        ("Electricity-v0", {"jumps": {"rate": 0.1, "sizes": [1], "size": 1}}, "jumps.*'size'"),
        ("Inventory-v0", {"lead_times": [1, 0]}, r"lead_times\[1\]"),
        ("Inventory-v0", {"lead_time_probabilities": [1]}, "lead_time_probabilities"),
        ("Inventory-v0", {"start": [0, -1]}, "start"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_arguments_that_do_not_fit_are_refused_by_name(name, arguments, named):
    with pytest.raises(InputError, match=named):
        make(name, **arguments)


def test_a_list_that_holds_itself_is_refused():
    endless = []
    endless.append(endless)
    with pytest.raises(InputError, match="depths"):
        task_of("LOB-v0", depths=endless)


def test_changing_an_argument_afterwards_changes_no_environment():
    start = [0, 20, 6000]
    env = make("Electricity-v0", start=start).unwrapped
    start[2] = 1
    env.reset()
    assert env.state.tolist() == env.task.arguments["start"] == [0, 20, 6000]


@pytest.mark.parametrize("call", [{"seed": -1}, {"seed": 1.5}, {"options": {"start": [1, 0]}}])
def test_a_bad_reset_is_refused(call):
    with pytest.raises(InputError, match=next(iter(call))):
        make("LOB-v0").unwrapped.reset(**call)


@pytest.mark.parametrize("target", [None, 3, [], exactgym, gym.make("CartPole-v1")], ids=type)
def test_what_is_no_environment_of_ours_is_refused(target):
    with pytest.raises(InputError, match="expected one of exactgym's"):
        exactgym.solve(target)


def test_an_unknown_id_or_option_gets_a_hint():
    with pytest.raises(InputError, match="Did you mean LOB-v0"):
        exactgym.solve("lob")
    with pytest.raises(InputError, match=r"'periods'.*gym\.make"):
        exactgym.solve("LOB-v0", periods=3)


def test_an_observation_that_a_wrapper_has_changed_is_not_decoded():
    env = make("LOB-v0")
    with pytest.raises(InputError, match="wrapper"):
        env.unwrapped.task.decode(env.reset()[0][None] * 0.5)


@pytest.mark.parametrize(("stage", "mode"), [(11, 0), (-1, 0), (0, 11), (0, -1)])
def test_an_index_out_of_range_never_reaches_compiled_code(stage, mode):
    with pytest.raises(InputError, match=r"stage|modes"):
        task_of("LOB-v0").naive(stage, np.array([mode]), np.ones((1, 2)))
