"""The torch form against the compiled simulator, and its gradients against finite differences."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch

import exactgym
from exactgym import InputError, Problem, Stage, Start, TooLargeError, variables
from tests.envs.cases import wild
from tests.envs.differentiable.problems import every_task, target


def both(name, count, **arguments):
    name, own = target(name)
    compiled = gym.make_vec(f"exactgym/{name}", count, **own | arguments)
    return compiled, exactgym.make_torch_env(name, count, dtype="float64", **own | arguments)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs.dtype == object:
        assert_same(
            *zip(*(p for p in zip(ours, theirs, strict=True) if p[1] is not None), strict=True)
        )
    else:
        assert isinstance(ours, torch.Tensor)
        assert ours.numpy().dtype == theirs.dtype
        size = max(np.abs(theirs).max(), 1.0)
        np.testing.assert_allclose(ours.numpy(), theirs, rtol=0, atol=1e-9 * size)


def play_both(compiled, ours, steps, scale=1.0):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        actions = scale * wild(rng, compiled.action_space.shape)
        assert_same(ours.step(torch.tensor(actions)), compiled.step(actions))


@every_task
@pytest.mark.parametrize("action_mode", ["normalized", "physical"])
def test_a_seed_gives_the_compiled_simulators_episodes(name, action_mode):
    compiled, ours = both(name, 16, action_mode=action_mode)
    assert_same(ours.reset(seed=3), compiled.reset(seed=3))
    scale = np.minimum(np.abs(compiled.single_action_space.high), 1e4)
    play_both(compiled, ours, compiled.task.problem.n_stages + 3, scale)


def test_a_guard_moves_the_same_actions():
    compiled, ours = both("guarded", 2)
    assert compiled.task.bounds.guard is not None
    compiled.reset(seed=0), ours.reset(seed=0)
    moved = 0
    for stage in range(compiled.task.problem.n_stages):
        x = compiled._simulator.states
        actions = np.sign(x[:, [6, 8, 9]] - x[:, [7, 10, 11]] + 1e-9)
        free = compiled.task.unguarded().to_physical(stage, np.zeros(2, int), x, actions)
        assert_same(ours.step(torch.tensor(actions)), compiled.step(actions))
        moved += not np.allclose(free, compiled._simulator.last_actions()[1])
    assert moved


@pytest.mark.parametrize("name", ["InventoryLong-v0", "awkward"])
def test_infinite_physical_actions_go_to_the_ends_of_the_range(name):
    compiled, ours = both(name, 8, action_mode="physical")
    compiled.reset(seed=0), ours.reset(seed=0)
    play_both(compiled, ours, 3, np.inf)


@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("limit", [None, 2])
def test_episodes_that_are_out_of_step_end_and_begin_as_the_compiled_ones(autoreset_mode, limit):
    compiled, ours = both(
        "MultiVenueLOB-v0", 3, autoreset_mode=autoreset_mode, max_episode_steps=limit
    )
    expected = compiled.reset(seed=1, options={"stage": [0, 1, 3]})
    assert_same(ours.reset(seed=1, options={"stage": torch.tensor([0, 1, 3])}), expected)
    play_both(compiled, ours, 6)
    mask = np.array([False, True, False])
    expected = compiled.reset(options={"reset_mask": mask})
    assert_same(ours.reset(options={"reset_mask": torch.tensor(mask)}), expected)
    play_both(compiled, ours, 9)


def total_reward(envs, actions):
    envs.reset(seed=5)
    steps = [envs.step(each) for each in actions]
    return sum(rewards.sum() + observations.sum() for observations, rewards, *_ in steps)


@every_task
def test_gradients_agree_with_finite_differences(name):
    compiled, ours = both(name, 4)
    rng, shape = np.random.default_rng(1), (ours.task.problem.n_stages, *ours.action_space.shape)
    actions, way = rng.uniform(-0.9, 0.9, shape), rng.normal(size=shape)
    given = torch.tensor(actions, requires_grad=True)
    total_reward(ours, given).backward()
    ahead, behind = (total_reward(compiled, actions + h * way) for h in (1e-6, -1e-6))
    assert abs(ahead - behind) > 0
    assert (given.grad.numpy() * way).sum() == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev])
def test_torch_func_gives_the_gradients_of_backward(transform):
    _, ours = both("MultiVenueLOB-v0", 2)
    actions = torch.tensor(np.random.default_rng(2).uniform(-0.9, 0.9, (6, 2, 3)))
    found = transform(lambda given: total_reward(ours, given))(actions)
    total_reward(ours, actions.requires_grad_()).backward()
    assert found.abs().max() > 0
    torch.testing.assert_close(found, actions.grad)


def test_a_compiled_step_of_a_policy_is_not_compiled_again_at_later_stages():
    envs, graphs = exactgym.make_torch_env("LOB-v0", 2), []
    weights = torch.full((5, 1), 0.01, requires_grad=True)

    @torch.compile(backend=lambda graph, inputs: graphs.append(graph) or graph)
    def advance(observations):
        observations, rewards, *_ = envs.step((observations @ weights).tanh())
        return observations, rewards.mean()

    observations, counts = envs.reset(seed=0)[0], []
    for _ in range(8):
        observations, reward = advance(observations)
        counts.append(len(graphs))
    assert 0 < counts[1] == counts[-1]  # The first observation alone has no gradient.
    assert reward.requires_grad


@pytest.mark.parametrize(
    ("given", "kept"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_actions_change_their_device_only_as_float32_and_in_a_call_of_its_own(given, kept):
    """That is all that Apple's mps can do. "meta" takes the part of the other device."""
    simulator, moves = exactgym.make_torch_env("LOB-v0")._simulator, []
    simulator.device, simulator._precision = torch.device("meta"), kept

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            if function is torch.Tensor.to and result.device != arguments[0].device:
                moves.append((arguments[0].dtype, result.dtype))
            return result

    with Watch():
        actions = simulator.checked(torch.zeros(1, 1, dtype=given), (1, 1))
    assert (moves, actions.dtype) == ([(torch.float32, torch.float32)], kept)


def test_the_naive_action_has_the_slope_towards_larger_ones():
    compiled, ours = both("LOB-v0", 1)
    zero = np.zeros((11, 1, 1))
    given = torch.tensor(zero, requires_grad=True)
    total_reward(ours, given).backward()
    slope = (total_reward(compiled, zero + 1e-7) - total_reward(compiled, zero)) / 1e-7
    assert abs(slope) > 0.01
    assert given.grad.sum().item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
def test_each_episode_can_be_differentiated_after_the_last_ones_graph_is_freed(autoreset_mode):
    envs = exactgym.make_torch_env("MultiVenueLOB-v0", 2, autoreset_mode=autoreset_mode)
    action = torch.full((2, 3), 0.1, requires_grad=True)
    envs.reset(seed=0)
    for _ in range(3):
        action.grad = None
        steps = 4 + (autoreset_mode == "NextStep")
        sum(envs.step(action)[1].sum() for _ in range(steps)).backward()
        assert action.grad.abs().max() > 0


def test_gradients_stop_where_the_environment_was_detached():
    envs = exactgym.make_torch_env("LOB-v0", 2)
    first, second = (torch.full((2, 1), 0.1, requires_grad=True) for _ in range(2))
    envs.reset(seed=0)
    envs.step(first)
    envs.detach()
    envs.step(second)[1].sum().backward()
    assert first.grad is None
    assert second.grad.abs().min() > 0


def test_by_default_a_network_takes_the_observations_and_costs_keep_every_digit():
    envs = exactgym.make_torch_env("Electricity-v0", 4)
    network = torch.nn.Linear(*envs.single_observation_space.shape, 1)
    observations, rewards, *_, info = envs.step(network(envs.reset(seed=0)[0]))
    assert (observations.dtype, rewards.dtype) == (torch.float32, torch.float32)
    assert info["cost"].dtype == torch.float64
    assert observations.detach().numpy() in envs.observation_space


def test_every_tensor_is_made_on_the_device_that_was_named():
    """No other real device is at hand, so the default one is made unusable."""
    with torch.device("meta"):
        envs = exactgym.make_torch_env("Hydro-v0", 2, device="cpu", autoreset_mode="SameStep")
        envs.reset(seed=0, options={"stage": [11, 3]})
        *tensors, info = envs.step(np.zeros((2, 8)))
    tensors += [info["cost"], info["final_obs"], info["final_info"]["cost"]]
    assert {tensor.device.type for tensor in tensors} == {"cpu"}


def test_rendering_and_recording_see_the_episode():
    compiled, ours = both("LOB-v0", 2, render_mode="ansi")
    compiled, ours = map(exactgym.wrappers.RecordOptimum, (compiled, ours))
    compiled.reset(seed=0), ours.reset(seed=0)
    for action in (0.3, -0.2):
        expected = compiled.step(np.full((2, 1), action))[4]["advantage"]
        found = ours.step(torch.full((2, 1), action, dtype=torch.float64))[4]["advantage"]
        np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert ours.render() == compiled.render()


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_goes_on_as_the_original(twin_of):
    envs = exactgym.make_torch_env("LOB-v0", 2)
    action = torch.full((2, 1), 0.1, requires_grad=True)
    envs.reset(seed=0)
    envs.step(action)
    assert torch.equal(twin_of(envs).step(action)[0], envs.step(action)[0])


@pytest.mark.parametrize(
    ("actions", "message"),
    [(torch.zeros(2), r"shape \(2, 1\)"), (torch.tensor([[0], [torch.nan]]), "is NaN")],
)
def test_a_bad_action_is_refused_and_takes_no_step(actions, message):
    envs = exactgym.make_torch_env("LOB-v0", 2)
    envs.reset(seed=0)
    with pytest.raises(InputError, match=message):
        envs.step(actions)
    assert envs.get_attr("stage") == (0, 0)


def test_a_device_that_does_not_exist_is_named():
    with pytest.raises(InputError, match="cannot use the device 'abacus'"):
        exactgym.make_torch_env("LOB-v0", device="abacus")


def test_a_state_that_outgrows_float32_is_an_error():
    x, u = variables("x", "u")
    stage = Stage(cost=u * u + x * x, next_state=[x + u])
    problem = Problem.from_stages([stage] * 2, states=[x], actions=[u], start=Start([1]))
    envs = exactgym.make_torch_env("LQ-v1", 1, problem=problem, action_mode="physical")
    envs.reset(seed=0)
    with pytest.raises(TooLargeError, match="grew past"):
        envs.step(torch.full((1, 1), 1e60, dtype=torch.float64))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_gymnasiums_statistics_count_whole_episodes_and_keep_the_gradients(mode):
    envs = exactgym.make_torch_env("MultiVenueLOB-v0", n_envs=3, autoreset_mode=mode)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    actions = torch.zeros(3, 3, requires_grad=True)
    for _ in range(2):
        steps = [envs.step(actions) for _ in range(4)]
        returns, episode = sum(step[1] for step in steps), steps[-1][4]["episode"]
        np.testing.assert_allclose(episode["r"], returns.detach(), rtol=1e-6)
        assert (episode["l"].tolist(), type(returns)) == ([4] * 3, torch.Tensor)
        assert torch.autograd.grad(returns.sum(), actions)[0].any()
        if mode == "NextStep":
            envs.step(actions)
    assert envs.episode_count == 6
    with pytest.raises(RuntimeError, match="requires grad"):
        np.ones(3) * steps[0][1]
    assert type(copy.deepcopy(steps[0][2])) is torch.Tensor
