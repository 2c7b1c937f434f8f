"""The oracle inside a training loop.

queries     `optimum(env)`: the oracle in an agent's own observations, actions and rewards
labels      what it says about decisions that were made, for datasets and for
recording   `RecordOptimum`, which puts that into `info`
"""
