import pytest

import exactgym

SHOP = """
import numpy as np, exactgym

def step(state, action, noise):
    left = state[0] + action[0] - noise[0]
    return [left.clip(0, 9)], np.maximum(left, -4 * left)

problem = exactgym.FiniteProblem.from_step(
    step, states={"stock": range(10)}, actions={"order": range(4)},
    noise={"demand": (range(4), None)}, start=[0])
"""


@pytest.fixture(autouse=True)
def shop(folder):
    (folder / "shop.py").write_text(SHOP)


def test_solve_shows_the_newsvendors_cost_and_order(cli):
    run = cli("solve shop.py:problem --save shop.solution")
    assert "10 states, 4 actions, no last stage" in run.out
    assert "order = 3" in run.out
    assert exactgym.Solution.load("shop.solution").bounds == pytest.approx([1.5, 1.5])
    data = cli("solve shop.py:problem --state 2 --json").json
    assert (data["optimal_cost"], data["at"]["action"]) == (pytest.approx(1.5), [1])


@pytest.mark.parametrize("flag", ["--verify", "--mode 0", "--export a.toml", "--plot a.png"])
def test_a_flag_of_the_other_kind_is_refused(cli, flag):
    assert f"{flag.split()[0]} does not apply" in cli(f"solve shop.py:problem {flag}").err
