"""A policy trained by the gradient of its cost through the simulator.

Chance does not depend on the actions, so for a fixed scenario an episode's cost is a function of
the policy's weights, and is differentiable almost everywhere. The learner knows the model, and
never sees the oracle. Alvo, Russo and Kanoria (2023) call this hindsight differentiable policy
optimisation.

It starts as the naive rule, since a random policy can cost thousands of times the optimum. Its
weights change with the time left, since the last decisions differ most from the rest. Outputs
beyond ±1 are penalised a little, or they would never come back.
"""
