"""A finite problem: admit customers to a queue, and choose how many servers to pay for.

Try `exactgym score examples/queueing.py:admission --agent naive --set arrivals=0.8`.
"""

import numpy as np

import exactgym


def admission(room=20, arrivals=0.6, fare=12.0):
    def step(state, action, noise):
        (waiting, working), (admit, servers), (arrived, served) = state, action, noise
        joined = admit * arrived
        costs = {
            "waiting": 0.5 * waiting,
            "wages": 2 * servers + 3 * np.maximum(servers - working, 0),
            "fares": -fare * joined,
        }
        return [np.maximum(waiting + joined - served, 0), servers], costs

    def service(state, action):
        return [1 - 0.3 * action[1], 0.3 * action[1]]

    return exactgym.FiniteProblem.from_step(
        step,
        states={"waiting": range(room + 1), "working": range(4)},
        actions={"admit": range(2), "servers": range(4)},
        noise={"arrived": ((0, 1), (1 - arrivals, arrivals)), "served": ((0, 1), service)},
        allowed=lambda state, action: (state[0] < room) | (action[0] == 0),
        start=[0, 0],
    )


if __name__ == "__main__":
    print(exactgym.score(exactgym.baseline("naive", admission()), admission()))
