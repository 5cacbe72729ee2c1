"""A test of whether residuals depend on the action, given the context and the embedding.

Each logged action is set among random rivals, and each of them gets its probability of having been
the logged one, given the context and the embedding. Any quantity of the logged action, less its
mean over those, is then noise as far as (x, e) can tell. So it can correlate with a residual only
through a direct effect, however wrong the reward model is. The quantities tried are:

- the target's preference among the rivals, since that correlation is what biases MIPS and MDR;
- the target's score, and the behavior policy's log probability, which follow what each knows;
- what the other rows with the same action, or with like features, make of the residual.

The first three are summed over the whole log. With propensities alone, dividing by them makes the
logger uniform. With nothing, rivals are the actions of rows with the same context and embedding.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax, stdtr

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.estimation.folds import scramble, subsample
from mdr_bench.estimation.inference.totals import Columns, Linear, Totals
from mdr_bench.estimation.models.design import Scaler
from mdr_bench.estimation.models.view import context_of
from mdr_bench.estimation.workspace import Workspace
from mdr_bench.kernels.hashing import number_distinct
from mdr_bench.kernels.threads import blocks, for_each

#: Below this many rows the probes are nowhere near normal.
_FEWEST_ROWS = 100
#: Rivals a row, and in a long log, where rows are plenty and each rival costs a look-up.
_RIVALS, _FEW_RIVALS, _LONG = 7, 3, 1 << 17
#: Rows and columns that the learned probes take, since they compare every pair of rows.
_MOST_ROWS, _MOST_COLUMNS = 30_000, 16
PREFERENCE, SCORE, LOGGER = "preference", "score", "logger"


def is_testable(work: Workspace) -> bool:
    """Say whether there is an embedding, and enough rows, to go on."""
    enough = work.fitted.get("testable", lambda: len(work.inputs.log) >= _FEWEST_ROWS)
    return enough and work.weights.likelihoods is not None


class Probes:
    """Quantities of the logged actions whose mean is zero given the context and the embedding."""

    def __init__(self, work: Workspace) -> None:
        assert work.weights.likelihoods is not None
        self.inputs, self._likelihoods = work.inputs, work.weights.likelihoods
        log, rng = self.inputs.log, self.inputs.rng("rivals")
        count = _RIVALS if len(log) <= _LONG else _FEW_RIVALS
        self._matched = work.weights.propensity is None
        draw = self._from_like_rows if self._matched else self._likelihoods.plausible_actions
        #: (rows, 1 + rivals), the logged action first.
        self.actions = np.column_stack([log.action, draw(count, rng)])
        #: Multiplying by these and summing gives the logged action's value less the mean.
        self.contrast = np.empty(self.actions.shape)
        parts = for_each(self._fill, blocks(len(log), 1 << 13))
        self.by_name = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _from_like_rows(self, count: int, rng: np.random.Generator) -> Ints:
        log = self.inputs.log
        keys = np.zeros(len(log), np.int64)
        for column in (*context_of(log).T, *self._likelihoods.index.T):
            keys = scramble(keys) ^ np.ascontiguousarray(column, np.float64).view(np.int64)
        order = np.argsort(keys, kind="stable")
        ends = [np.searchsorted(keys[order], keys, side)[:, None] for side in ("left", "right")]
        rivals: Ints = log.action[order[rng.integers(ends[0], ends[1], (len(log), count))]]
        return rivals

    def _fill(self, block: slice) -> dict[str, Floats]:
        inputs, actions = self.inputs, self.actions[block]
        rows, values = np.arange(block.start, block.stop), {}
        log_chances = np.zeros(actions.shape)
        if not self._matched:
            log_chances += self._likelihoods.take(block).log_likelihood(actions)
        if inputs.behavior is not None:
            values[LOGGER] = inputs.behavior.take(rows).log_odds(actions)
            log_chances += values[LOGGER]
        contrast = np.eye(1, actions.shape[1]) - softmax(log_chances, axis=1)
        if inputs.behavior is None and inputs.log.propensity is not None:
            contrast /= inputs.log.propensity[block, None] * inputs.target.n_actions
        self.contrast[block], target = contrast, inputs.target.take(rows)
        values[PREFERENCE] = softmax(np.maximum(target.log_odds(actions), -1e300), axis=1)
        if (scores := target.ranker_scores(actions)) is not None:
            values[SCORE] = scores
        return {name: np.sum(contrast * gaps(each), axis=1) for name, each in values.items()}

    def learned_p_values(self, rows: Ints, residual: Floats) -> list[float]:
        """Test what other rows, among `rows`, predict for each one's residual from its action."""
        log, places = self.inputs.log, np.arange(len(rows))
        if log.group is not None:
            places = np.sort(np.unique(log.group[rows], return_index=True)[1])
        places = subsample(places, _MOST_ROWS, self.inputs.rng("rivals", 1))
        rows, weight = rows[places], 1.0 if log.weight is None else log.weight[rows[places]]
        own = residual[places] / (np.abs(residual[places]).max() or 1.0)
        own = weight * (own - np.mean(weight * own) / np.mean(weight))
        p_values = []
        for probe in self._learned(rows, own):
            variance = max(np.sum((probe * own) ** 2), probe @ probe * own.var())
            # Every pair of rows is counted from both sides, which doubles the variance.
            if variance > 1e-18 * own.var() ** 2:
                p_values.append(float(ndtr(-(probe @ own) / math.sqrt(2 * variance))))
        return p_values

    def _learned(self, rows: Ints, residual: Floats) -> Iterator[Floats]:
        inputs, actions, contrast = self.inputs, self.actions[rows], self.contrast[rows]
        # [1, context], the two parts weighing the same.
        context = np.hstack([np.ones((len(rows), 1)), _summarise(context_of(inputs.log), rows)])
        labels, count = number_distinct(actions.ravel())
        labels, evidence = labels.reshape(actions.shape), context * residual[:, None]
        itself = np.einsum("ip,ip->i", context, evidence)
        sums = np.stack([np.bincount(labels[:, 0], each, count) for each in evidence.T], axis=1)
        guesses = np.einsum("ikp,ip->ik", sums.take(labels, axis=0), context)
        guesses -= itself[:, None] * (labels == labels[:, :1])
        yield np.sum(contrast * gaps(guesses), axis=1)
        if inputs.action_features is not None:
            summary = _summarise(inputs.action_features, actions.ravel()).reshape(
                *actions.shape, -1
            )
            features = np.einsum("ik,ikf->if", contrast, summary - summary[:, :1])
            guess = np.sum(context @ (evidence.T @ features) * features, axis=1)
            yield guess - itself * np.sum(features**2, axis=1)


def gaps(values: Floats) -> Floats:
    """Subtract each row's first value; a gap that is not finite, or is rounding, is zero."""
    with np.errstate(invalid="ignore"):
        found = values - values[:, :1]
        return np.where(np.isfinite(found) & (np.abs(found) > 1e-9 * np.abs(values)), found, 0.0)


def _summarise(table: Floats, rows: Ints) -> Floats:
    """Return the main directions of some rows, scaled to a total variance of at most 1."""
    scale = Scaler(table[rows[:: 1 + len(rows) // 4096]])
    summary: Floats = (table[rows] - scale.centre) @ scale.matrix[:, -_MOST_COLUMNS:]
    return summary / math.sqrt(table.shape[1] or 1)


@dataclass(frozen=True, eq=False)
class EffectTest:
    """The probes against one model's residuals, as columns of the totals."""

    residual: Linear
    #: By name: each probe, and its product with the residual.
    probes: dict[str, tuple[Linear, Linear]]
    learn: Callable[[], list[float]]

    @staticmethod
    def of(work: Workspace, prediction: Floats, columns: Columns) -> "EffectTest":
        """Add what it needs to the columns that will be summed."""
        found, reward = work.once(Probes), work.inputs.log.reward
        probes = {
            name: (columns.add(probe), columns.product(probe, reward, prediction))
            for name, probe in found.by_name.items()
        }
        return EffectTest(
            columns.add(reward) - columns.add(prediction),
            probes,
            lambda: found.learned_p_values(np.arange(len(reward)), reward - prediction),
        )

    def covariance(self, name: str, totals: Totals) -> tuple[float, float]:
        """Return a probe's covariance with the residual, and its standard error."""
        probe, product = self.probes[name]
        centred = product - probe * totals.mean(self.residual)
        # Rare rewards that missed the probe's few large values would make its own spread tiny.
        expected = totals.row_stderr(probe) * math.sqrt(totals.effective_rows)
        expected *= totals.row_stderr(self.residual)
        return totals.mean(centred), max(expected, totals.stderr(centred))

    def p_value(self, totals: Totals) -> float:
        """Return the smallest of the probes' p-values, times their number."""
        pairs = [self.covariance(name, totals) for name in self.probes]
        p_values = [2 * float(stdtr(totals.freedom, -abs(x) / se)) for x, se in pairs if se > 0]
        p_values += self.learn()
        return min(1.0, len(p_values) * min(p_values)) if p_values else 1.0
