"""Every name, parameter, default and flag of each release is still there. More may be added."""

import ast
import importlib
import pkgutil

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from tests.release import finite, interface, readings
from tests.release.interface import losses
from tests.release.readings import FIRST, cases, each_release, record


@pytest.fixture
def recorded(release):
    return record(release, "interface")


@each_release()
def test_every_public_name_is_still_exported(recorded):
    assert losses(recorded["all"], exactgym.__all__) == []


@cases("interface", "names")
def test_a_public_name_keeps_its_parameters_members_and_bases(recorded, name):
    if name == "RegretCallback":
        pytest.importorskip("stable_baselines3")
    assert losses(recorded["names"][name], interface.of_name(name)) == []


@each_release()
def test_returned_objects_keep_their_members(recorded):
    assert losses(recorded["returned"], interface.of_returned() | interface.of_finite()) == []


@each_release(since="v0_2_0")
def test_the_environments_for_other_libraries_keep_their_members(recorded):
    for library in ("stable_baselines3", "jax"):
        pytest.importorskip(library)
    assert losses(recorded["adapters"], interface.of_adapters()) == []


def test_a_regret_callback_begins_with_an_empty_curve():
    pytest.importorskip("stable_baselines3")
    assert exactgym.RegretCallback("LOB-v0").curve == []


def test_solve_takes_the_options_that_its_signature_does_not_list():
    path = FIRST / "problem.toml"
    assert exactgym.solve(path, method="tree", cache=False).method == "tree"
    for limit in ("max_regions", "max_memory"):
        with pytest.raises(exactgym.TooLargeError):
            exactgym.solve(path, method="partition", **{limit: 1})


@cases("interface", "baselines")
def test_a_baseline_keeps_its_options_and_members(recorded, name):
    assert losses(recorded["baselines"][name], interface.of_baseline(name)) == []


@cases("interface", "ids")
def test_an_id_keeps_its_arguments_and_their_defaults(recorded, name):
    assert losses(recorded["ids"][name], interface.of_id(name)) == []


@cases("interface", "ids")
def test_spelling_out_the_released_defaults_of_an_id_changes_nothing(recorded, name):
    own = interface.required_by(name)
    defaults = {key: ast.literal_eval(text) for key, text in recorded["ids"][name].items()}
    found = []
    for arguments in ({}, defaults | {"action_mode": "normalized", "render_mode": None}):
        env = gym.make(f"exactgym/{name}", **own, **arguments)
        space = env.action_space
        action = np.full(space.shape, 0.5) if space.shape else finite.actions_at(1, space)
        steps = [env.reset(seed=0), env.step(action)]
        found.append(readings.plain(steps))
    assert found[0] == found[1]


@cases("interface", "commands")
def test_a_command_keeps_its_arguments_flags_and_defaults(recorded, name):
    assert losses(recorded["commands"][name], interface.of_command(name)) == []


@each_release()
def test_reproduce_still_offers_every_study(recorded):
    assert losses(recorded["studies"], interface.studies()) == []


@pytest.mark.parametrize(
    "path",
    [
        "exactgym.oracle.expressions:variables",
        "exactgym.oracle.problem:Problem",
        "exactgym.oracle.problem.expressions:variables",
        "exactgym.oracle.problem.stages:Outcome",
        "exactgym.oracle.problem.stages:Stage",
        "exactgym.oracle.problem.start:Start",
        "exactgym.oracle.stages:Outcome",
        "exactgym.oracle.stages:Stage",
        "exactgym.oracle.start:Start",
    ],
)
def test_an_import_in_the_manual_gives_the_public_object(path):
    assert pkgutil.resolve_name(path) is getattr(exactgym, path.partition(":")[2])


@pytest.mark.parametrize("module", ["exactgym.envs.model", "exactgym.envs.models.base"])
def test_a_model_written_as_in_the_manual_builds_and_checks_its_arguments(module):
    base = importlib.import_module(module)

    class Heating(base.Model):
        hours: base.Count = 6
        power: base.Positive = 3.0

        def build(self):
            warmth, heat = exactgym.variables("warmth", "heat")
            hour = exactgym.Stage(cost=heat, subject_to=[heat >= 0, heat <= self.power])
            stages = [hour] * self.hours
            return exactgym.Problem.from_stages(stages, states=[warmth], actions=[heat])

    assert Heating(hours=8).build().n_stages == 8
    for name in ("hours", "power"):
        with pytest.raises(ValueError, match=name):
            Heating(**{name: 0})


def test_the_entry_points_name_the_classes_that_gymnasium_makes():
    single, vector = gym.make("exactgym/LOB-v0").unwrapped, gym.make_vec("exactgym/LOB-v0", 2)
    assert pkgutil.resolve_name("exactgym.envs.single:ExactEnv") is type(single)
    assert pkgutil.resolve_name("exactgym.envs.vector:ExactVectorEnv") is type(vector)


def test_the_settings_files_of_td3_still_find_their_callback():
    sb3 = pytest.importorskip("stable_baselines3")
    start = pkgutil.resolve_name("exactgym.baselines.learned.exploration:NaiveStart")
    made = start(wait=0.1, actor_rate=0.3, action_weight=3)
    assert isinstance(made, sb3.common.callbacks.BaseCallback)


def test_the_callback_that_the_settings_files_name_sets_the_noise():
    sb3 = pytest.importorskip("stable_baselines3")
    decay = pkgutil.resolve_name("exactgym.baselines.learned.exploration:NoiseDecay")
    envs = exactgym.make_sb3_vec_env("Inventory-v0", 2, seed=0)
    model = sb3.PPO("MlpPolicy", envs, n_steps=3, batch_size=6, n_epochs=1, device="cpu")
    model.set_logger(sb3.common.logger.Logger(None, []))
    model.learn(12, decay(first=0.4, last=0.1))  # The second rollout begins half way.
    assert model.policy.log_std.exp().item() == pytest.approx(0.2)


def released(a, b=1, *, c=2, d=3): ...


@pytest.mark.parametrize(
    ("later", "kept"),
    [
        pytest.param(lambda a, b=1, new=0, *, c=2, d=3: 0, True, id="added last"),
        pytest.param(lambda a, b=1, *, c=2, new=0, d=3: 0, True, id="added keyword"),
        pytest.param(lambda a, new=0, b=1, *, c=2, d=3: 0, False, id="inserted"),
        pytest.param(lambda a, b=1, *, c=2, d=3, new: 0, False, id="added and required"),
        pytest.param(lambda a, b=1, *, c=2: 0, False, id="removed"),
        pytest.param(lambda z, b=1, *, c=2, d=3: 0, False, id="renamed"),
        pytest.param(lambda a, b=1, *, d=3, c=2: 0, False, id="reordered"),
        pytest.param(lambda a, b=5, *, c=2, d=3: 0, False, id="other default"),
        pytest.param(lambda a, *, b=1, c=2, d=3: 0, False, id="other kind"),
    ],
)
def test_only_optional_additions_to_a_signature_pass_the_comparison(later, kept):
    before, now = ({"parameters": interface.parameters(each)} for each in (released, later))
    assert (losses(before, now) == []) == kept
