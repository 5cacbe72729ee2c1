"""A test of whether residuals depend on the action, given the context and the embedding.

Each logged action is set among random rivals, and each of them gets its probability of having been
the logged one, given the context and the embedding. Any quantity of the logged action, less its
mean over those, is then noise as far as (x, e) can tell. So it can correlate with a residual only
through a direct effect, however wrong the reward model is. The quantities tried are:

- the behavior policy's log probability, which follows whatever that policy knew about the reward;
- the target's preference among the rivals, since that correlation is what biases MIPS and MDR;
- what the other rows with the same action, or with like features, make of the residual.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, softmax

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.inputs import subsample
from mdr_bench.estimation.models.design import Scaler
from mdr_bench.estimation.weights.ratios import Weights
from mdr_bench.kernels.hashing import number_distinct
from mdr_bench.kernels.sums import moments

#: Below this many rows the probes are nowhere near normal.
MIN_ROWS = 100
SIGNIFICANT = 0.01
_MOST_ROWS, _RIVALS, _MOST_COLUMNS = 30_000, 7, 16


class DirectEffectTest:
    """The probes of one log with an embedding, ready for any residuals."""

    def __init__(self, weights: Weights) -> None:
        assert weights.likelihoods is not None
        self.inputs, rng = weights.inputs, weights.inputs.rng("rivals")
        self.rows = subsample(np.arange(len(self.inputs.log)), _MOST_ROWS, rng)
        likelihoods, logged = weights.likelihoods.take(self.rows), self.inputs.log.action[self.rows]
        #: (rows, 1 + rivals), the logged action first.
        self.actions = np.column_stack([logged, likelihoods.plausible_actions(_RIVALS, rng)])
        behavior = self.inputs.behavior
        self.log_odds: Floats = np.zeros(self.actions.shape)
        if behavior is not None:
            self.log_odds = behavior.take(self.rows).log_odds(self.actions)
        chances = softmax(self.log_odds + likelihoods.log_likelihood(self.actions), axis=1)
        #: Multiplying by these and summing gives the logged action's value less the mean.
        self.contrast = np.eye(1, 1 + _RIVALS) - chances

    def p_value(self, residual: Floats) -> float:
        """Return the smallest of the probes' p-values, times their number."""
        mean, deviation, _ = moments(residual)
        if deviation == 0:
            return 1.0
        own = (residual[self.rows] - mean) / deviation
        p_values = [two_sided_p(probe * own) for probe in self._policy_probes]
        # Every pair of rows is counted from both sides, which doubles the variance.
        p_values += [ndtr(-z_score(probe * own) / math.sqrt(2)) for probe in self._learned(own)]
        return min(1.0, len(p_values) * float(min(p_values)))

    @lazy
    def _policy_probes(self) -> list[Floats]:
        behavior = np.nan_to_num(self.log_odds - self.log_odds[:, :1], neginf=0.0)
        target = self.inputs.target.take(self.rows).log_odds(self.actions)
        shares = softmax(np.maximum(target, -1e300), axis=1)
        probes = [np.sum(self.contrast * values, axis=1) for values in (behavior, shares)]
        return [probe for probe in probes if np.abs(probe).max() > 1e-9]

    @lazy
    def _context(self) -> Floats:
        """[1, context], the two parts weighing the same."""
        context, ones = self.inputs.log.context, np.ones((len(self.rows), 1))
        return ones if context is None else np.hstack([ones, _summarise(context, self.rows)])

    @lazy
    def _labels(self) -> Ints:
        return number_distinct(self.actions.ravel())[0].reshape(self.actions.shape)

    @lazy
    def _feature_contrast(self) -> Floats | None:
        if (features := self.inputs.action_features) is None:
            return None
        summary = _summarise(features, self.actions.ravel()).reshape(*self.actions.shape, -1)
        contrast: Floats = np.einsum("ik,ikf->if", self.contrast, summary)
        return contrast

    def _learned(self, residual: Floats) -> Iterator[Floats]:
        """Yield what the other rows predict for each residual from the action, as contrasts."""
        context, labels, contrast = self._context, self._labels, self.contrast
        evidence = context * residual[:, None]
        itself = np.einsum("ip,ip->i", context, evidence)
        count = int(labels.max()) + 1
        sums = np.stack([np.bincount(labels[:, 0], each, count) for each in evidence.T], axis=1)
        guesses = np.einsum("ikp,ip->ik", sums.take(labels, axis=0), context)
        guesses -= itself[:, None] * (labels == labels[:, :1])
        yield np.round(np.sum(contrast * guesses, axis=1), 9)
        if (features := self._feature_contrast) is not None:
            guess = np.sum(context @ (evidence.T @ features) * features, axis=1)
            yield np.round(guess - itself * np.sum(features**2, axis=1), 9)


def _summarise(table: Floats, rows: Ints) -> Floats:
    """Return the main directions of some rows, scaled to a total variance of at most 1."""
    scale = Scaler(table[rows[:: 1 + len(rows) // 4096]])
    summary: Floats = (table[rows] - scale.centre) @ scale.matrix[:, -_MOST_COLUMNS:]
    return summary / math.sqrt(table.shape[1])


def two_sided_p(values: Floats) -> float:
    """Return the p-value of "the mean is zero"."""
    return float(2 * ndtr(-abs(z_score(values))))


def z_score(values: Floats) -> float:
    """Return the mean over its standard error; zero for constant values."""
    mean, deviation, _ = moments(values)
    return mean / deviation * math.sqrt(len(values) - 1) if deviation else 0.0
