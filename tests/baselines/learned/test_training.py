import statistics
import subprocess
import sys

import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback

import exactgym
from exactgym import InputError, Outcome, Problem, Stage, Start, score, variables
from exactgym.baselines import learned
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS, OWN_IDS


class OnStep(BaseCallback):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def _on_step(self):
        self.call(self)
        return True


def weights(agent):
    return torch.cat([part.flatten() for part in agent.policy.state_dict().values()])


def pay_now_or_later():
    """Minimise u² + (x − u)² over two stages: u = x / 2, at a cost of x² / 2 from the start."""
    x, u = variables("x", "u")
    first = Stage(cost=u**2, subject_to=[u >= 0, u <= 16], outcomes=[Outcome(1.0, [x - u])])
    last = Stage(cost=x**2, subject_to=[u == 0])
    return Problem.from_stages([first, last], states=[x], actions=[u], start=Start([10.0]))


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 60_000), ("sac", 20_000), ("td3", 20_000)])
def test_each_algorithm_finds_a_known_optimum_and_its_cost(algo, steps):
    task = task_of(pay_now_or_later())
    agent = learned.train(task, algo, steps=steps)
    modes, x = np.array([0]), np.array([[10.0]])
    observations = task.observe(0, modes, x)
    action = task.to_physical(0, modes, x, agent.predict(observations)[0])
    assert action.item() == pytest.approx(5, abs=0.5)  # The naive action is 8.
    assert agent.critic(observations).item() == pytest.approx(50, rel=0.15)


def test_a_seed_fixes_the_weights(trained):
    again, other = (learned.train("Inventory-v0", steps=4_000, seed=seed) for seed in (1, 2))
    assert torch.equal(weights(again), weights(trained("Inventory-v0")))
    assert not torch.equal(weights(other), weights(again))


def test_neighbouring_seeds_share_no_scenario_with_each_other_or_with_a_users_seeds():
    def starts(seed):
        seen = []

        class Starts(OnStep):
            def _on_training_start(self):
                seen.extend(self.training_env.get_original_obs()[::2])  # one of each pair

        learned.train("RandomLQ-v0", steps=1, seed=seed, callback=Starts(id))
        return seen

    users = exactgym.make_sb3_vec_env("RandomLQ-v0", 100, seed=0).reset()
    everything = np.vstack([starts(0), starts(1), users])
    assert len(np.unique(everything, axis=0)) == len(everything)


def test_a_run_of_one_rollout_learns_something():
    first = []
    callback = OnStep(lambda c: first.append(c.model.policy.action_net.weight.clone()))
    agent = learned.train("Inventory-v0", steps=1, callback=callback)
    assert not torch.equal(agent.policy.action_net.weight, first[0])


@pytest.mark.slow
def test_training_never_loads_a_solver_or_the_scoring():
    program = """if True:
        import sys
        from exactgym.baselines import learned
        from exactgym.envs.registry import LQ_IDS, OWN_IDS

        for name in set(LQ_IDS) - set(OWN_IDS):
            learned.train(name, "td3", steps=1)
        for algo in learned.settings.FOR_CONTINUOUS:
            learned.train("LOB-v0", algo, steps=4000)
        print(*sys.modules)
    """
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    loaded = set(run.stdout.split())
    assert "exactgym.baselines.learned.training_run" in loaded
    assert not loaded & {"exactgym.oracle.lq.solve", "exactgym.scoring"}


def test_ctrl_c_keeps_an_agent_that_can_be_saved(tmp_path):
    def interrupt(callback):
        if callback.n_calls == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        learned.train("Inventory-v0", steps=10**15, callback=OnStep(interrupt))
    caught.value.agent.save(tmp_path / "model.zip")
    assert (
        learned.load(tmp_path / "model.zip", "Inventory-v0").steps == caught.value.agent.steps > 0
    )


def test_torchs_own_settings_are_left_as_they_were():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        learned.train("Inventory-v0", steps=1)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)


@pytest.mark.parametrize(
    "arguments",
    [{"steps": 0}, {"steps": 1.5}, {"seed": -1}, {"seed": 2**32}, {"algo": None}, {"callback": id}],
    ids=str,
)
def test_a_bad_argument_is_refused_by_name(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        learned.train("LOB-v0", **arguments)


def test_physical_actions_are_refused():
    with pytest.raises(InputError, match="action_mode"):
        learned.train(task_of("LOB-v0", action_mode="physical"))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*LQ_IDS} - {*OWN_IDS}))
def test_ppo_beats_naive(name):
    naive = score(exactgym.baseline("naive", name), name, episodes=1_000)
    assert score(learned.train(name), name, episodes=1_000).interval[1] < naive.interval[0]


@pytest.mark.slow
def test_ppo_is_within_a_fifth_of_a_percent_on_the_order_book():
    gaps = [score(learned.train("LOB-v0", seed=seed), "LOB-v0").gap for seed in range(5)]
    assert statistics.median(gaps) <= 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("Electricity-v0", 0.1), ("LOBHighFrequency-v0", 0.01)])
def test_ppo_gets_close_beside_a_cliff_and_over_a_long_horizon(name, most):
    agents = (learned.train(name, seed=seed) for seed in range(3))
    assert statistics.median(score(agent, name, episodes=500).gap for agent in agents) <= most


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["sac", "td3"])
@pytest.mark.parametrize(
    "name", ["LOBHighFrequency-v0", "ElectricityHourly-v0", "InventoryLong-v0"]
)
def test_sac_and_td3_beat_naive_over_long_horizons(name, algo):
    naive = score(exactgym.baseline("naive", name), name, episodes=1_000)
    assert score(learned.train(name, algo), name, episodes=1_000).interval[1] < naive.interval[0]
