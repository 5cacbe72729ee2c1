"""What the conclude step knows: the whole log's totals, and the rows that models were fitted on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mdr_bench.data.checks import Floats
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.diagnostics.direct_effect import EffectTest
from mdr_bench.estimation.diagnostics.warnings import SIGNIFICANT
from mdr_bench.estimation.formula import Summed
from mdr_bench.estimation.inference.summary import Part, Summary, Tally
from mdr_bench.estimation.inference.totals import Linear, Totals
from mdr_bench.estimation.workspace import Workspace


class Choice(NamedTuple):
    """What an estimator concludes."""

    part: Part
    #: The formula whose warnings it takes, and any account of how it was chosen.
    warned_as: Summed
    text: str | None


@dataclass(frozen=True, eq=False)
class Evidence:
    """For one target."""

    work: Workspace
    tally: Tally
    level: float
    #: Tests for a direct effect, by the prediction whose residuals they test; None for the rewards.
    tests: Sequence[tuple[Floats | None, EffectTest]] = field(default=())

    @property
    def totals(self) -> Totals:
        """The sums over the whole log."""
        return self.tally.totals

    def part(self, summed: Summed) -> Part:
        """Return a formula's scores, with what their interval needs.

        A self-normalised estimate is a ratio of means. Its scores are linearised (the delta
        method): the correction, plus each weight times the residual's distance from it.
        """
        formula, correction, totals = summed.formula, summed.correction, self.totals
        weight, kept = totals.mean(summed.weight), totals.mean(summed.shrunk)
        if formula.normalised and kept > 0:
            ratio = totals.mean(correction) / kept
            correction = (correction - summed.shrunk * ratio) * (1 / kept) + ratio
        elif formula.normalised:
            correction = Linear(constant=math.nan)
        return Part(
            summed.baseline + correction,
            summed.baseline,
            summed.prediction,
            summed.weight,
            formula.weighting,
            formula.normalised,
            cut=1 - kept / weight if weight > 0 else 0.0,
            in_range=formula.scores is None,
            unmodelled=summed.unmodelled,
            unchecked=self._unchecked(summed),
        )

    def _unchecked(self, summed: Summed) -> float:
        """Unless the rewards show a direct effect, what a model learned of one may be all noise."""
        if summed.unchecked is None or self.shows_direct_effect():
            return 0.0
        return self.totals.mean(summed.unchecked)

    def summary(self, part: Part) -> Summary:
        """Return a part's value and interval."""
        return self.tally.summarise([(1, part)], self.level)

    def test(self, prediction: Floats | None = None) -> EffectTest | None:
        """Return the test of what `prediction` leaves unexplained, or by default of the rewards."""
        return next((test for tested, test in self.tests if tested is prediction), None)

    def direct_effect_p(self, prediction: Floats | None = None) -> float | None:
        """Return that test's p-value, or None if there is nothing to test."""
        test = self.test(prediction)
        return None if test is None else self._p_values[test]

    def shows_direct_effect(self, prediction: Floats | None = None) -> bool:
        """Tell whether that test finds one."""
        p_value = self.direct_effect_p(prediction)
        return p_value is not None and p_value < SIGNIFICANT

    @lazy
    def _p_values(self) -> dict[EffectTest, float]:
        return {test: test.p_value(self.totals) for test in {test for _, test in self.tests}}
