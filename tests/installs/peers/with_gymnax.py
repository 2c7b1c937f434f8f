"""gymnax's own wrappers and rollouts around the JAX form."""

import jax
import numpy as np
from flax import serialization
from gymnax.experimental import RolloutWrapper
from gymnax.wrappers import (
    FlattenObservationWrapper,
    GymnaxToDmEnvWrapper,
    GymnaxToGymWrapper,
    GymnaxToVectorGymWrapper,
    LegacyStepAPIWrapper,
    LogWrapper,
)

import exactgym

ID = "MultiVenueLOB-v0"
env, params = exactgym.make_jax_env(ID)
keys = jax.random.split(jax.random.key(0), (5, 4096))
naive = exactgym.score(exactgym.baseline("naive", ID), ID).cost / -env.task.cost_scale


def is_naive(returns):
    return abs(returns.mean() - naive) < 4 * returns.std() / 64 < 0.02


logged = LegacyStepAPIWrapper(LogWrapper(FlattenObservationWrapper(env)))
assert logged.observation_space(params).shape == (8,)
_, states = jax.vmap(logged.reset, (0, None))(keys[0], params)
for own in keys[1:]:
    step = jax.vmap(logged.step, (0, 0, 0, None))
    _, states, _, done, info = step(own, states, np.zeros((4096, 3)), params)
assert done.all()
assert (info["returned_episode_lengths"] == 4).all()
assert is_naive(info["returned_episode_returns"])

rollouts = RolloutWrapper(lambda weights, seen, key: 0 * seen[:3], env=env, env_params=params)
assert is_naive(rollouts.batch_rollout(keys[0], None)[-1])

restored = serialization.from_bytes(
    jax.tree.map(np.zeros_like, states), serialization.to_bytes(states)
)
assert jax.tree.all(jax.tree.map(np.array_equal, restored, states))
assert (
    serialization.from_bytes(params.replace(max_steps_in_episode=1), serialization.to_bytes(params))
    == params
)

single = GymnaxToGymWrapper(env, params)
assert np.asarray(single.reset(seed=0)[0]) in single.observation_space
assert [bool(single.step(single.action_space.sample())[2]) for _ in range(4)] == [0, 0, 0, 1]

vector = GymnaxToVectorGymWrapper(env, 4096, params)
assert np.asarray(vector.reset(seed=0)[0]) in vector.observation_space
assert is_naive(sum(vector.step(np.zeros(vector.action_space.shape))[1] for _ in range(4)))

stepped = GymnaxToDmEnvWrapper(env)
timestep = stepped.step(keys[1, 0], stepped.reset(keys[0, 0], params), np.zeros(3), params)
assert timestep.state.time == 1

walk = exactgym.FiniteProblem.from_arrays(np.eye(2)[[[0, 1], [0, 1]]], [[1, 1], [2, 2]])
finite, params = exactgym.make_jax_env(walk, episode_length=2)
single = GymnaxToGymWrapper(finite, params)
assert single.action_space.n == 2
assert np.asarray(single.reset(seed=0)[0]) in single.observation_space
ends = [[bool(flag) for flag in single.step(1)[2:4]] for _ in range(2)]
assert ends == [[False, False], [False, True]]
print("passed")
