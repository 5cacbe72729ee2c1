"""How some weights are distributed in truth, whichever of them a log happened to draw."""

import math
from dataclasses import dataclass

import numpy as np

from mdr_bench.data.checks import Floats

#: Weights are sorted into bins by powers of two up to this, and the last holds all beyond.
_BINS = 64


@dataclass(frozen=True, eq=False)
class Profile:
    """Weights w ≥ 0 under the behavior policy. Arrays have an entry for each threshold 2ᵏ."""

    #: E[w], with the mass that no logged row can carry.
    mass: float
    #: The mass at weights above the threshold.
    beyond: Floats
    #: E[w²] and E[w⁴], of the weights up to the threshold.
    second: Floats
    fourth: Floats

    @staticmethod
    def of(weight: Floats, mass: Floats) -> "Profile":
        """Summarise points that each carry some of the mass."""
        weight = np.minimum(weight, 2.0**_BINS)
        bins = np.clip(np.frexp(weight)[1], 0, _BINS)
        masses, second, fourth = (
            np.bincount(bins, x, _BINS + 1)
            for x in (mass, mass * weight, mass * weight * weight * weight)
        )
        beyond = np.cumsum(masses[::-1], dtype=np.float64)[::-1]
        return Profile(float(beyond[0]), beyond[1:], second.cumsum()[:-1], fourth.cumsum()[:-1])

    def __add__(self, other: "Profile") -> "Profile":
        parts = (self.beyond + other.beyond, self.second + other.second, self.fourth + other.fourth)
        return Profile(self.mass + other.mass, *parts)

    @staticmethod
    def point(weight: float, mass: float) -> "Profile":
        """Put some mass at one weight, which is infinite for what is never logged."""
        return Profile.of(np.array([weight]), np.array([max(mass, 0.0)]))

    @property
    def unsupported(self) -> float:
        """The mass that no log will hold."""
        return float(self.beyond[-1])

    @property
    def evenness(self) -> Floats:
        """The share of rows that carry the second moment."""
        return self.second**2 / np.maximum(self.fourth, np.finfo(float).tiny)

    def effective_rows(self, n_rows: float) -> float:
        """Return n / E[w²], counting no weight above n: no row can outweigh the whole log."""
        edge = min(math.ceil(math.log2(max(n_rows, 1))), _BINS - 1)
        return n_rows / max(float(self.second[edge] + n_rows * self.beyond[edge]), 1.0)


def split_difference(weights: list[Floats], masses: list[Floats]) -> tuple[Profile, Profile]:
    """Split the difference of two weights by its sign."""
    size, excess = np.abs(weights[0] - weights[1]), masses[0] - masses[1]
    # Where the logger never goes both weights are beyond measure, and so is their difference.
    size[np.minimum(*weights) >= 2.0**_BINS] = math.inf
    return Profile.of(size, np.maximum(excess, 0)), Profile.of(size, np.maximum(-excess, 0))
