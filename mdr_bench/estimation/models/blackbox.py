"""Any scikit-learn model as q̂.

Expectations over actions and embeddings are means over a few draws. They are unbiased, and their
cost does not depend on the number of actions.
"""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import Fixed
from mdr_bench.data.policy import Policy
from mdr_bench.estimation.inputs import subsample
from mdr_bench.estimation.models.items import TRAINING_CELLS, Average, Items, Learner
from mdr_bench.kernels.threads import checkpoint, serial_libraries

_DRAWS = 4
#: A dimension with more categories gets indicators for the commonest, and their mean reward.
_INDICATORS, _COMMONEST = 128, 32
_MOST_CLASSES = 32


def learner(model: Any) -> Learner:
    """Return the learner for ``"forest"``, ``"boosting"`` or an unfitted estimator."""
    if model == "forest":
        model = RandomForestRegressor(n_estimators=10, max_samples=0.8)
    elif model == "boosting":
        model = HistGradientBoostingRegressor(max_iter=200, early_stopping=True)
    return partial(BlackBox, model)


def classifies(learner: Learner) -> bool:
    """Whether a learner needs a few distinct outcomes, and so cannot be fitted to residuals."""
    return isinstance(learner, partial) and bool(is_classifier(learner.args[0]))


def residual_trees() -> Learner:
    """Return a learner that gives up quickly where there is little left to learn."""
    trees = HistGradientBoostingRegressor(
        learning_rate=0.2, max_leaf_nodes=15, max_bins=63, early_stopping=True, n_iter_no_change=5
    )
    return partial(BlackBox, trees)


class _Encoder:
    """Turns one dimension's categories into columns."""

    def __init__(self, size: int, codes: Ints, outcome: Floats, rng: np.random.Generator) -> None:
        self.mean_reward: Floats | None = None
        self.indicated: Ints = np.arange(size)
        if size > _INDICATORS:
            counts = np.bincount(codes, minlength=size)
            self.indicated = np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST])
            self.mean_reward = _shrunken_means(size, codes, outcome, outcome.mean())
        self.training = self(codes)
        if self.mean_reward is not None:
            # A training row must not see its own reward, or the model would learn to copy it.
            parts = rng.integers(5, size=len(codes))
            for own in (parts == part for part in range(5)):
                means = _shrunken_means(size, codes[~own], outcome[~own], outcome.mean())
                self.training[own, -1] = means[codes[own]]

    def __call__(self, codes: Ints) -> Floats:
        columns: Floats = (codes[:, None] == self.indicated).astype(np.float32)
        if self.mean_reward is None:
            return columns
        return np.column_stack([columns, self.mean_reward[codes]])


def _shrunken_means(size: int, codes: Ints, outcome: Floats, prior: float) -> Floats:
    totals = np.bincount(codes, outcome - prior, minlength=size)
    means: Floats = prior + totals / (np.bincount(codes, minlength=size) + 5)
    return means


class BlackBox:
    """A copy of a scikit-learn estimator, fitted on [context, categories, item features]."""

    def __init__(
        self, model: Any, items: Items, rows: Ints, outcome: Floats, rng: np.random.Generator
    ) -> None:
        sizes = [embedding.sizes[k] for embedding, k, _ in items.dimensions]
        cells = items.context(rows[:0]).shape[1] + items.features_of(rows[:0]).shape[1]
        cells += sum(size if size <= _INDICATORS else _COMMONEST + 1 for size in sizes)
        kept = subsample(np.arange(len(rows)), TRAINING_CELLS // cells, rng)
        rows, outcome, self.items = rows[kept], outcome[kept], items
        self.encoders = [
            _Encoder(size, codes[rows], outcome, rng)
            for size, (_, _, codes) in zip(sizes, items.dimensions, strict=True)
        ]
        columns = [vars(encoder).pop("training") for encoder in self.encoders]
        self.model, self.classes = _fresh(model, outcome, rng), None
        labels: Floats | Ints = outcome
        if is_classifier(self.model):
            self.classes, labels = np.unique(outcome, return_inverse=True)
            if len(self.classes) > _MOST_CLASSES:
                raise ValueError(
                    f"model is a classifier, but the rewards take over {_MOST_CLASSES} values: "
                    "use a regressor"
                )
        with serial_libraries():
            self.model.fit(self._matrix(rows, items.log.action[rows], columns), labels)

    def _matrix(self, rows: Ints, actions: Ints, columns: list[Floats]) -> Floats:
        parts = [self.items.context(rows), *columns, self.items.features_of(actions)]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def _predict(self, rows: Ints, actions: Ints, codes: list[Ints]) -> Floats:
        checkpoint()
        columns = [encode(some) for encode, some in zip(self.encoders, codes, strict=True)]
        matrix = self._matrix(rows, actions, columns)
        with serial_libraries():
            if self.classes is None:
                predictions = self.model.predict(matrix)
            elif hasattr(self.model, "predict_proba"):
                predictions = self.model.predict_proba(matrix) @ self.classes
            else:
                predictions = self.classes[self.model.predict(matrix)]
        return np.asarray(predictions, np.float64).reshape(len(rows))

    def _mean_over_draws(self, rows: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Average over the columns of `actions`, drawing an embedding for each."""
        flat = actions.ravel()
        codes = [row for e, _ in self.items.embeddings for row in e.draw(flat, rng).T]
        predictions = self._predict(np.repeat(rows, actions.shape[1]), flat, codes)
        means: Floats = predictions.reshape(actions.shape).mean(axis=1)
        return means

    def at_embedding(self, rows: Ints) -> Floats:
        codes = [logged[rows] for _, _, logged in self.items.dimensions]
        return self._predict(rows, self.items.log.action[rows], codes)

    def at_action(self, rows: Ints, rng: np.random.Generator) -> Floats:
        certain = all(isinstance(embedding, Fixed) for embedding, _ in self.items.embeddings)
        actions = np.repeat(self.items.log.action[rows, None], 1 if certain else _DRAWS, axis=1)
        return self._mean_over_draws(rows, actions, rng)

    def average(self, policy: Policy) -> Average:
        def mean(rows: Ints, own: Ints, rng: np.random.Generator) -> Floats:
            return self._mean_over_draws(rows, policy.take(own).draw(len(own), _DRAWS, rng), rng)

        return mean


def _fresh(model: Any, outcome: Floats, rng: np.random.Generator) -> Any:
    """Return an unfitted, seeded copy; a constant where the rewards leave nothing to learn."""
    if np.ptp(outcome) == 0:
        return DummyRegressor()
    model = clone(model)
    unseeded = [
        name
        for name, value in sorted(model.get_params().items())
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    model.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
    return model
