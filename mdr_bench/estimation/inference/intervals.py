"""The one rule for an interval: keep every value that a test at its own variance would accept.

A log's spread cannot show weights that it did not draw, nor clicks that it did not get. So under
each candidate value the variance is worked out, from the weights' true second moment and the
variance that rewards of that mean would have, and it is never taken below the log's own spread.
Weights too large to be drawn at all are better treated as missing: their share of the target may
earn anything in the rewards' range. Each threshold between the two gives a valid end for the
interval, and the nearest is used.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.inference.rewards import Rewards
from mdr_bench.estimation.weights.profile import Profile

#: Extreme rewards on heavy rows at which the log's spread counts as much as the worked-out one.
_EVENTS_TO_TRUST = 10.0
#: The share of a fall in variance that is credited: that of a likelihood-ratio interval. With all
#: of it, as in Wilson's, a few lucky clicks would too often put the truth below the interval.
_FALL = 2 / 3
#: Keeps squares finite. No interval is of any use that far outside the rewards' range.
_HUGE = 1e100


class Side(NamedTuple):
    """Weighted rewards that are added to an estimate, or for `sign` −1 taken from it."""

    sign: int
    profile: Profile
    #: The estimated mean reward under these weights, and what is assumed where the log has no row.
    mean: float
    assumed: float
    #: The standard error of the residuals' plain mean, were the rows independent.
    noise: float
    #: The same for residuals like those of the heaviest logged rows, where a model errs the most.
    heavy_noise: float


class Spread(NamedTuple):
    """What the log itself shows of an estimate's error."""

    stderr: float
    freedom: float
    #: The standard error of the baseline, which no weight multiplies.
    steady: float
    #: How many times the variance of independent rows the groups give.
    design_effect: float
    n_rows: float


def quantile(level: float, freedom: float) -> float:
    """Return Student's two-sided quantile."""
    return float(stdtrit(freedom, (1 + level) / 2))


def reaches(
    spread: Spread, sides: Sequence[Side], rewards: Rewards, level: float
) -> tuple[float, float]:
    """Return how far the truth may lie below an estimate, and above it."""
    z, unit = quantile(level, spread.freedom), rewards.unit
    plain = z * spread.stderr
    if not (moving := [_Moving(s, rewards, spread) for s in sides if s.profile.mass > 0]):
        return plain, plain
    seen = min(spread.stderr / unit, _HUGE) ** 2
    expected = sum(side.variance for side in moving) + min(spread.steady / unit, _HUGE) ** 2
    doubt = np.max([side.doubt for side in moving], axis=0)
    variance = seen + doubt * np.maximum(expected - seen, 0)
    found = []
    for direction in (-1, 1):
        light = np.max([side.reach(direction, variance, z) for side in moving], axis=0)
        heavy = sum(side.allowance(direction) for side in moving)
        reach = float(np.min(light + heavy)) * unit
        found.append(reach if all(rewards.bounded) and seen < _HUGE else max(reach, plain))
    return found[0], found[1]


class _Moving:
    """One side on the rewards' scale, as its mean is moved. Arrays have an entry a threshold."""

    def __init__(self, side: Side, rewards: Rewards, spread: Spread) -> None:
        self.side, self.rewards, profile = side, rewards, side.profile
        self.assumed = min(max(rewards.scaled(side.assumed), -_HUGE), _HUGE)
        mean = min(max(rewards.scaled(side.mean), 0.0), 1.0)
        self.shape, self.miss = rewards.variance_shape(mean), mean - self.assumed
        pooled = rewards.variance_shape(rewards.mean)[0]
        self.skew_slope = pooled * rewards.growth
        # Rewards that are all alike show no noise, so it is the most that their range allows.
        noise = min(side.noise / rewards.unit, _HUGE) ** 2 / pooled if pooled > 0 else None
        noise = 1 / spread.n_rows if noise is None else noise
        #: What multiplies the rewards' variance, and the squared error of the assumed reward.
        self.noisy = spread.design_effect * profile.second * noise
        self.uneven = np.maximum(profile.second - (profile.mass - profile.beyond) ** 2, 0)
        self.uneven *= spread.design_effect / spread.n_rows
        self.variance = np.maximum(
            self.noisy * self.shape[0] + self.uneven * self.miss**2,
            profile.second * min(side.heavy_noise / rewards.unit, _HUGE) ** 2,
        )
        extreme = max(mean, 1 - mean) ** 2 if any(rewards.bounded) else 1 / 16
        events = spread.n_rows**2 * profile.evenness * noise * self.shape[0] / extreme
        #: How much the worked-out variance counts, where it is above the log's own.
        self.doubt = 1 / (1 + events / _EVENTS_TO_TRUST)

    def reach(self, direction: int, variance: Floats, z: float) -> Floats:
        """Solve δ² = z² (variance + slope δ + curve δ²) for a move of δ made by this side alone."""
        step = direction * self.side.sign / self.side.profile.mass
        _, slope, curve = self.shape
        growth = slope * step
        if not all(self.rewards.bounded):
            growth = max(growth, self.skew_slope * step)
        rise = self.noisy * growth + 2 * self.uneven * self.miss * step
        lean = z**2 / 2 * np.where(rise < 0, _FALL * rise, rise)
        lead = 1 - (z * step) ** 2 * (_FALL * self.noisy * curve + self.uneven)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            root = (lean + np.sqrt(lean**2 + lead * z**2 * variance)) / lead
        # However little is known of this side, its mean cannot leave the range.
        most = self.side.profile.mass * max(self._room(direction), 1.0) + z * np.sqrt(variance)
        reach: Floats = np.minimum(np.where((lead > 0) & (root >= 0), root, math.inf), most)
        return reach

    def _room(self, direction: int) -> float:
        return max(1 - self.assumed if direction == self.side.sign else self.assumed, 0.0)

    def allowance(self, direction: int) -> Floats:
        """Return the most that the weights beyond each threshold could add, or take away."""
        room, profile = self._room(direction), self.side.profile
        # The assumed reward is a mean, and on these rows alone it may lie at the other end.
        most: Floats = np.minimum(profile.beyond * max(room, 1.0), profile.mass * room)
        return most
