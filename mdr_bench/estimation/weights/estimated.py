"""p(e | x, π_b) fitted to the log, for when the behavior policy is not known.

The model is p(e) exp(x·ψ(e)) / Z(x). p(e) is the embedding's smoothed frequency, and ψ, a sum over
the dimensions, is fitted by telling each row's embedding from those of random other rows. Nothing
here looks at rewards, and the cost depends on the log, not on the number of actions.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import Categorical, Fixed, GivenLikelihood
from mdr_bench.data.likelihoods import Likelihoods, distinct_rows
from mdr_bench.data.softmax import Softmax
from mdr_bench.estimation.inputs import Inputs, subsample
from mdr_bench.estimation.models.design import Columns, Design
from mdr_bench.estimation.models.items import Items, identities
from mdr_bench.kernels.threads import blocks, for_each

_TRAINING_ROWS, _RIVALS, _NORMALISER_ROWS = 10_000, 7, 512
_PENALTIES = (1e4, 1e3, 1e2, 1e1, 1.0)


def log_density(inputs: Inputs, part: tuple[Categorical, list[int]] | None) -> Floats:
    """Return the cross-fitted log p(e_i | x_i, π_b), of the whole embedding or of a part."""
    if part is None and isinstance(inputs.embedding, GivenLikelihood):
        return _through_actions(inputs, inputs.embedding.table)
    embedding = inputs.embedding if part is None else part[0]
    assert isinstance(embedding, Categorical)
    codes = embedding.observed(inputs.log)[:, slice(None) if part is None else part[1]]
    cells = distinct_rows(list(codes.T))[1]
    # As far as this model goes, each row is an action with fixed categories.
    seen = Fixed(codes)
    items, out = Items(inputs.log, ((seen, seen.codes.T),), None), np.empty(len(codes))

    def fold(number: int) -> None:
        training, held_out = inputs.folds[number]
        out[held_out] = _log_frequency(seen.codes, cells, training, held_out)
        rng = inputs.rng("density", number)
        if tilt := _Tilt.fit(items, training, rng):
            keys = tilt.normaliser(training, cells, rng)
            for block in blocks(len(held_out), 1 << 16):
                rows = held_out[block]
                queries = tilt.columns.left(rows)
                out[rows] += np.sum(queries * tilt.keys(rows), axis=1)
                out[rows] -= Softmax(queries, keys).log_normaliser()

    for_each(fold, range(len(inputs.folds)))
    return out


def _log_frequency(codes: Ints, cells: Ints, training: Ints, held_out: Ints) -> Floats:
    """Shrink each cell's count towards independent dimensions, as far as leave-one-out favours.

    A held-out row counts itself too. That makes 1 / frequency, which is what a weight needs, nearly
    unbiased, and keeps it finite for an embedding that the training rows lack.
    """
    size, everyone = len(training), len(cells)
    own = np.isin(np.arange(everyone), held_out, kind="table")

    def counts(labels: Ints) -> Floats:
        found = np.bincount(labels[training], minlength=labels.max() + 1)[labels]
        return np.asarray(found + own, np.float64)

    joint, apart = counts(cells), np.zeros(everyone)
    for column in codes:
        apart += np.log(counts(column) / size)
    some = training[:: max(1, size // _TRAINING_ROWS)]
    # Left out, a training row takes its own count with it; half is left, to keep the log finite.
    others = sum(np.log((counts(column)[some] - 0.5) / size) for column in codes)

    def smoothed(count: Floats, independent: Floats, share: float) -> Floats:
        with np.errstate(divide="ignore"):
            parts = np.log((1 - share) * count / size), np.log(share) + independent
        mixed: Floats = np.logaddexp(*parts)
        return mixed

    shares = (1.0, 0.99, 0.9, 0.7, 0.5, 0.3, 0.1, 0.01, 0.001)
    best = max(shares, key=lambda share: smoothed(joint[some] - 1, np.asarray(others), share).sum())
    return smoothed(joint[held_out], apart[held_out], best)


class _Tilt:
    """ψ: how the context shifts the odds of each category."""

    def __init__(self, columns: Columns, coefficients: Floats) -> None:
        self.columns, self.effects = columns, columns.effects(coefficients)

    @classmethod
    def fit(cls, items: Items, rows: Ints, rng: np.random.Generator) -> "_Tilt | None":
        """Lower the penalty while that helps on a fifth of the rows; None if no tilt does."""
        if items.log.context is None or len(rows) < 50:
            return None
        rows = rng.permutation(subsample(rows, _TRAINING_ROWS, rng))
        columns, edge = Columns(items, rows), len(rows) // 5

        def contest(own: Ints) -> Design:
            entrants = np.column_stack([own, rng.choice(rows, (len(own), _RIVALS))])
            return columns.design(np.repeat(own, 1 + _RIVALS), entrants.ravel())

        check, training = contest(rows[:edge]), contest(rows[edge:])
        coefficients = np.zeros(len(columns.groups()))
        lowest, best = _loss(coefficients, check, 0.0)[0], None
        for penalty in _PENALTIES:
            arguments, options = (training, penalty), {"maxiter": 20, "ftol": 1e-6}
            coefficients = minimize(
                _loss, coefficients, arguments, "L-BFGS-B", jac=True, options=options
            ).x
            if (loss := _loss(coefficients, check, 0.0)[0]) >= lowest:
                break
            lowest, best = loss, cls(columns, coefficients)
        return best

    def keys(self, rows: Ints) -> Floats:
        """Return ψ of the embeddings logged in `rows`."""
        return self.columns.add_logged(np.zeros((1, self.columns.width)), self.effects, rows)

    def normaliser(self, rows: Ints, cells: Ints, rng: np.random.Generator) -> Floats:
        """Return keys over which the sum of exp([1, x]·key) is Z(x).

        They are the distinct embeddings with their frequencies; if there are too many, those of a
        systematic sample of the rows.
        """
        rows = rows[np.argsort(cells[rows], kind="stable")]
        if np.count_nonzero(np.diff(cells[rows])) >= _NORMALISER_ROWS:
            places = (np.arange(_NORMALISER_ROWS) + rng.random()) * len(rows) / _NORMALISER_ROWS
            rows = rows[places.astype(np.int64)]
        _, first, counts = np.unique(cells[rows], return_index=True, return_counts=True)
        keys = self.keys(rows[first])
        keys[:, 0] += np.log(counts / len(rows))
        return keys


def _loss(coefficients: Floats, design: Design, penalty: float) -> tuple[float, Floats]:
    """Return the penalised log loss of picking the first of each contest, and its gradient."""
    log_chances = log_softmax(design.times(coefficients).reshape(-1, 1 + _RIVALS), axis=1)
    errors = np.exp(log_chances)
    errors[:, 0] -= 1
    gradient = design.transposed_times(errors.ravel()) + penalty * coefficients
    return penalty / 2 * (coefficients @ coefficients) - log_chances[:, 0].sum(), gradient


def _through_actions(inputs: Inputs, likelihood: Floats) -> Floats:
    """Fit the behavior policy itself, as an embedding known by its likelihood has no categories."""
    log, n_actions = inputs.log, likelihood.shape[1]
    items, out = Items(log, (identities(inputs),), None), np.empty(len(log))
    for number, (training, held_out) in enumerate(inputs.folds):
        counts = np.bincount(log.action[training], minlength=n_actions)
        queries, keys = np.ones((len(held_out), 1)), np.log(counts + 0.5)[:, None]
        if tilt := _Tilt.fit(items, training, inputs.rng("density", number)):
            queries = np.hstack([queries, tilt.columns.left(held_out)])
            keys = np.hstack([keys, tilt.effects[tilt.columns.maps[0]]])
        likelihoods = Likelihoods(likelihood, held_out[:, None])
        out[held_out] = np.log(Softmax(queries, keys).marginals(likelihoods)[:, 0])
    return out
