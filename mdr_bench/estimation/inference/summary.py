"""From the totals of a log to a value, its standard error and its interval."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.inference.intervals import Side, Spread, quantile, reaches
from mdr_bench.estimation.inference.rewards import Extremes, Rewards
from mdr_bench.estimation.inference.totals import Linear, Totals
from mdr_bench.estimation.weights.health import ENOUGH_ROWS, Health
from mdr_bench.estimation.weights.profile import Profile
from mdr_bench.estimation.weights.weighting import Weighting

#: Every log's first two columns: the reward, and its squared distance from the totals' centre.
REWARD, SQUARED = Linear({0: 1.0}), Linear({1: 1.0})
#: The share of the allowed misses that is kept for the side away from a guess.
_KEPT = 0.1
#: The allowed misses of a bound that uses no model, as a share of the interval's own.
_SPARE = 0.01


class Summary(NamedTuple):
    """An estimate without its name or warnings."""

    value: float
    stderr: float
    interval: tuple[float, float]

    @property
    def width(self) -> float:
        """Of the interval."""
        return self.interval[1] - self.interval[0]


@dataclass(frozen=True, eq=False)
class Part:
    """One policy's value: its scores, and what the interval needs to know about them."""

    scores: Linear
    baseline: Linear
    prediction: Linear
    weight: Linear
    weighting: Weighting | None = None
    normalised: bool = False
    #: The share of the weight that was cut, and so is missing for certain.
    cut: float = 0.0
    #: How far the reported value lies from the mean score, after a choice made on the same data.
    shift: float = 0.0
    #: The standard error of a bias that the log could not rule out.
    hidden: float = 0.0
    #: What the mean score owes to a direct effect that the model learned and may have imagined.
    unchecked: float = 0.0
    #: A model's estimate, if the rows that carry the weight are too few to have moved it.
    guess: float | None = None
    #: False for a user's own scores, which need not be a mean reward at all.
    in_range: bool = True
    #: Whether this is the log's own mean reward.
    is_logged: bool = False
    #: For weights over actions: the weight times the reward.
    unmodelled: Linear | None = None

    def renumbered(self, offset: int) -> "Part":
        """Return the same part, for totals in which its own columns come `offset` places later."""

        def move(linear: Linear) -> Linear:
            moved = {k and k + offset: x for k, x in linear.multiples.items()}
            return Linear(moved, linear.constant)

        linears = {name: x for name, x in vars(self).items() if isinstance(x, Linear)}
        return replace(self, **{name: move(x) for name, x in linears.items()})  # type: ignore[arg-type]


LOGGED = Part(REWARD, Linear(), Linear(), Linear(), normalised=True, is_logged=True)
#: Parts that are added, with +1, or subtracted, with −1.
Signed = Sequence[tuple[int, Part]]


@dataclass(frozen=True, eq=False)
class Tally:
    """All that is kept of some rows. Tallies of a log's blocks add up to that of the log."""

    totals: Totals
    extremes: Extremes

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.totals + other.totals, self.extremes + other.extremes)

    @lazy
    def rewards(self) -> Rewards:
        """The rewards' range, mean and skew."""
        totals, rewards = self.totals, Rewards(self.extremes, 0.0, 0.0)
        mean, variance = totals.mean(REWARD), totals.covariance(0, 0)
        # In the reward's unit: the square is taken about a centre a little off the mean.
        offset = (mean - totals.centre[0]) / totals.unit[0]
        third = totals.covariance(0, 1) * totals.unit[1] - 2 * offset * variance
        growth = third / variance / variance * (rewards.unit / totals.unit[0]) if variance else 0.0
        return Rewards(self.extremes, rewards.scaled(mean), float(growth))

    def health(self, part: Part) -> Health:
        """Return what the log shows of a part's weights."""
        return Health.of(self.totals, part.weight)

    def profile(self, part: Part) -> Profile:
        """Return the true distribution of a part's weights."""
        if part.weighting is None:
            return Profile.point(1.0, float(part.is_logged))
        return part.weighting.profile(self.health(part)) + Profile.point(math.inf, part.cut)

    def summarise(self, parts: Signed, level: float) -> Summary:
        """Return the value of one part, or of a sum of them with signs."""
        value, stderr, (low, high) = self._plain(parts, level)
        if not math.isfinite(stderr):
            return Summary(value, stderr, (low, high))
        if len(parts) > 1:
            # A difference is never less sure than its sides together.
            sides = [self._plain([each], level).interval for each in parts]
            ends = max(low, sum(x for x, _ in sides)), min(high, sum(x for _, x in sides))
            low, high = ends if ends[0] <= ends[1] else (low, high)
        elif parts and (guess := parts[0][1].guess) is not None and level > 0.5:
            low, high = self._towards(parts[0][0] * guess, parts, level)
        # A value that was moved, by a choice made on the same data, is kept inside.
        lowest, highest = self._range(parts)
        inside = min(max(value, lowest), highest)
        return Summary(value, stderr, (min(low, inside), max(high, inside)))

    def _towards(self, guess: float, parts: Signed, level: float) -> tuple[float, float]:
        """Return Pratt's (1963) interval: as valid, and shorter if `guess` is near the truth.

        Each value is tested at the stated level, but mostly against the side on which the guess
        lies. A little is kept for the other side, so that a wrong guess costs little.
        """
        miss = 1 - level
        near, far = (self._plain(parts, 1 - 2 * x * miss).interval for x in (1 - _KEPT, _KEPT))
        return min(near[0], max(guess, far[0])), max(near[1], min(guess, far[1]))

    def _plain(self, parts: Signed, level: float) -> Summary:
        totals = self.totals
        scores = sum((part.scores * sign for sign, part in parts), Linear())
        mean, stderr = totals.mean(scores), totals.stderr(scores)
        if not math.isfinite(mean):
            return Summary(math.nan, math.nan, (math.nan, math.nan))
        value = mean + sum(sign * part.shift for sign, part in parts)
        if totals.n_groups < 2:
            return Summary(value, math.nan, (-math.inf, math.inf))
        below, above = self._reaches(parts, scores, stderr, level)
        low, high = self._range(parts)
        centre = min(max(mean, low), high)
        low, high = max(centre - below, low), min(centre + above, high)
        for lowest, highest in self._without_model(parts, level):
            if lowest <= high and low <= highest:
                low, high = max(low, lowest), min(high, highest)
        return Summary(value, stderr, (low, high))

    def _without_model(self, parts: Signed, level: float) -> Iterator[tuple[float, float]]:
        """Yield what the light weights alone leave possible, where the heavy ones are seldom drawn.

        A model hides that: its errors on the rows never drawn may go either way, but rewards that
        are measured from an evident bound can only add. These are tested so strictly that they
        cost next to no coverage.
        """
        if len(parts) != 1 or (part := parts[0][1]).unmodelled is None:
            return
        if self.profile(part).effective_rows(self.totals.effective_rows) >= ENOUGH_ROWS:
            return
        for bound in filter(math.isfinite, self.extremes.bounds):
            assumed = Linear(constant=bound)
            scores = assumed + part.unmodelled - part.weight * bound
            bare = Part(scores, assumed, assumed, part.weight, part.weighting)
            yield self._plain([(parts[0][0], bare)], 1 - _SPARE * (1 - level)).interval

    def _range(self, parts: Signed) -> tuple[float, float]:
        if not all(part.in_range for _, part in parts):
            return -math.inf, math.inf
        ends = [sorted(sign * end for end in self.extremes.bounds) for sign, _ in parts]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    def _reaches(
        self, parts: Signed, scores: Linear, stderr: float, level: float
    ) -> tuple[float, float]:
        totals, paired = self.totals, _paired(parts)
        sides = self._paired_sides(*paired) if paired else [self._side(*each) for each in parts]
        steady = sum((part.baseline * sign for sign, part in paired or parts), Linear())
        independent = totals.row_stderr(scores)
        design = max(stderr / independent, 1.0) ** 2 if independent else 1.0
        design *= max((self._crowding(part) for _, part in parts), default=1.0)
        spread = Spread(
            stderr, totals.freedom, totals.stderr(steady), design, totals.effective_rows
        )
        hidden = quantile(level, math.inf) * sum(part.hidden for _, part in parts)
        below, above = reaches(spread, sides, self.rewards, level)
        unchecked = sum(sign * part.unchecked for sign, part in parts)
        return (
            max(math.hypot(below, hidden), below + unchecked),
            max(math.hypot(above, hidden), above - unchecked),
        )

    def _crowding(self, part: Part) -> float:
        """Dividing by the mean weight puts all the weight on the rows drawn, however few."""
        if not part.normalised or part.is_logged:
            return 1.0
        expected = self.profile(part).effective_rows(self.totals.effective_rows)
        return max(expected / self.health(part).effective_rows, 1.0)

    def _side(self, sign: int, part: Part, profile: Profile | None = None) -> Side:
        mean = self.totals.mean(part.scores)
        assumed = mean if part.normalised else self.totals.mean(part.baseline)
        noise = self.totals.row_stderr(REWARD - part.prediction)
        heavy_noise = 0.0
        if part.weighting is not None and (health := self.health(part)).mean > 0:
            size = math.sqrt(self.totals.effective_rows / health.effective_rows)
            size *= 1.0 if part.normalised else health.mean
            heavy_noise = self.totals.row_stderr(part.scores - part.baseline) / size
        return Side(sign, profile or self.profile(part), mean, assumed, noise, heavy_noise)

    def _paired_sides(self, first: tuple[int, Part], second: tuple[int, Part]) -> list[Side]:
        """Split the difference of two weights by its sign: where they agree, nothing is unknown."""
        (_, a), (_, b) = first, second
        assert a.weighting is not None
        healths = self.health(a), self.health(b)
        profiles = a.weighting.minus(b.weighting, *healths)
        sides = [
            self._side(sign, part, profile + Profile.point(math.inf, part.cut))
            for (sign, part), profile in zip((first, second), profiles, strict=True)
        ]
        low, high = self.extremes.limits

        def own(mine: float, theirs: float, mass: float) -> float:
            """The whole gap between the two policies arises on this much of their mass."""
            if mine == theirs or not mass:
                return mine
            return min(max((mine + theirs) / 2 + (mine - theirs) / (2 * min(mass, 1)), low), high)

        return [
            side._replace(
                mean=own(side.mean, other.mean, side.profile.mass),
                assumed=own(side.assumed, other.assumed, side.profile.mass),
            )
            for side, other in (sides, sides[::-1])
        ]


def _paired(parts: Signed) -> tuple[tuple[int, Part], tuple[int, Part]] | None:
    """Return a difference's two parts, if its weights are the difference of theirs."""
    if len(parts) != 2 or parts[0][0] == parts[1][0]:
        return None
    (sign, a), (_, b) = sorted(parts, key=lambda each: each[1].weighting is None)
    if a.weighting is None:
        return None
    if b.is_logged:
        # The logged mean is the same formula with weights of 1, and so borrows the other's model.
        b = replace(b, baseline=a.prediction, prediction=a.prediction, normalised=a.normalised)
        return (sign, a), (-sign, b)
    alike = bool(a.prediction.multiples) == bool(b.prediction.multiples)
    if b.weighting is None or not alike or a.normalised != b.normalised:
        return None
    return ((sign, a), (-sign, b)) if a.weighting.pairs_with(b.weighting) else None
