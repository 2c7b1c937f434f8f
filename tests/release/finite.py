"""The finite kind: what a release stores of it, and how that is read. As in `readings.py`, add a
new reading and change none."""

import functools
import itertools

import gymnasium as gym
import numpy as np

import exactgym
from tests.release.readings import SCORE, answer, of_actions, of_result, plain

CRITERIA = {
    "average": {},
    "ending": {"discount": 0.9, "ended": lambda state: state[0] == 4},
    "horizon": {"horizon": 4, "discount": 0.9, "final_cost": lambda state: state[0] ** 2},
    "hidden": {"discount": 0.9, "hidden": ["busy"]},
}
OWN = f"{__file__}:shop"
STEPS = 12


def shop(criterion="horizon"):
    def step(state, action, noise, stage=0):
        (stock, due, busy), (order,), (demand, switch) = state, action, noise
        left = stock - demand
        costs = {"stock": np.maximum(left, -4 * left), "order": order * (0.3 + stage / 7)}
        return [np.clip(left + due, -1, 4), order, busy ^ switch], costs

    def demand(state, action):
        return [0.6 - 0.4 * state[2], 0.3, 0.1 + 0.4 * state[2]]

    return exactgym.FiniteProblem.from_step(
        step,
        states={"stock": range(-1, 5), "due": range(3), "busy": range(2)},
        actions={"order": range(3)},
        noise={"demand": (range(3), demand), "switch": ((0, 1), (0.9, 0.1))},
        start=lambda state: (state[0] == 0) * (state[1] == 0) * (1 + 2 * state[2]) / 4,
        allowed=lambda state, action: state[0] + action[0] <= 4,
        **CRITERIA[criterion],
    )


def make(criterion="horizon", **arguments):
    return gym.make("exactgym/Finite-v0", problem=shop(criterion), **arguments)


def make_vec(criterion="horizon", **arguments):
    return gym.make_vec("exactgym/Finite-v0", 2, problem=shop(criterion), **arguments)


def extent(space):
    """The least values of a space of whole numbers, and how many there are."""
    if isinstance(space, gym.spaces.Box):
        return space.low, space.high - space.low + 1
    return space.start, space.nvec if space.shape else space.n


def actions_at(step, space):
    """Some are forbidden."""
    lows, sizes = extent(space)
    return lows + (step + np.arange(np.size(sizes))).reshape(space.shape) % sizes


def begun(env):
    env.reset(seed=5)
    env.step(actions_at(1, env.action_space))
    return env


def of_problem(problem):
    names = "state_names", "action_names", "hidden", "horizon", "discount", "fingerprint"
    transitions, costs = problem.to_arrays()
    means = transitions @ np.arange(transitions.shape[1])
    return plain({name: getattr(problem, name) for name in names} | {"arrays": [means, costs]})


def of_solution(solution):
    """Every query at every state, in the first stage and the last."""
    problem = solution.problem
    states, queries = list(itertools.product(*problem.states.values())), []
    belief = {"belief": [0.3, 0.7]} if problem.hidden else {}
    q_value = functools.partial(solution.q_value, action=[1])
    for stage in 0, (problem.horizon or 1) - 1:
        asked = solution.value, solution.action, q_value
        queries.append([query(states, stage=stage, **belief) for query in asked])
    names = "method", "exact", "bounds", "error_bound", "upper_is_proven"
    found = {name: getattr(solution, name) for name in names}
    return plain(found | {"queries": queries, "problem": of_problem(problem)})


def of_env(env):
    """The episode in progress and the next ones, which get no new seed."""
    found = []
    for step in range(STEPS):
        found.append(env.step(actions_at(step, env.action_space)))
        if any(found[-1][2:4]):
            found.append(env.reset())
    return plain(found)


def of_vector_env(envs):
    return [plain(envs.step(actions_at(step, envs.action_space))) for step in range(STEPS)]


def of_sb3_env(envs):
    steps = []
    for step in range(STEPS):
        *arrays, infos = envs.step(np.full(envs.num_envs, actions_at(step, envs.action_space)))
        steps.append(plain([*arrays, [it["episode"]["r"] for it in infos if "episode" in it]]))
    return steps


def of_jax_env(pickled):
    import jax

    env, params, state = pickled
    observation, _, reward, *_ = env.step(jax.random.key(1), state, 1, params)
    return plain([observation, reward, params.max_steps_in_episode])


def of_optimum(pickled):
    best, observations = pickled
    q_values = best.q_value(observations, np.zeros(len(observations), dtype=int))
    return plain([best.action(observations), best.value(observations), q_values, best.exact])


def of_episodes(name, **arguments):
    """The spaces, and the first steps of seeded episodes."""
    arguments |= {"problem": OWN} if name == "Finite-v0" else {}
    env = gym.make(f"exactgym/{name}", **arguments)
    many = gym.make_vec(f"exactgym/{name}", 2, **arguments)
    seen = env.observation_space
    found = {"spaces": [str(seen.dtype), seen.low, seen.high, *extent(env.action_space)]}
    found |= {"single": of_env(begun(env)), "vector": of_vector_env(begun(many))}
    return plain(found | {"length": env.unwrapped.task.episode_length})


def of_dataset(dataset):
    """Its first episode, and what its recovered environment makes of the same actions."""
    episode, env = dataset[0], dataset.recover_environment()
    (stored,) = dataset.storage.get_episode_metadata([0])
    env.reset(seed=stored["seed"])
    rewards = [env.step(action)[1] for action in episode.actions]
    return plain([episode.observations, episode.actions, episode.rewards, episode.infos, rewards])


PICKLES = {
    "actions": of_actions,
    "jax": of_jax_env,
    "optimum": of_optimum,
    "problem": of_problem,
    "result": of_result,
    "sb3": of_sb3_env,
    "single": of_env,
    "solution": of_solution,
    "torch": of_vector_env,
    "vector": of_vector_env,
}


def of_pickle(name, thing):
    return PICKLES[name.partition("-")[0]](thing)


def solutions():
    return {name: exactgym.solve(shop(name), cache=False) for name in CRITERIA}


def things():
    """All that is pickled. The first word of a name chooses its reading."""
    import jax

    env = make(observe="state")
    observations = np.array([[0, 0, 0, 0], [1, -1, 2, 1], [3, 3, 1, 0]])
    sb3_env = exactgym.make_sb3_vec_env(shop(), 2, seed=5)
    sb3_env.reset()
    sb3_env.step(np.array([1, 2]))
    jax_env, params = exactgym.make_jax_env(shop())
    family = {"task": "LostSales-v0", "instances": [{"penalty": 8}, {}], "episode_length": 5}
    return {f"solution-{name}": solution for name, solution in solutions().items()} | {
        "problem-step": shop(),
        "problem-arrays": exactgym.FiniteProblem.from_arrays(*shop("average").to_arrays()),
        "problem-gym": exactgym.FiniteProblem.from_gym(gym.make("FrozenLake-v1")),
        "single-scaled": begun(make()),
        "single-index": begun(make("ending", observe="index", action_mode="physical")),
        "single-hidden": begun(make("hidden", observe="state", episode_length=5)),
        "single-id": begun(gym.make("exactgym/LostSales-v0", lead_time=2)),
        "single-family": begun(gym.make("exactgym/Family-v0", **family)),
        "vector-ending": begun(make_vec("ending", episode_length=5)),
        "vector-recorded": begun(exactgym.wrappers.RecordOptimum(make_vec())),
        "sb3-env": sb3_env,
        "torch-env": begun(exactgym.make_torch_env(shop(), 2, dtype="float64")),
        "jax-env": (jax_env, params, jax_env.reset(jax.random.key(0), params)[1]),
        "optimum-plain": (exactgym.optimum(env), observations),
        "actions-oracle": (exactgym.baseline("oracle", env), observations),
        "actions-naive": (exactgym.baseline("naive", env), observations),
        "actions-mpc": (exactgym.baseline("mpc", env), observations),
        "result-exact": exactgym.score(exactgym.baseline("naive", env), env),
    }


def of_model(path):
    score = answer("score LostSales-v0 --json --agent", path)
    return {key: score[key] for key in SCORE}
