"""The importance weights: w(x,a) = π_e(a|x) / π_b(a|x) and w(x,e) = p(e|x,π_e) / p(e|x,π_b)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.checks import PROPENSITY_TOLERANCE, Floats
from mdr_bench.data.embedding import Categorical
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.weights.exact import Sweeps, sweep_policies


class Dimensions(NamedTuple):
    """Some dimensions of an embedding."""

    embedding: Categorical
    dimensions: list[int]


class Weights:
    """Both kinds of weight, from one pass over each policy, which also checks the policies."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, log = inputs, inputs.log
        self.likelihoods = None if inputs.embedding is None else inputs.embedding.of_log(log)
        self._policies = {"target": inputs.target}
        if inputs.behavior is not None:
            self._policies["behavior"] = inputs.behavior
        self.sweeps = sweep_policies(self._policies, log.action, self.likelihoods)
        self.propensity = self.sweeps.probability.get("behavior", log.propensity)
        if inputs.behavior is not None:
            _check_propensities(inputs, self.sweeps.probability["behavior"])

    @property
    def estimated(self) -> bool:
        """Whether the marginal weights rest on a fitted model of the behavior policy."""
        return self.inputs.behavior is None

    @lazy
    def action(self) -> Floats:
        """w(x,a) of each row."""
        if self.propensity is None:
            raise ValueError("action weights need a behavior policy or the log's propensity")
        return _ratio(self.sweeps.probability["target"], self.propensity)

    @lazy
    def marginal(self) -> Floats:
        """w(x,e) of each row."""
        if self.inputs.embedding is None:
            raise ValueError(
                "marginal weights need an embedding: item categories, or clusters of item "
                "features (Embedding.from_features, or --clusters)"
            )
        return self._level(self.sweeps, -1, None)

    def over(self, part: Dimensions) -> Floats:
        """Return w(x,e) for another embedding, or for some dimensions of one."""
        return self._level(self._sweeps(*part), -1, part)

    def ladder(
        self, embedding: Categorical, order: list[int]
    ) -> Iterator[tuple[Dimensions, Floats]]:
        """Yield w(x,e) for the first 1, 2, ... dimensions in `order`, from one pass."""
        sweeps = None
        for level in range(len(order)):
            part = Dimensions(embedding, order[: level + 1])
            if embedding is self.inputs.embedding and level == len(order) - 1:
                yield part, self.marginal
            else:
                sweeps = sweeps or self._sweeps(embedding, order)
                yield part, self._level(sweeps, level, part)

    def _sweeps(self, embedding: Categorical, order: list[int]) -> Sweeps:
        log = self.inputs.log
        likelihoods = embedding.of_codes(log.action, embedding.observed(log), order)
        return sweep_policies(self._policies, log.action, likelihoods)

    def _level(self, sweeps: Sweeps, level: int, part: Dimensions | None) -> Floats:
        target = sweeps.marginals["target"][:, level]
        if not self.estimated:
            return _ratio(target, sweeps.marginals["behavior"][:, level])
        from mdr_bench.estimation.weights.estimated import log_density

        exponent = log_density(self.inputs, part) - sweeps.log_scale[:, level]
        with np.errstate(over="ignore"):
            return _ratio(target, np.exp(exponent))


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
