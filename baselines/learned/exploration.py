"""PPO's exploration on a schedule. The settings name this module and its class for RL Zoo."""

import math
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback


class NoiseDecay(BaseCallback):
    """Lowers the deviation of the policy's noise geometrically, from `first` to `last`.

    Left to PPO, the deviation collapses before the policy has its shape. Held up by an entropy
    bonus, it leaves a bias: action maps curve, so the best mean action under noise is not the best
    action without it.
    """

    def __init__(self, first: float, last: float) -> None:
        super().__init__()
        self._first, self._last = first, last

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        deviation = self._last * (self._first / self._last) ** model._current_progress_remaining
        model.policy.log_std.requires_grad_(False).fill_(math.log(deviation))

    def _on_step(self) -> bool:
        return True
