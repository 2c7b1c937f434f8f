"""A seed fixes what an agent draws, and the user's own random numbers go on undisturbed."""

import random
import subprocess
import sys
import threading

import numpy as np
import pytest

from exactgym import AgentError, score
from exactgym._support.seeding import seeded
from exactgym.baselines.learned import train
from exactgym.scoring import load_agent, rollout
from tests.scoring.toys import guessing

torch = pytest.importorskip("torch")

DRAWS = {
    "python": lambda: random.random(),
    "numpy": lambda: np.random.normal(),  # noqa: NPY002
    "torch": lambda: torch.rand(1).item(),
}
AGENTS = """
import numpy as np

SHIFT = np.random.uniform()

def noisy(observation):
    return np.random.uniform(-1, SHIFT, 1)

def sampling(env):
    return lambda observation: env.action_space.sample()
"""


def draws_around(work):
    """What a user who has seeded every generator draws before and after `work`."""
    random.seed(7)
    np.random.seed(7)  # noqa: NPY002
    torch.manual_seed(7)
    first = [draw() for draw in DRAWS.values()]
    work()
    return first + [draw() for draw in DRAWS.values()]


def leaves_the_generators_alone(work):
    return draws_around(work) == draws_around(lambda: None)


@pytest.mark.parametrize("library", DRAWS)
def test_a_seed_fixes_the_score_and_the_episodes_of_an_agent_that_draws(library):
    def play(seed):
        DRAWS[library]()  # The user's own work moves the generator on.
        actions = rollout(lambda o: DRAWS[library](), task, episodes=3, seed=seed).actions
        return actions.tolist(), score(lambda o: DRAWS[library](), task, episodes=5, seed=seed)

    task = guessing()
    assert play(1) == play(1)
    assert play(1)[0] != play(2**70)[0]


def test_the_generators_are_put_back_even_if_the_agent_fails():
    def agent(observation):
        return sum(draw() for draw in DRAWS.values())

    def work():
        score(agent, guessing(), episodes=5)
        rollout(agent, guessing(), episodes=5, seed=0)
        with pytest.raises(AgentError):
            score(lambda o: agent(o) * np.nan, guessing())

    assert leaves_the_generators_alone(work)


def test_training_and_loading_leave_the_generators_alone(tmp_path):
    def work():
        train("LOB-v0", steps=1).save(tmp_path / "model.zip")
        load_agent(str(tmp_path / "model.zip"), "LOB-v0")

    assert leaves_the_generators_alone(work)


def test_threads_that_finish_out_of_order_still_put_the_generators_back():
    opened, may_close = threading.Event(), threading.Event()

    def second():
        with seeded(2):
            opened.set()
            may_close.wait()

    def work():
        thread = threading.Thread(target=second)
        with seeded(1):
            thread.start()
            opened.wait()
        may_close.set()
        thread.join()

    assert leaves_the_generators_alone(work)


@pytest.mark.parametrize("name", ["noisy", "sampling"])
def test_a_seed_fixes_a_dataset_of_an_agent_from_a_file(name, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    from exactgym.experiments.dataset import write_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "drawing.py").write_text(AGENTS)

    def actions(seed):
        spec = f"{tmp_path / 'drawing.py'}:{name}"
        data = write_dataset(guessing(), spec, episodes=1, seed=seed, overwrite=True)
        return data[0].actions.tolist()

    assert actions(1) == actions(1) != actions(2)


def test_torch_is_seeded_as_it_is_imported_and_no_hook_stays():
    code = """
import sys
from exactgym._support.seeding import seeded
finders = list(sys.meta_path)
with seeded(1), seeded(5):
    import torch
    print(torch.rand(1).item())
assert finders == sys.meta_path and torch.initial_seed() not in (1, 5)
"""
    drawn = float(subprocess.check_output([sys.executable, "-c", code]))
    assert drawn == torch.rand(1, generator=torch.Generator().manual_seed(5)).item()
