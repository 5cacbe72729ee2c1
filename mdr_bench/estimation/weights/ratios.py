"""The importance weights: w(x,a) = π_e(a|x) / π_b(a|x) and w(x,e) = p(e|x,π_e) / p(e|x,π_b)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.checks import PROPENSITY_TOLERANCE, Floats
from mdr_bench.data.embedding import Categorical
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.fitted import Fitted
from mdr_bench.estimation.folds import by_fold
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.weights import logger
from mdr_bench.estimation.weights.exact import Sweeps, sweep_policies
from mdr_bench.estimation.weights.weighting import Probe, Weighting


class Weights:
    """Every kind of weight. One pass over each policy gives the main two, and checks the policy."""

    def __init__(self, inputs: Inputs, fitted: Fitted) -> None:
        self.inputs, self._fitted, log = inputs, fitted, inputs.log
        self._policies = {"target": inputs.target}
        if inputs.behavior is not None:
            self._policies["behavior"] = inputs.behavior
        self.likelihoods = None
        if inputs.embedding is not None and inputs.target.complete:
            self.likelihoods = inputs.embedding.of_log(log)
        self._swept = sweep_policies(self._policies, log.action, self.likelihoods)
        #: The behavior policy's probability of each logged action, unless it has to be estimated.
        self.propensity = self._swept.probability.get("behavior", log.propensity)
        if inputs.behavior is not None:
            _check_propensities(inputs, self._swept.probability["behavior"])
        known = [self._swept.probability["target"], self.propensity]
        self._probe = Probe(inputs, [each for each in known if each is not None])

    @property
    def estimated(self) -> bool:
        """Whether the marginal weights rest on a fitted model of the behavior policy."""
        return self.inputs.behavior is None

    @property
    def by_action(self) -> bool:
        """Whether there are action weights: from propensities, or from an estimate of them."""
        sizes = len(self.inputs.log), self.inputs.target.n_actions
        return self.propensity is not None or self._fitted.get(
            "estimable", lambda: logger.is_estimable(*sizes)
        )

    @lazy
    def action(self) -> Weighting:
        """w(x,a)."""
        inputs, propensity = self.inputs, self.propensity
        if not self.by_action:
            raise ValueError(
                "action weights need a behavior policy or the log's propensity; they can be "
                f"estimated only {logger.CONDITION}"
            )
        if propensity is None:
            fits = self._fitted.get("logger", lambda: logger.fit_logger(inputs))
            propensity = by_fold(inputs.folds, lambda k, rows: fits[k].at(inputs.log.take(rows)))
        weights = _ratio(self._swept.probability["target"], propensity)
        return Weighting(self._probe, weights, propensity=propensity)

    @lazy
    def marginal(self) -> Weighting:
        """w(x,e)."""
        if self.inputs.embedding is None:
            raise ValueError(
                "marginal weights need an embedding: item categories, or clusters of item "
                "features (Embedding.from_features, or --clusters)"
            )
        if self.likelihoods is None:
            raise ValueError(
                "marginal weights need the target's probability of every action, not only of "
                "the logged one"
            )
        unset = Weighting(self._probe, np.empty(0), self.inputs.embedding)
        return self._level(self._swept, -1, unset)

    def over(self, embedding: Categorical) -> Weighting:
        """Return w(x,e) for another embedding than the one given."""
        order = tuple(range(len(embedding.sizes)))
        unset = Weighting(self._probe, np.empty(0), embedding, order)
        return self._level(self._sweep(embedding, order), -1, unset)

    def _sweep(self, embedding: Categorical, order: tuple[int, ...]) -> Sweeps:
        log = self.inputs.log
        likelihoods = embedding.of_codes(log.action, embedding.observed(log), order)
        return sweep_policies(self._policies, log.action, likelihoods)

    def ladder(self, embedding: Categorical, order: tuple[int, ...]) -> Iterator[Weighting]:
        """Yield w(x,e) for the first 1, 2, ... dimensions in `order`, from one pass."""
        swept = None
        for level in range(len(order)):
            if embedding is self.inputs.embedding and level == len(embedding.sizes) - 1:
                yield self.marginal
                continue
            swept = swept or self._sweep(embedding, order)
            unset = Weighting(self._probe, np.empty(0), embedding, order[: level + 1])
            yield self._level(swept, level, unset)

    def _level(self, swept: Sweeps, level: int, kind: Weighting) -> Weighting:
        target, inputs = swept.marginals["target"][:, level], self.inputs
        if not self.estimated:
            return replace(kind, logged=_ratio(target, swept.marginals["behavior"][:, level]))
        from mdr_bench.estimation.weights.estimated import fit_density

        name = "density", kind.embedding is inputs.embedding, kind.dimensions
        fits = self._fitted.get(name, lambda: fit_density(inputs, kind.embedding, kind.dimensions))
        density = by_fold(inputs.folds, lambda k, rows: fits[k].log_density(inputs, rows))
        with np.errstate(over="ignore"):
            return replace(kind, logged=_ratio(target, np.exp(density - swept.log_scale[:, level])))


def _ratio(target: Floats, behavior: Floats) -> Floats:
    with np.errstate(all="ignore"):
        weights = target / behavior
    cause = "as the behavior policy's probability there is too small to divide by"
    checks.reject("the importance weight", weights, ~np.isfinite(weights), cause)
    return checks.frozen(weights)


def _check_propensities(inputs: Inputs, computed: Floats) -> None:
    log = inputs.log
    cause = "an action that behavior could not have taken: its probability there is zero"
    checks.reject("log.action", log.action, computed <= 0, cause)
    if log.propensity is not None:
        differs = np.abs(log.propensity - computed) > PROPENSITY_TOLERANCE * computed
        cause = f"but behavior gives that action probability {computed[np.argmax(differs)]:.6g}"
        checks.reject("log.propensity", log.propensity, differs, cause)
