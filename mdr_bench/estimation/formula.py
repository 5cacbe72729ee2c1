"""The form that every estimator takes: baseline + weight × (reward − prediction)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mdr_bench.data.checks import Floats, frozen
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.weights.ratios import Dimensions
from mdr_bench.kernels import sums


@dataclass(frozen=True, eq=False)
class Formula:
    """An estimator's terms for one log. A missing term is zero."""

    reward: Floats
    baseline: Floats | None = None
    weight: Floats | None = None
    prediction: Floats | None = None
    #: What the weights are ratios of, which decides the assumptions that the estimate needs.
    over: Literal["actions", "embeddings"] | None = None
    #: The embedding and dimensions that the weights are over, if not all of the one given.
    part: Dimensions | None = None
    #: Whether each weight is divided by the mean weight.
    normalised: bool = False
    #: The weights before any were shrunk towards zero, if some were.
    unshrunk: Floats | None = None
    #: How far the reported value lies from the mean score, whose interval it keeps.
    shift: float = 0.0
    choice: str | None = None
    warnings: tuple[str, ...] = ()

    @lazy
    def residual(self) -> Floats:
        """Reward minus prediction."""
        return self.reward if self.prediction is None else self.reward - self.prediction

    @lazy
    def scores(self) -> Floats:
        """One number a row, whose mean is the estimate and whose spread gives its error.

        A self-normalised estimate is a ratio of means. Its scores are linearised (the delta
        method): the correction, plus each weight times the residual's distance from it.
        """
        zeros = np.zeros(len(self.reward))
        baseline, weight, prediction = (
            zeros if term is None else term
            for term in (self.baseline, self.weight, self.prediction)
        )
        if self.normalised:
            if not weight.any():
                return frozen(zeros + np.nan)
            weight = weight / weight.mean()
            correction = np.mean(weight * self.residual)
            baseline, prediction = baseline + correction, prediction + correction
        return frozen(sums.scores(baseline, weight, self.reward, prediction))
