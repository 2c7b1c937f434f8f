"""A pure policy is exact whatever it is written with, and wherever that is installed."""

import cProfile
import importlib
import logging
import os
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from exactgym import AgentError, baseline, score
from exactgym.envs.lookup import make
from tests.scoring.toys import guessing, seen, zero

NEVER = 1e-12
LOCK = threading.Lock()
HELPER = """
import threading
import numpy as np

LOCK, RNG = threading.Lock(), np.random.default_rng(0)

def pure(observation):
    return np.zeros(1)

def explores(observation):
    return float(RNG.random() < 1e-12)
"""


@pytest.fixture(scope="module")
def task():
    return guessing(stages=4, chance=0.25)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


def assert_exact(result, guess):
    """A constant guess loses its square at the start, and its mean squared error three times."""
    assert result.exact, result.note
    later = 0.75 * guess**2 + 0.25 * (1 - guess) ** 2
    assert result.regret == pytest.approx(guess**2 + 3 * later)


@pytest.fixture(params=["anywhere", "site-packages"])
def helper(request, tmp_path, monkeypatch):
    (tmp_path / "agent_helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("agent_helper")
    if request.param == "site-packages":
        module.__file__ = str(Path(sysconfig.get_path("purelib"), "agent_helper.py"))
    yield module
    del sys.modules["agent_helper"]


def test_an_agents_package_is_inspected_wherever_it_is_installed(helper, task):
    def imports_it(observation):
        from agent_helper import RNG

        return float(RNG.random() < NEVER)

    assert_exact(score(helper.pure, task), 0)
    assert_exact(score(lambda o: helper.pure(o), task), 0)
    for agent in (helper.explores, lambda o: helper.explores(o), imports_it):
        assert "draws random numbers" in score(agent, task, episodes=100).note


def test_code_that_runs_only_in_a_rare_scenario_is_inspected_too(helper):
    task = guessing(chance=1e-6)

    def rarely(function):
        return lambda o: function(o) if seen(task, o)[1] > 0.5 else 0.0

    assert score(rarely(helper.pure), task).exact
    assert not score(rarely(helper.explores), task, episodes=100).exact


def test_a_library_that_comes_by_another_path_is_still_a_library(tmp_path):
    (tmp_path / "numpy").symlink_to(Path(np.__file__).parent)
    code = f"""
import numpy as np, exactgym
from tests.scoring.toys import guessing
assert np.__file__.startswith({str(tmp_path)!r})
assert exactgym.score(lambda o: np.clip(np.mean(o), 0, 1), guessing()).exact
"""
    path = os.pathsep.join([str(tmp_path), *sys.path])
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}, check=True)


def test_what_only_training_uses_is_not_held_against_the_agent(task):
    class Agent:
        def predict(self, observation):
            logging.getLogger("an agent").warning("The record of this holds the time.")
            return 0.5

        def learn(self):
            with LOCK:
                return time.time()

    assert_exact(score(Agent(), task), 0.5)


def test_switching_between_two_methods_is_a_change_of_state(task):
    class Agent:
        def __call__(self, observation):
            return getattr(self, "next", self.first)()

        def first(self):
            self.next = self.second
            return 0.0

        def second(self):
            self.next = self.first
            return 0.0

    assert not score(Agent(), task, episodes=100).exact


def test_a_profiler_hides_nothing_and_goes_on_afterwards(task):
    def afterwards():
        pass

    with cProfile.Profile() as profile:
        assert_exact(score(zero, task), 0)
        assert not score(lambda o: float(time.time() < 0), task, episodes=100).exact
        afterwards()
    assert afterwards.__code__ in [entry.code for entry in profile.getstats()]


class Busy:
    """It samples, times itself and counts, and returns none of that."""

    is_deterministic = True
    calls = 0

    def predict(self, observation):
        Busy.calls += 1
        self.last = np.random.rand(), np.random.default_rng().random(), time.time()  # noqa: NPY002
        return 0.5


def shifted(task, shift):
    env = make(task)
    return gym.wrappers.TransformObservation(env, lambda o: o + shift(), env.observation_space)


def test_a_declaration_is_believed(task):
    assert_exact(score(Busy(), task), 0.5)
    assert_exact(score(Busy().predict, task), 0.5)
    assert_exact(score(Busy(), shifted(task, lambda: 0)), 0.5)


@pytest.mark.parametrize("chance", [0.25, 1e-6])
def test_a_declaration_falls_to_a_repeated_query_in_any_scenario(chance):
    task, rng = guessing(chance=chance), np.random.default_rng(0)

    def agent(observation):
        return seen(task, observation)[1] * rng.random()

    agent.is_deterministic = True
    assert "different actions" in score(agent, task, episodes=100).note


@pytest.mark.parametrize("draw", [np.random.rand, np.random.default_rng(0).random, time.time])
def test_an_agents_declaration_does_not_cover_a_random_wrapper(draw, task):
    env = shifted(task, lambda: draw() < NEVER)
    for agent in (Busy(), baseline("naive", task)):
        assert "a wrapper" in score(agent, env, episodes=100).note


def test_no_search_splits_the_history_of_a_wrapper_or_a_recurrent_model(task):
    contrib = pytest.importorskip("sb3_contrib")
    from exactgym.baselines.learned.agent import LearnedAgent

    recurrent = LearnedAgent(
        contrib.RecurrentPPO("MlpLstmPolicy", make(task)).policy, None, 0, None
    )
    calls = []
    counting = shifted(task, lambda: calls.append(1) or 0)
    for agent, env in [(recurrent, task), (baseline("naive", task), counting)]:
        assert score(agent, env, episodes=100) == score(agent, env, episodes=100, method="sampled")


def test_a_baselines_declaration_does_not_pass_to_code_built_on_it(task):
    naive, rng = baseline("naive", task), np.random.default_rng(0)

    class Inherits(type(naive)):
        def predict(self, observation):
            return float(rng.random() < NEVER)

    class Forwards:
        predict = Inherits.predict

        def __getattr__(self, name):
            return getattr(naive, name)

    for agent in (Inherits(task), Forwards()):
        assert "draws random numbers" in score(agent, task, episodes=100).note


def test_annotations_are_never_evaluated(task):
    # From Python 3.14, an annotation is evaluated only when something asks for it.
    name = "OnlyForTypeCheckers" if sys.version_info >= (3, 14) else "'OnlyForTypeCheckers'"
    made = {}
    exec(f"def predict(self, o: {name}, deterministic=False): return deterministic / 2", made)
    assert_exact(score(type("Agent", (), {"predict": made["predict"]})(), task), 0.5)


def halves(torch, task, dtype=None):
    """A layer that always answers 0.5."""
    layer = torch.nn.Linear(task.observation_space.shape[0], 1, dtype=dtype)
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.constant_(layer.bias, 0.5)
    return layer


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64", "bfloat16"])
def test_a_torch_module_gets_tensors_of_its_own_type(dtype, batched, task, torch):
    assert_exact(score(halves(torch, task, getattr(torch, dtype)), task, batched=batched), 0.5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("form", ["method", "arrays", "scripted", "parametrised", "no_grad"])
def test_a_pure_torch_policy_of_any_form_is_exact(form, task, torch):
    layer = halves(torch, task)

    class TakesArrays(torch.nn.Sequential):
        def forward(self, observation):
            return super().forward(torch.from_numpy(observation).float())

    parametrise = torch.nn.utils.parametrize.register_parametrization
    agent = {
        "method": lambda: layer.forward,
        "arrays": lambda: TakesArrays(layer),
        "scripted": lambda: torch.jit.script(layer),
        "parametrised": lambda: parametrise(layer, "weight", torch.nn.Tanh()),
        "no_grad": lambda: torch.no_grad()(lambda o: layer(torch.tensor(o).float())),
    }[form]()
    assert_exact(score(agent, task), 0.5)


@pytest.mark.slow
def test_a_compiled_torch_module_is_exact_from_its_first_call(task, torch):
    agent = torch.compile(torch.nn.Sequential(halves(torch, task)), backend="eager")
    assert_exact(score(agent, task, batched=True), 0.5)


def test_a_torch_module_that_draws_or_counts_is_not_exact(task, torch):
    class Counts(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, observation):
            self.calls += 1
            return observation

    for first in (torch.nn.Dropout(), Counts()):
        assert not score(torch.nn.Sequential(first, halves(torch, task)), task, episodes=100).exact


def test_a_module_of_the_wrong_size_is_blamed_for_that(task, torch):
    with pytest.raises(AgentError, match="shapes cannot be multiplied"):
        score(torch.nn.Linear(77, 1), task)


def test_a_users_part_of_an_sb3_model_is_inspected(task, torch):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.torch_layers import FlattenExtractor

    class Plain(FlattenExtractor):
        def forward(self, observations):
            return self.flatten(observations)

    class Counts(FlattenExtractor):
        calls = 0

        def forward(self, observations):
            self.calls += 1
            return self.flatten(observations)

    class Explores(sb3.PPO):
        def predict(self, observation, **options):
            self.rng.random()
            return super().predict(observation, **options)

    def model(kind, extractor):
        made = kind("MlpPolicy", make(task), policy_kwargs={"features_extractor_class": extractor})
        made.rng = np.random.default_rng(0)
        return made

    assert (result := score(model(sb3.PPO, Plain), task)).exact, result.note
    assert not score(model(sb3.PPO, Counts), task, episodes=100).exact
    assert not score(model(Explores, Plain), task, episodes=100).exact


@pytest.mark.parametrize("form", ["jit", "declared", "vmap", "eager", "method"])
def test_a_pure_jax_policy_is_exact_from_its_first_call(form, task, jax):
    weights = {"w": jax.numpy.zeros(task.observation_space.shape), "key": jax.random.key(0)}

    def apply(observation):
        return jax.numpy.tanh(observation @ weights["w"]) + 0.5

    class Agent:
        def __init__(self):
            self.apply = jax.jit(apply)

        def predict(self, observation):
            return np.asarray(self.apply(observation))

    agent = {"vmap": jax.vmap(apply), "eager": apply, "method": Agent()}.get(form, jax.jit(apply))
    if form == "declared":
        agent.is_deterministic = True
    assert_exact(score(agent, task, batched=form != "method"), 0.5)


def test_a_jax_policy_that_splits_its_key_is_not_exact(task, jax):
    class Agent:
        key = jax.random.key(0)

        def __call__(self, observations):
            self.key, _ = jax.random.split(self.key)
            return np.zeros(len(observations))

    assert "draws random numbers" in score(Agent(), task, episodes=100, batched=True).note


def test_a_recurrent_torch_module_gets_its_state_back(torch):
    class Counting(torch.nn.Module):
        def forward(self, observation, state=None):
            state = torch.zeros(1) if state is None else state
            return state, state + 1

    task = guessing(stages=4, chance=1e-12)  # The target is 0, so the guess k loses k².
    assert score(Counting(), task, episodes=5).by_stage == pytest.approx([0, 1, 4, 9])
