"""A test of whether residuals depend on the action, given the context and the embedding.

It combines probes, each of which has mean zero when they do not:

- A policy's w(x,a) / w(x,e) has mean 1 given (x, e), so it can only correlate with a residual
  through the action. For the target, that correlation is what biases MIPS and MDR. For the uniform
  policy it has far lighter tails, and finds effects that the behavior policy responds to.
- Residuals of rows with the same action should be no more alike than others.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mdr_bench.data.checks import Floats
from mdr_bench.data.policy import Uniform
from mdr_bench.estimation.weights import Weights
from mdr_bench.kernels.hashing import number_distinct
from mdr_bench.kernels.sums import moments

#: Below this many rows the probes are nowhere near normal.
MIN_ROWS = 100


class DirectEffectTest:
    """The probes of one log, ready for any residuals."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    @cached_property
    def _ratios(self) -> list[Floats]:
        weights, query = self.weights, self.weights.query
        if weights.estimated or query is None or weights.propensity is None:
            return []
        passes, n_actions = weights.passes, weights.inputs.target.n_actions
        pairs = [(passes.probability["target"], passes.marginals["target"][:, -1])]
        if not passes.log_scale.any() and not isinstance(weights.inputs.behavior, Uniform):
            pairs.append((np.array(1 / n_actions), Uniform(n_actions)._marginals(query)[:, -1]))
        ratios = []
        for probability, marginal in pairs:
            with np.errstate(all="ignore"):
                ratio = (
                    probability
                    / weights.propensity
                    / (marginal / passes.marginals["behavior"][:, -1])
                )
            if (known := np.isfinite(ratio)).any() and np.ptp(ratio[known]) > 1e-9:
                ratios.append(np.where(known, ratio - ratio[known].mean(), 0.0))
        return ratios

    def p_value(self, residual: Floats, better: Floats | None = None) -> float:
        """Test `residual`. The residuals of a model that sees the action are one more probe."""
        mean, deviation, _ = moments(residual)
        if deviation == 0:
            return 1.0
        scaled = (residual - mean) / deviation
        p_values = [2 * ndtr(-abs(z_score(ratio * scaled))) for ratio in self._ratios]
        p_values.append(ndtr(-self._likeness(scaled)))
        if better is not None:
            p_values.append(ndtr(-z_score((residual / deviation) ** 2 - (better / deviation) ** 2)))
        return min(1.0, len(p_values) * float(min(p_values)))

    def _likeness(self, residual: Floats) -> float:
        """Return the z-score of the sum of products of residuals that share an action."""
        query = self.weights.query
        actions = number_distinct(self.weights.inputs.log.action.copy())[0]
        per_action, expected = np.bincount(actions), 0.0
        if query is not None and query.fixed:
            # An error in a category's mean is shared by its actions, but is no direct effect.
            cells = query.index[:, -1]
            per_cell = np.bincount(cells)[cells]
            residual = residual - np.bincount(cells, residual)[cells] / per_cell
            expected = -np.sum(
                residual**2 * (per_action[actions] - 1) / np.maximum(per_cell - 1, 1)
            )
        squares = np.bincount(actions, residual**2)
        products = np.sum(np.bincount(actions, residual) ** 2 - squares)
        variance = 2 * (np.sum(squares**2) - np.sum((residual**2) ** 2))
        if variance < 1e-9:
            return 0.0
        # The sum is a shifted χ² rather than normal; Wilson and Hilferty's cube root mends that.
        third = 8 * np.sum(squares**3) / variance**1.5
        z = (products - expected) / math.sqrt(variance)
        return float(6 / third * (np.cbrt(1 + third * z / 2) - 1) + third / 6)


def z_score(values: Floats) -> float:
    """Return the mean over its standard error; zero for constant values."""
    mean, deviation, _ = moments(values)
    return mean / deviation * math.sqrt(len(values) - 1) if deviation else 0.0
