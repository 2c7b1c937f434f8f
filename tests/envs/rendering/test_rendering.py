"""Text and pictures of an episode."""

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from exactgym import InputError, Problem, Stage
from exactgym.oracle.lq.problem.expressions import Expression
from tests.envs.cases import constantly, episode, every_id, make


@every_id
def test_the_text_gives_the_state_and_the_costs_so_far(name):
    env = make(name, render_mode="ansi")
    costs = episode(env, constantly(env, 0.1), seed=0)[1]
    lines = [line.split() for line in env.render().splitlines()]
    assert lines[0] == f"{name}: ended, cost so far {costs.sum():.6g}".split()
    assert lines[2][:2] == [
        env.unwrapped.task.problem.state_names[0],
        f"{env.unwrapped.state[0]:.6g}",
    ]
    assert (lines[-1][0], lines[-1][-1]) == (str(len(costs) - 1), f"{costs[-1]:.6g}")
    env.reset()
    assert "cost so far 0\n" in env.render()


def test_the_text_shows_the_book_and_each_decision():
    env = make("LOB-v0", render_mode="ansi", periods=1, shares=1000, depths=[500], resilience=0)
    env.reset(seed=0)
    env.step(np.zeros(1))
    text = env.render()
    assert "500 shares a unit of price above 1.1\n" in text
    assert text.splitlines()[-1].split() == ["0", "0", "1000", "0.1", "500", "300"]


@pytest.mark.parametrize("name", ["MultiVenueLOB-v0", "Electricity-v0"])
def test_pictures_have_one_size_follow_the_episode_and_leave_it_alone(name):
    env = gym.wrappers.RenderCollection(make(name, periods=1, render_mode="rgb_array"))
    plain = make(name, periods=1)
    costs = episode(env, constantly(env), seed=0)[1]
    frames = np.array(env.render())
    assert (frames.shape, frames.dtype) == ((len(costs) + 1, 480, 896, 3), np.uint8)
    assert len({frame.tobytes() for frame in frames}) == len(frames)
    assert np.array_equal(costs, episode(plain, constantly(plain), seed=0)[1])


def test_a_picture_draws_the_book_the_orders_and_the_cost_so_far(monkeypatch):
    figures, draw = [], Figure.draw
    monkeypatch.setattr(Figure, "draw", lambda *given: (figures.append(given[0]), draw(*given)))
    env = make(
        "LOB-v0", render_mode="rgb_array", periods=1, shares=1000, depths=[500], resilience=0
    )
    episode(env, constantly(env), seed=0)
    env.render()
    book, _, orders, costs = figures[-1].axes
    # Each order of 500 lifts the spread by 1 from 0.1, and pays its mean.
    assert book.patches[0].get_height() == pytest.approx(2.1)
    assert orders.lines[0].get_ydata() == pytest.approx([500, 500])
    assert costs.lines[0].get_ydata() == pytest.approx([0, 500 * 0.6, 500 * (0.6 + 1.6)])


def test_a_users_names_stay_text(lettering):
    x, u = Expression({("$\\bad{$",): 1.0}), Expression({("_\x1b[2J",): 1.0})
    stage = Stage(cost=u**2, subject_to=[u >= 0, u <= 1])
    problem = Problem.from_stages([stage], states=[x], actions=[u], start=[0])
    text, picture = (make("LQ-v0", problem=problem, render_mode=m) for m in ("ansi", "rgb_array"))
    for env in (text, picture):
        episode(env, constantly(env))
    assert "$\\bad{$" in text.render()
    assert "\x1b" not in text.render()
    picture.render()
    assert {"$\\bad{$", "'_\\x1b[2J'"} <= lettering.keys()


def test_rendering_needs_a_known_mode_and_an_episode():
    assert make("LOB-v0").unwrapped.render() is None
    with pytest.raises(gym.error.ResetNeeded):
        make("LOB-v0", render_mode="ansi").unwrapped.render()
    with pytest.warns(UserWarning, match="render_mode"), pytest.raises(InputError, match="ansi"):
        make("LOB-v0", render_mode="text")
