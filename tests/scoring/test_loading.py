import sys

import numpy as np
import pytest

from exactgym import AgentError, InputError
from exactgym.scoring import load_agent

SOURCE = """
def plain(observation):
    return "plain"

def factory(env, seed):
    return (env.action_space.shape, seed)

class Built:
    def __init__(self, seed, rate=2):
        self.given = (seed, rate)

class Needy:
    def __init__(self, weights):
        pass
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "my_agents.py").write_text(SOURCE)
    (tmp_path / "my_broken.py").write_text("import not_installed_anywhere")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("my_agents", None)


@pytest.mark.parametrize("module", ["my_agents", "my_agents.py"])
def test_functions_are_taken_as_they_are_and_classes_and_factories_are_called(module):
    assert load_agent(f"{module}:plain", "LOB-v0")(None) == "plain"
    assert load_agent(f"{module}:factory", "LOB-v0", seed=7) == ((1,), 7)
    assert load_agent(f"{module}:Built", "LOB-v0", seed=7).given == (7, 2)


def test_the_random_baseline_takes_the_seed():
    agents = [load_agent("random", "LOB-v0", seed) for seed in (1, 1, 2)]
    start = agents[0].task.problem.start
    observation = agents[0].task.observe(0, *start.draw(np.random.default_rng(0), 1))
    first, again, other = (agent.predict(observation)[0].item() for agent in agents)
    assert first == again != other


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("niave", InputError, "no agent 'niave'.*naive"),
        ("my_agents:", InputError, "no agent"),
        (None, InputError, "no agent"),
        ("nowhere:agent", InputError, "no module 'nowhere'"),
        ("..:agent", InputError, "no module"),
        ("my_agents:missing", InputError, "no object called 'missing'"),
        ("missing.zip", InputError, "does not exist"),
        ("my_broken:agent", AgentError, "not_installed_anywhere"),
        ("my_agents:Needy", AgentError, "weights"),
    ],
)
def test_a_wrong_name_gets_an_error_with_the_cause(spec, error, message):
    with pytest.raises(error, match=message):
        load_agent(spec, "LOB-v0")


def test_a_script_that_exits_when_imported_is_named(tmp_path):
    (tmp_path / "my_script.py").write_text("raise SystemExit(0)")
    with pytest.raises(AgentError, match="importing my_script raised SystemExit"):
        load_agent("my_script:act", "LOB-v0")
