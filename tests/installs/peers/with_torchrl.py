import gymnasium as gym
import numpy as np
import torch
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

ID = "exactgym:exactgym/Inventory-v0"


def naive_rewards(seed):
    env = gym.make(ID)
    env.reset(seed=seed)
    return [env.step(np.zeros(1))[1] for _ in range(3)]


def rollout(env, steps, **options):
    def naive(data):
        return data.set("action", env.action_spec.zero())

    return env.rollout(steps, naive, trust_policy=True, **options)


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
    print("passed")


if __name__ == "__main__":
    main()
