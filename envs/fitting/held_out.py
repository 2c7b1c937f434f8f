"""How well a chain forecasts the last fifth of a series, when it is fitted to the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.chains import is_known, moves
from exactgym.envs.fitting.options import flag, shown, spelt
from exactgym.errors import InputError

if TYPE_CHECKING:
    from exactgym.envs.fitting.fitter import Fitter
    from exactgym.envs.fitting.periods import Periods

_SHARE = 0.2
_LINES = (
    ("held out", "{first} to {last}, from a trial fit to the four fifths before"),
    ("", "mean {0}: {mean}; the model's: {model_mean}"),
    ("", "standard deviation: {deviation}; the model's: {model_deviation}"),
    ("", "RMS error one period ahead: {model_error}"),
    ("", "that of the mean alone: {mean_error}; of the last value: {last_error}"),
)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The held-out periods [N], and what the trial model made of them. Values are [N, k]."""

    quantity: str
    starts: Floats
    values: Floats
    forecasts: dict[str, Floats]
    """One period ahead: the model's, and two that need no model."""
    levels: Floats
    """The trial model's values [place and level, k]."""
    chances: Floats
    """How often it meets each."""

    @classmethod
    def of(cls, fitter: Fitter[Any], periods: Periods, step: int, levels: int) -> HeldOut:
        values, cycle = periods.values, fitter.cycle(step)
        known = np.flatnonzero(is_known(values))
        split = known[int(len(known) * (1 - _SHARE))] // cycle * cycle
        now = (now := moves(values, cycle))[now >= split]
        if not len(now):
            raise InputError(
                f"no two periods of {spelt(step)} in a row are known in the last fifth of the "
                f"data, on which the fit is tried. Give a longer {flag('step')}."
            )
        chain = fitter.chain(values[:split], step, levels)
        place, following = now % cycle, (now + 1) % cycle
        level = fitter.level_of(values[now], chain.levels[place])
        expected = chain.transitions @ np.roll(chain.levels, -1, axis=0)[: len(chain.transitions)]
        means = np.nanmean(values[:split].reshape(-1, cycle, values.shape[1]), axis=0)
        forecasts = {"model": expected[place, level], "mean": means[following], "last": values[now]}
        chances = [chain.first]
        for matrix in chain.transitions[: cycle - 1]:
            chances.append(chances[-1] @ matrix)
        flat = np.concatenate(chain.levels), np.concatenate(chances) / cycle
        return cls(fitter.quantity, periods.starts[now + 1], values[now + 1], forecasts, *flat)

    def to_dict(self) -> dict[str, Any]:
        """Each figure is a list, with an entry for each venue or else just one."""
        mean = self.chances @ self.levels
        figures = {
            "mean": self.values.mean(axis=0),
            "model_mean": mean,
            "deviation": self.values.std(axis=0),
            "model_deviation": np.sqrt(self.chances @ (self.levels - mean) ** 2),
        }
        for name, forecast in self.forecasts.items():
            figures[f"{name}_error"] = np.sqrt(((forecast - self.values) ** 2).mean(axis=0))
        span = {"first": shown(self.starts[0]), "last": shown(self.starts[-1])}
        return span | {name: figure.tolist() for name, figure in figures.items()}

    def lines(self) -> list[tuple[str, str]]:
        text = {
            name: value if isinstance(value, str) else ", ".join(f"{it:.4g}" for it in value)
            for name, value in self.to_dict().items()
        }
        return [(label, line.format(self.quantity, **text)) for label, line in _LINES]
