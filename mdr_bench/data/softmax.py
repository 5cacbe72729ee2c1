"""The softmax of a two-tower model."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from mdr_bench.data import checks
from mdr_bench.data.checks import Bools, Floats, Ints
from mdr_bench.data.likelihoods import Likelihoods
from mdr_bench.data.policy import NO_TABLE, ByAction, ByRow, Policy, Swept, tabulate
from mdr_bench.data.towers import TwoTower
from mdr_bench.kernels import softmax as kernels
from mdr_bench.kernels.sweep import row_blocks
from mdr_bench.kernels.threads import blocks, for_each


class Softmax(TwoTower):
    """π(a | x_i) ∝ exp(β queries[i] · keys[a]), without ever holding the (n, A) logits.

    Parameters
    ----------
    queries
        (n, k).
    keys
        (A, k). Contiguous float32 and float64 arrays are read in place.
    beta
        The inverse temperature; it may be negative or zero.

    Examples
    --------
    >>> Softmax([[1.0]], [[0.0], [np.log(3)]]).probability([1]).round(12)
    array([0.75])
    """

    def __init__(self, queries: ArrayLike, keys: ArrayLike, beta: float = 1.0) -> None:
        self.beta = checks.real("beta", beta)
        super().__init__(queries, keys)
        if not abs(self.beta) * self.score_bound < 1e300:
            raise ValueError("beta, queries and keys give logits too large for float64")
        self._n_excluded, self._seeds = 0, np.zeros(len(self.queries), np.int64)

    def without(self, n_excluded: int, rng: np.random.Generator) -> "Softmax":
        """Return this policy with, in each row, its own random set of actions taken away."""
        policy = copy.copy(self)
        policy._n_excluded, policy._seeds = n_excluded, rng.integers(2**63, size=len(self.queries))
        return policy

    def _scaled(self, rows: Ints | slice) -> Floats:
        return np.ascontiguousarray(self.queries[rows], np.float64) * (self.beta / math.log(2))

    def _start(self, rows: Ints | slice) -> kernels.Rows:
        return kernels.start_rows(self._scaled(rows), self._seeds[rows], self._n_excluded)

    def _relative(self, rows: kernels.Rows, actions: Ints) -> Floats:
        """Return the masses of `actions` on the scale at which a finished pass left `rows`."""
        logits = np.empty(len(actions))
        kernels.logits_at(rows.queries, self.keys, actions.copy(), logits)
        # Only an excluded action can lie further above the shift than that.
        masses: Floats = np.exp2(np.minimum(logits - rows.shift, kernels.HEADROOM))
        return masses

    def sweep(self, actions: Ints, likelihoods: Likelihoods | None) -> Swept:
        last_only = likelihoods is not None and likelihoods.last_only

        def sweep(block: slice) -> Floats:
            rows = self._start(block)
            table, index = (
                (likelihoods.table, likelihoods.index[block]) if likelihoods else (NO_TABLE, None)
            )
            sums = kernels.softmax_sweep(rows, self.keys, table, index, last_only=last_only)
            totals = sums[:, :1].copy()
            sums[:, 0] = self._relative(rows, actions[block])
            return sums / totals

        result = np.concatenate(for_each(sweep, row_blocks(len(actions), self.n_actions)))
        marginals = likelihoods.widen(result[:, 1:]) if likelihoods else result[:, 1:]
        return Swept(result[:, 0] * self.supports(actions), marginals)

    def log_normaliser(self) -> Floats:
        """Return log Σ_a exp(β queries[i] · keys[a]) for each row."""

        def sweep(block: slice) -> Floats:
            rows = self._start(block)
            totals = kernels.softmax_sweep(rows, self.keys, NO_TABLE, None)[:, 0]
            logarithms: Floats = np.log(totals) + rows.shift * math.log(2)
            return logarithms

        return np.concatenate(for_each(sweep, row_blocks(len(self.queries), self.n_actions)))

    def log_odds(self, actions: Ints) -> Floats:
        logits = abs(self.beta) * self.ranker_scores(actions)
        return np.where(self.supports(actions), logits, -np.inf)

    def ranker_scores(self, actions: Ints) -> Floats:
        products = super().ranker_scores(actions)
        return -products if self.beta < 0 else products

    def supports(self, actions: Ints) -> Bools:
        shape, actions = actions.shape, actions.reshape(len(actions), -1)
        excluded = np.zeros(actions.shape, bool)
        if self._n_excluded:
            sizes = self._n_excluded, self.n_actions
            for_each(
                lambda s: kernels.excluded_at(
                    self._seeds[s], *sizes, actions[s].copy(), excluded[s]
                ),
                blocks(len(actions), (1 << 22) // self.n_actions),
            )
        return ~excluded.reshape(shape)

    @property
    def full_support(self) -> bool:
        return not self._n_excluded

    def take(self, rows: Ints) -> Policy:
        policy = copy.copy(self)
        policy.queries, policy._seeds = self.queries[rows], self._seeds[rows]
        policy.n_rows = len(rows)
        return policy

    def expectation(self, values: ByAction) -> ByRow:
        table = tabulate(self.n_actions, values)

        def expect(rows: Ints) -> Floats:
            parts = for_each(
                lambda s: kernels.softmax_sweep(self._start(rows[s]), self.keys, table, None),
                row_blocks(len(rows), self.n_actions),
            )
            sums = np.concatenate(parts)
            means: Floats = sums[:, 1:] / sums[:, :1]
            return means

        return expect

    def draw(self, n_rows: int, draws: int, rng: np.random.Generator) -> Ints:
        return self.draw_scored(draws, rng)[0]

    def draw_scored(self, draws: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Draw actions; the same pass gives the probability of each row's first."""
        streams = rng.integers(2**63, size=(len(self.queries), draws))
        actions, probability = np.empty_like(streams), np.empty(len(streams))

        def draw(block: slice) -> None:
            rows = self._start(block)
            actions[block], totals = kernels.softmax_sample(rows, self.keys, streams[block])
            probability[block] = self._relative(rows, actions[block, 0]) / totals

        for_each(draw, row_blocks(len(streams), self.n_actions))
        return actions, probability

    def dense(self, n_rows: int) -> Floats:
        logits = self._scaled(slice(None)) @ self.keys.T
        if self._n_excluded:
            kernels.exclude_all(self._seeds, self._n_excluded, logits)
        masses = np.exp2(logits - logits.max(axis=1, keepdims=True))
        dense: Floats = masses / masses.sum(axis=1, keepdims=True)
        return dense
