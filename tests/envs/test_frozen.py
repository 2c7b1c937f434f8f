"""An id's behaviour never changes. If a test here fails, register a new version of the id.

`python -m tests.envs.test_frozen` adds the ids that `frozen.json` lacks, and changes no others.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from exactgym.envs.registry import FINITE_IDS, IDS
from tests.envs.cases import every_id, make

PINNED = Path(__file__).with_name("frozen.json")


def behaviour(name):
    """The spaces, and sums over two episodes in which every step has a weight of its own."""
    if name in FINITE_IDS:
        return finite_behaviour(make(name))
    env, physical = make(name), make(name, action_mode="physical").action_space
    stages, actions = env.unwrapped.task.problem.n_stages, env.action_space.shape[0]
    record = {
        "observation_space": [*env.observation_space.low, *env.observation_space.high],
        "physical_actions": [*physical.low, *physical.high],
    }
    for label, seed in (("first_episode", 0), ("second_episode", None)):
        total = np.append(env.reset(seed=seed)[0], [0, 0])
        for stage in range(stages):
            action = 0.4 * np.sin(1 + stage * actions + np.arange(actions))
            observation, reward, _, _, info = env.step(action)
            total += np.append(observation, [reward, info["cost"]]) * (2 + np.cos(stage))
        record[label] = total.tolist()
    return record


def finite_behaviour(env):
    task, count = env.unwrapped.task, int(env.action_space.n)
    record = {"sizes": [count, task.tables.states.count, task.episode_length]}
    for label, seed in (("first_episode", 0), ("second_episode", None)):
        total = np.append(env.reset(seed=seed)[0], [0, 0])
        for stage in range(task.episode_length):
            observation, reward, _, _, info = env.step(int(count * (0.5 + 0.499 * np.sin(stage))))
            total += np.append(observation, [reward, info["cost"]]) * (2 + np.cos(stage))
        record[label] = total.tolist()
    return record


@every_id
def test_an_id_behaves_as_it_did_when_it_was_registered(name):
    pinned = json.loads(PINNED.read_text())[name]
    for key, numbers in behaviour(name).items():
        np.testing.assert_allclose(numbers, pinned[key], rtol=1e-10, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("name", ["Electricity-v0", "ElectricityHourly-v0", "InventoryLong-v0"])
def test_physical_actions_keep_the_observation_space_that_stored_models_expect(name):
    space = make(name, action_mode="physical").observation_space
    pinned = json.loads(PINNED.read_text())[name]["observation_space"]
    np.testing.assert_allclose([*space.low, *space.high], pinned, rtol=1e-10, atol=1e-12)


if __name__ == "__main__":
    known = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    lines = [f'"{name}": {json.dumps(known.get(name) or behaviour(name))}' for name in IDS]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
