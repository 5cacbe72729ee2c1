"""What kind of rewards a log has: their range, and how their variance moves with their mean."""

import math
from dataclasses import dataclass

import numpy as np

from mdr_bench.data.checks import Floats

#: Rows that must share the lowest, or the highest, reward for it to be taken as a bound.
_TIES_AT_A_BOUND = 3


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest reward of some rows, and how many rows have each."""

    lowest: float
    highest: float
    n_lowest: int
    n_highest: int
    n_rows: int

    @staticmethod
    def of(reward: Floats) -> "Extremes":
        """Measure some rewards."""
        ends = float(reward.min()), float(reward.max())
        low, high = (int(np.count_nonzero(reward == end)) for end in ends)
        return Extremes(*ends, low, high, len(reward))

    def __add__(self, other: "Extremes") -> "Extremes":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Extremes(
            lowest,
            highest,
            sum(each.n_lowest for each in (self, other) if each.lowest == lowest),
            sum(each.n_highest for each in (self, other) if each.highest == highest),
            self.n_rows + other.n_rows,
        )

    @property
    def n_unusual(self) -> int:
        """How many rows differ from the commoner extreme: the clicks, where they are rare."""
        return self.n_rows - max(self.n_lowest, self.n_highest)

    @property
    def bounds(self) -> tuple[float, float]:
        """The evident range; infinite on a side where the rewards thin out instead of stopping.

        Rewards that are all alike show no range, so they are taken for a rate that is full or
        empty: between zero and that reward, or between 0 and 1 if it is zero.
        """
        if self.lowest == self.highest:
            return min(self.lowest, 0.0), max(self.lowest, 0.0) if self.lowest else 1.0
        needed = 1 if self.n_lowest + self.n_highest == self.n_rows else _TIES_AT_A_BOUND
        return (
            self.lowest if self.n_lowest >= needed else -math.inf,
            self.highest if self.n_highest >= needed else math.inf,
        )

    @property
    def limits(self) -> tuple[float, float]:
        """Where a mean reward may lie: the bounds, or else half a range beyond what was seen."""
        (low, high), margin = self.bounds, self.highest / 2 - self.lowest / 2
        return (
            low if math.isfinite(low) else self.lowest - margin,
            high if math.isfinite(high) else self.highest + margin,
        )


@dataclass(frozen=True)
class Rewards:
    """A log's rewards, on a scale that runs from 0 to 1 between their `Extremes.limits`."""

    extremes: Extremes
    mean: float
    #: Third moment over the squared second: the variance's relative growth with the mean.
    growth: float

    @property
    def unit(self) -> float:
        """The length of the scale."""
        low, high = self.extremes.limits
        return high - low

    def scaled(self, reward: float) -> float:
        """Put a reward on the scale."""
        return (reward - self.extremes.limits[0]) / self.unit

    @property
    def bounded(self) -> tuple[bool, bool]:
        """Whether the low end of the scale is evident, and whether the high end is."""
        low, high = self.extremes.bounds
        return math.isfinite(low), math.isfinite(high)

    def variance_shape(self, mean: float) -> tuple[float, float, float]:
        """Return the variance at `mean`, up to a factor, and its terms in a step and its square.

        It vanishes in proportion at each evident bound, as that of clicks or purchases does.
        """
        low, high = self.bounded
        a, da = (mean, 1.0) if low else (1.0, 0.0)
        b, db = (1 - mean, -1.0) if high else (1.0, 0.0)
        return a * b, a * db + b * da, da * db
