import subprocess
import sys

import gymnasium as gym
import numpy as np
import torch
from torchrl.data.datasets import MinariExperienceReplay
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

import exactgym

ID = "exactgym:exactgym/Inventory-v0"


def naive_rewards(seed):
    env = gym.make(ID)
    env.reset(seed=seed)
    return [env.step(np.zeros(1))[1] for _ in range(3)]


def rollout(env, steps, **options):
    return env.rollout(steps, lambda data: data.set("action", env.action_spec.zero()), **options)


def main():
    env = GymEnv(ID)
    check_env_specs(env)
    env.set_seed(5)
    played = rollout(env, 10, tensordict=env.reset(seed=5), auto_reset=False)["next"]
    np.testing.assert_allclose(played["reward"].ravel(), naive_rewards(5), rtol=1e-6)
    assert played["terminated"].ravel().tolist() == [False, False, True]
    assert not played["truncated"].any()

    assert len(rollout(GymEnv("exactgym/LOB-v0", periods=5, frame_skip=2), 10)) == 3
    assert rollout(GymEnv(ID, from_pixels=True), 1)["pixels"].shape == (1, 480, 896, 3)

    native = gym.make_vec(ID, 2, autoreset_mode="Disabled")
    envs = GymWrapper(native).auto_register_info_dict()
    played = rollout(envs, 6, break_when_any_done=False)["next"]
    assert played["done"].sum() == 4
    costs = played["reward"][..., 0].double() * -native.task.cost_scale
    torch.testing.assert_close(played["cost"], costs, rtol=1e-6, atol=1e-9)

    envs = GymEnv(ID, num_envs=2)
    assert rollout(envs, 10).shape == (2, 3)
    envs.close()

    command = "exactgym dataset Inventory-v0 --episodes 4 --name stock-v0"
    subprocess.run([sys.executable, "-m", *command.split()], check=True)
    replay = MinariExperienceReplay("stock-v0", 6, root="replay", load_from_local_minari=True)
    assert len(replay) == 12
    steps, oracle = replay[:], exactgym.baseline("oracle", ID)
    best = oracle.predict(steps["observation"].numpy())[0]
    np.testing.assert_allclose(steps["action"], best, atol=1e-5)
    print("passed")


if __name__ == "__main__":
    main()
