"""The mean of a stream of numbers, and its 95% interval."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from exactgym._support.arrays import Floats

Interval: TypeAlias = tuple[float, float]

CONFIDENCE = 0.95
LOPSIDED = 3.0
"""The skewness of a search's runs at which one stands far from all the others. Twenty runs can
lack such a one, so their interval allows for this much in any case."""
_COCHRAN = 25
_MANY_DEGREES = 999
"""From here Fisher's series gives Student's quantile to 1e-8, and saves importing SciPy."""


@dataclass(frozen=True)
class Moments:
    """A sample's size and mean, and its sums of squared and of cubed deviations from the mean."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, sample: Floats) -> "Moments":
        mean = float(sample.mean())
        deviations = sample - mean
        return cls(len(sample), mean, float(np.sum(deviations**2)), float(np.sum(deviations**3)))

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together."""
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * other.count / count
        squares = cubes = 0.0
        for part in (self, other):
            shift = part.mean - mean
            squares += part.squares + part.count * shift**2
            cubes += part.cubes + 3 * shift * part.squares + part.count * shift**3
        return Moments(count, mean, squares, cubes)

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count - 1))

    @property
    def skewness(self) -> float:
        scale = (self.squares / self.count) ** 1.5
        return self.cubes / self.count / scale if scale else 0.0

    @property
    def is_near_normal(self) -> bool:
        """Whether the mean is, by Cochran's rule. If not, a few large values carry it."""
        return self.count >= _COCHRAN * self.skewness**2

    def interval(self, below: float = 0.0, above: float = 0.0) -> Interval:
        """Student's interval for the mean, with its end on the side of the long tail moved out.

        Regrets are skewed, and a sample that lacks the large ones has both too low a mean and too
        low a variance. The shift is the first term of the Cornish–Fisher expansion of the t
        statistic: skewness · (2t² + 1) / (6√n) standard errors. Such a sample lacks the
        skewness too, so `below` and `above` are the least that is assumed of it on each side.
        """
        error, t = self.deviation / math.sqrt(self.count), t_quantile(self.count - 1)
        shift = (2 * t**2 + 1) / (6 * math.sqrt(self.count))
        down, up = shift * max(-self.skewness, below), shift * max(self.skewness, above)
        return self.mean - error * (t + down), self.mean + error * (t + up)


def t_quantile(freedom: float) -> float:
    """How many standard errors reach each end of Student's 95% interval."""
    if freedom >= _MANY_DEGREES:
        z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
        return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))
