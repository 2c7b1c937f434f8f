"""Bad input is refused by name, and before memory is taken."""

import random
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import FiniteProblem, InputError, TooLargeError

RNG = np.random.default_rng(0)


def shop(**changes):
    model = {
        "step": lambda s, a, w: ([np.clip(s[0] + a[0] - w[0], 0, 4)], s[0]),
        "states": {"stock": range(5)},
        "actions": {"order": range(3)},
        "noise": {"demand": (range(3), None)},
        "start": [0],
    }
    return FiniteProblem.from_step(**model | changes)


def with_if(state, action, noise):
    return [state[0] - 1 if state[0] > 0 else 0], 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda s, a, w: ([s[0] - w[0]], 0)}, "stock is -1 at stock=0, order=0, demand=1"),
        ({"step": lambda s, a, w: ([s[0] / 2], 0)}, "stock is 0.5 at stock=1.*whole number"),
        ({"step": lambda s, a, w: ([s[0] / s[0]], 0)}, "stock is nan at stock=0"),
        ({"step": lambda s, a, w: ([s[0]], np.sqrt(1 - a[0]))}, "is nan at stock=0, order=2"),
        ({"step": lambda s, a, w: ([s[0]], {"fee": 1 / s[0]})}, "'fee' is inf at stock=0"),
        ({"step": with_if}, "np.where for `if`"),
        ({"step": lambda s, a, w: ([s[0]], np.max(s[0]))}, "entry by entry"),
        ({"step": lambda s, a, w: ([s[0]], np.random.default_rng().random())}, "draw nothing"),
        ({"step": lambda s, a, w: ([s[0]], np.random.random() < 1e-6)}, "draws random"),  # noqa: NPY002
        ({"step": lambda s, a, w: ([s[0]], random.random() < 1e-6)}, "draws random"),
        ({"step": lambda s, a, w: ([s[0]], RNG.random() < 1e-6)}, "draws random"),
        ({"step": lambda s, a, w: ([s[0]], np.where(a == 1, 5, 0))}, "whole tuple"),
        ({"step": lambda s, a, w: ([s[0]], w != 0)}, "whole tuple"),
        ({"ended": lambda s: s == [4], "horizon": 2}, "whole tuple"),
        ({"ended": lambda s: np.array_equal(s, [4]), "horizon": 2}, "whole tuple"),
        ({"noise": {"demand": (range(2), lambda s, a: {0: 0.3, 1: 0.7})}}, "list of 2 chances"),
        ({"noise": {"demand": (range(10**20), None)}}, "from 1 to 1,000,000 values"),
        ({"step": lambda s, a, w: ([s[0], s[0]], 0)}, r"as a list: \[stock\]"),
        ({"step": lambda s, a, w: s[0]}, "two things"),
        ({"step": lambda s, a, w: ([s[0]], None)}, "must be a number"),
        ({"step": None}, "step must be a function"),
        ({"noise": {"demand": (range(2), [0.5, 0.6])}}, "demand sum to 1.1"),
        ({"noise": {"demand": (range(2), [1.5, -0.5])}}, "least is -0.5"),
        ({"noise": {"demand": (range(2), [1.0])}}, "list of 2 chances"),
        ({"noise": {"demand": (range(2), lambda s, a: [1, s[0] / 4])}}, "at stock=1, order=0 sum"),
        ({"noise": {"demand": (range(2), lambda s, a: [1, np.nan])}}, "sum to nan"),
        ({"noise": {"demand": range(3)}}, "must be a pair"),
        ({"allowed": lambda s, a: a[0] < s[0]}, "no action is allowed at stock=0"),
        ({"allowed": lambda s, a: a[0] + 1}, "True or False"),
        ({"states": {"stock": [0, 1, 3]}}, "rising range"),
        ({"states": {"stock": 5}}, "rising range"),
        ({"actions": {}}, "actions must be a dictionary"),
        ({"start": [5]}, "start must be a state"),
        ({"start": lambda s: 0.5}, "start sum to 2.5"),
        ({"discount": 1.01}, "discount must be"),
        ({"horizon": 0}, "horizon"),
        ({"final_cost": lambda s: s[0]}, "needs a horizon"),
        ({"final_cost": lambda s: 1 / s[0], "horizon": 2}, "not finite at.*stock=0"),
        ({"ended": lambda s: s[0] == 4}, "needs a horizon or a discount"),
        ({"hidden": ["stocks"]}, "hidden names 'stocks'"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        shop(**changes)


def test_a_reduction_that_shows_at_one_value_alone_is_found():
    for goal in range(0, 100, 7):
        with pytest.raises(InputError, match="entry by entry"):
            shop(states={"stock": range(100)}, ended=lambda s, g=goal: np.all(s[0] == g), horizon=2)


@pytest.mark.filterwarnings("error")
def test_small_types_and_a_tuple_as_an_index_give_the_same_problem():
    table = np.arange(5, dtype=np.float32)

    def step(state, action, noise):
        after = np.clip(np.ravel_multi_index(state, [5]) + action[0] - noise[0], 0, 4)
        return [after.astype(np.uint8)], table[state]

    assert shop(step=step) == shop()


def test_what_cannot_occur_need_not_be_valid():
    problem = shop(
        step=lambda s, a, w: ([s[0] + a[0] + w[0]], np.sqrt(4 - s[0] - a[0])),
        allowed=lambda s, a: s[0] + a[0] <= 4,
        noise={"demand": ([0, 9], [1, 0])},
        horizon=2,
    )
    assert exactgym.solve(problem).bounds == pytest.approx([2**0.5] * 2)


def test_a_mask_may_not_give_a_hidden_value_away():
    with pytest.raises(InputError, match="allowed depends on a hidden"):
        shop(
            step=lambda s, a, w: ([s[0]], 0),
            states={"stock": range(3)},
            allowed=lambda s, a: a[0] <= s[0],
            hidden=["stock"],
        )


def pipeline(length, cost=lambda state: state[0], **options):
    states = {f"due{k}": range(10) for k in range(length)}
    return shop(
        step=lambda s, a, w: ([*s[1:], a[0]], cost(s)), states=states, start=[0] * length, **options
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pipeline(13), "states are too many"),
        (lambda: pipeline(9, cost=sum), "The largest is the cost.*reads due0"),
        (lambda: shop(states={"stock": range(10**9)}), "entries"),
        (lambda: shop(actions={"order": range(10**7)}), "actions are too many"),
        (lambda: shop(hidden=["stock"]), "5 hidden values"),
        (lambda: exactgym.solve(pipeline(10)), "too many to solve"),
        (lambda: exactgym.solve(pipeline(9)), "17 GB, and max_memory leaves 4 GB"),
        (lambda: exactgym.solve(pipeline(6, horizon=999), max_memory=10**9), "999 stages.*8 GB"),
        (lambda: pipeline(9).to_arrays(), "entries"),
    ],
)
def test_a_size_past_the_limit_takes_no_memory(call, message):
    shop().to_arrays()  # This imports all that the call may need.
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("transitions", "costs", "start", "message"),
    [
        (np.ones((2, 1, 2)), [[0], [0]], 0, "at state=0, action=0 sum to 2"),
        (np.eye(2), [[0, 0], [0, 0]], 0, r"must have the shape \(2, 2, 2\) or \(4, 2\)"),
        (np.eye(2), [0, 0], 0, r"\[states, actions\]"),
        (np.eye(2), [[0], [np.nan]], 0, "is nan at state=1"),
        (np.eye(2), [[0], [np.inf]], 0, "no action is allowed at state=1"),
        (np.eye(2), [[0], [0]], 2, "start"),
        (np.eye(2), [[0], [0]], [0.5, 0.6], "start sum to 1.1"),
        (np.eye(2), [[0], [0]], [[1], 0], "start"),
        ("text", [[0], [0]], 0, "array of numbers"),
    ],
)
def test_a_mistake_in_arrays_is_named(transitions, costs, start, message):
    with pytest.raises(InputError, match=message):
        FiniteProblem.from_arrays(transitions, costs, start)


def test_from_gym_needs_a_table():
    with pytest.raises(InputError, match="with a table P"):
        FiniteProblem.from_gym(gym.make("CartPole-v1"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.value([5]), "stock is 5"),
        (lambda s: s.action([0, 0]), r"\[stock\]"),
        (lambda s: s.value([0], stage=3), "stage"),
        (lambda s: s.q_value([0], [0.5]), "order is 0.5"),
        (lambda s: s.value([0], belief=[1]), "hides nothing"),
        (lambda s: exactgym.solve(s.problem, method="cuts"), "only the method 'auto'"),
        (lambda s: exactgym.solve(s.problem, max_regions=3), "no option 'max_regions'"),
    ],
)
def test_a_mistake_in_a_query_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(exactgym.solve(shop(horizon=3)))
