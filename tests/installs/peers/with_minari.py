import gymnasium as gym
import minari
import numpy as np

env = gym.make("exactgym:exactgym/LOB-v0", max_episode_steps=11)
collector = minari.DataCollector(env, record_infos=True)
for options in (None, {"minari_autoseed": False}):
    collector.reset(options=options)
    for _ in range(11):
        collector.step(collector.action_space.sample())
dataset = collector.create_dataset("collected-v0")

assert dataset.total_episodes == 2
for episode in dataset:
    costs = -episode.rewards * env.unwrapped.task.cost_scale
    np.testing.assert_allclose(episode.infos["cost"], [0, *costs])
assert dataset.recover_environment().spec.max_episode_steps == 11
print("passed")
