"""Reading an SB3 critic as a physical cost-to-go, or saying why it is none."""

from typing import Any

import numpy as np
import torch

from exactgym._support.arrays import Floats

UNKNOWN_SCALE = "the scale of the rewards that it was trained on is not known"


def obstacle_to_reading(policy: Any, gamma: float | None) -> str:
    """Why the critic, in whatever unit, is not the discounted sum of the rewards to come, or ""."""
    if not any(hasattr(policy, name) for name in ("predict_values", "q_net", "critic")):
        without = ("sb3_contrib.ars", "exactgym.baselines.learned.pathwise")
        has_none = type(policy).__module__.startswith(without)
        return "the model has none" if has_none else "it is of a kind that is not read"
    if hasattr(policy, "lstm_actor"):
        return "it values a history, and not one observation"
    if gamma is None:
        return "a bare policy does not say how its rewards were discounted or scaled"
    if hasattr(getattr(policy, "actor", None), "action_log_prob"):
        return "it adds a bonus for entropy to the rewards"
    return ""


def expected_rewards(policy: Any, observations: Any) -> Floats:
    """A critic of actions is asked about the policy's own action, and its networks are averaged."""
    policy.set_training_mode(False)
    inputs, _ = policy.obs_to_tensor(observations)
    with torch.no_grad():
        if hasattr(policy, "predict_values"):
            values = policy.predict_values(inputs)
        elif hasattr(policy, "q_net"):
            values = policy.q_net(inputs).amax(dim=1, keepdim=True)
        else:
            actions = policy(inputs, deterministic=True)
            values = torch.cat([q.flatten(1) for q in policy.critic(inputs, actions)], dim=1)
    return np.asarray(values.mean(dim=1).cpu().numpy(), dtype=np.float64)
