"""Cross-fitting: each row's baseline and residual come from the one model that did not see it."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import GivenLikelihood
from mdr_bench.data.lazy import lazy
from mdr_bench.data.tabular import Tabular
from mdr_bench.estimation.inputs import Inputs, subsample
from mdr_bench.estimation.models import MODELS
from mdr_bench.estimation.models.items import Fit, Items, Learner
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.kernels.threads import blocks, for_each

#: Rows scored at a time. Fixed, because each block has its own random draws.
_BLOCK = 1 << 13
_TRAINING_ROWS = 1_000_000
_Scorer = Callable[[Ints, np.random.Generator], Floats]


class Model(Protocol):
    """A reward model's three terms for every row, as in `Predictions`."""

    @property
    def baseline(self) -> Floats:
        """b(x)."""

    @property
    def at_action(self) -> Floats:
        """q̂(x,a)."""

    @property
    def at_embedding(self) -> Floats:
        """q̂(x,a,e)."""


def learner_for(model: Any) -> Learner:
    """Interpret the `model` argument of `evaluate`."""
    named = isinstance(model, str)
    if named and model == "ridge":
        return Ridge
    methods = ("fit", "predict", "get_params")
    valid = model in MODELS if named else all(hasattr(model, method) for method in methods)
    if not valid or isinstance(model, type):
        raise ValueError(
            f"model must be one of {', '.join(MODELS)}, an instance of a scikit-learn estimator, "
            f"or Predictions, not {model!r}"
        )
    from mdr_bench.estimation.models.blackbox import learner

    return learner(model)


class CrossFit:
    """One model a fold. Nothing is fitted or predicted until it is asked for.

    With `after`, it learns what that earlier stage leaves unexplained in the same training rows.
    """

    def __init__(
        self, inputs: Inputs, items: Items, learner: Learner, after: "CrossFit | None" = None
    ) -> None:
        self.inputs, self.items, self.learner, self.after = inputs, items, learner, after

    @lazy
    def fits(self) -> list[Fit]:
        """The model of each fold."""
        earlier = [] if self.after is None else self.after.fits

        def fit(fold: int) -> Fit:
            rng = self.inputs.rng("fit", fold)
            rows = subsample(self.inputs.folds[fold][0], _TRAINING_ROWS, rng)
            outcome = self.inputs.log.reward[rows]
            if earlier:
                parts = [earlier[fold].at_embedding(rows[s]) for s in blocks(len(rows), _BLOCK)]
                outcome = outcome - np.concatenate(parts)
            return self.learner(self.items, rows, outcome, rng)

        return for_each(fit, range(len(self.inputs.folds)))

    def _score(self, term: int, prepare: Callable[[Fit], _Scorer], size: int = _BLOCK) -> Floats:
        out = np.empty(len(self.inputs.log))
        scorers = [prepare(fit) for fit in self.fits]

        def score(task: tuple[int, slice]) -> None:
            fold, block = task
            rows = self.inputs.folds[fold][1][block]
            out[rows] = scorers[fold](rows, self.inputs.rng("draws", term, fold, block.start))

        held_out = [rows for _, rows in self.inputs.folds]
        for_each(
            score, [(f, s) for f, rows in enumerate(held_out) for s in blocks(len(rows), size)]
        )
        return checks.finite("the model's prediction", out)

    @lazy
    def baseline(self) -> Floats:
        def prepare(fit: Fit) -> _Scorer:
            average = fit.average(self.inputs.target)
            return lambda rows, rng: average(rows, rows, rng)

        return self._score(0, prepare)

    @lazy
    def at_action(self) -> Floats:
        return self._score(1, lambda fit: fit.at_action)

    def guess(self, rows: Ints) -> Floats:
        """Return `at_logged` for some rows only."""
        out = np.empty(len(rows))
        for fit, (_, held_out) in zip(self.fits, self.inputs.folds, strict=True):
            own = np.flatnonzero(np.isin(rows, held_out, kind="table"))
            for block in blocks(len(own), _BLOCK):
                out[own[block]] = fit.at_embedding(rows[own[block]])
        return out

    @lazy
    def at_logged(self) -> Floats:
        """The prediction of each logged reward from all that the model sees."""
        return self._score(2, lambda fit: lambda rows, rng: fit.at_embedding(rows))

    @lazy
    def at_embedding(self) -> Floats:
        embedding = self.inputs.embedding
        if isinstance(embedding, GivenLikelihood) and (
            self.items.dimensions or self.items.features is not None
        ):
            return self._given_likelihood(embedding.table)
        return self.at_logged

    def _given_likelihood(self, table: Floats) -> Floats:
        """Return q̂(x,e) = Σ_a π_e(a|x,e) q̂(x,a), for an embedding that the model cannot see.

        Using q̂(x,a) itself would bias MDR even without a direct effect. This q̂(x,e) ignores the
        action, and its mean under the target is the same baseline.
        """

        def prepare(fit: Fit) -> _Scorer:
            def score(rows: Ints, rng: np.random.Generator) -> Floats:
                prior = self.inputs.target.take(rows).dense(len(rows))
                joint = prior * (table[rows] / table[rows].max(axis=1, keepdims=True))
                # Where the target cannot give the embedding the weight is zero, and anything does.
                joint = np.where(joint.any(axis=1, keepdims=True), joint, prior)
                posterior = Tabular(joint / joint.sum(axis=1, keepdims=True))
                return fit.average(posterior)(rows, np.arange(len(rows)), rng)

            return score

        return self._score(2, prepare, min(_BLOCK, (1 << 21) // table.shape[1]))
