"""The running statistics of a `VecNormalize` or a `NormalizeObservation`, frozen."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactgym._support.libraries import is_sb3_vector


@dataclass(frozen=True, eq=False)
class Normaliser:
    """A map of observations, with what tells whose statistics it applies.

    Attributes:
        wrapper: A copy of the wrapper, which shares no statistics with it and never updates them.
        function: That copy's map of a batch.
    """

    wrapper: Any
    function: Callable[[Any], Any]

    def __call__(self, observations: Any) -> Any:
        return self.function(observations)

    def undo(self, shown: Any) -> Any:
        """The observations that it shows as these, with NaN for each entry that it has clipped."""
        if not self.is_active:
            return shown.copy()
        wrapper, statistics = self.wrapper, self.wrapper.obs_rms
        if self.is_sb3:
            shown = np.where(np.abs(shown) < np.float32(wrapper.clip_obs), shown, np.nan)
        return shown * np.sqrt(statistics.var + wrapper.epsilon) + statistics.mean

    @classmethod
    def of_sb3(cls, wrapper: Any) -> Normaliser:
        """From a `VecNormalize`, in use or just unpickled."""
        frozen = object.__new__(type(wrapper))
        left_out = ("venv", "class_attributes")
        own = {name: value for name, value in vars(wrapper).items() if name not in left_out}
        vars(frozen).update(copy.deepcopy(own), venv=None, class_attributes={}, returns=None)
        return cls(frozen, frozen.normalize_obs)

    @property
    def name(self) -> str:
        return type(self.wrapper).__name__

    @property
    def is_sb3(self) -> bool:
        return is_sb3_vector(self.wrapper, "VecNormalize")

    @property
    def is_active(self) -> bool:
        """False if it scales only rewards."""
        return not self.is_sb3 or bool(self.wrapper.norm_obs)

    @property
    def count(self) -> int:
        """How many observations it has seen; or rewards, if it scales only those."""
        return round((self.wrapper.obs_rms if self.is_active else self.wrapper.ret_rms).count)

    @property
    def is_blank(self) -> bool:
        """Whether it has neither seen an observation nor been given statistics."""
        if not self.is_active or self.count:
            return False
        statistics = self.wrapper.obs_rms
        return bool(np.all(statistics.mean == 0) and np.all(statistics.var == 1))

    @property
    def note(self) -> str:
        """What a score says about it."""
        if not self.is_active:
            return ""
        return f"{self.name}'s statistics were applied, frozen after {self.count:,} observations."

    @property
    def last_input(self) -> Any:
        """The last batch that went in, which a `VecNormalize` keeps even in its file, or None."""
        return vars(self.wrapper).get("old_obs")

    @property
    def has_counted_last_input(self) -> bool:
        """Whether `last_input` is the last batch in the statistics."""
        return self.last_input is not None and bool(self.wrapper.training)

    def a_step_earlier(self) -> Normaliser:
        """The same with `last_input` taken out of the statistics again."""
        batch = self.last_input
        if batch is None or not self.is_active or self.count <= len(batch):
            return self
        earlier = Normaliser.of_sb3(self.wrapper)
        earlier.wrapper.obs_rms.update_from_moments(batch.mean(0), batch.var(0), -len(batch))
        return earlier
