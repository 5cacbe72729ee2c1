"""The per-row terms that every estimator is made of."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.diagnostics.direct_effect import MIN_ROWS, DirectEffectTest
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.models.crossfit import CrossFit, Model, learner_for
from mdr_bench.estimation.models.items import describe
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.estimation.weights.ratios import Weights

_Value = TypeVar("_Value")


class Terms:
    """What `evaluate` hands to an estimator. Each term is (n,), read-only, and computed once.

    Your own estimator is a function from these to one score a row, whose mean is the estimate.
    The arguments of `evaluate` are here too: `log`, `target`, `behavior`, `embedding` and
    `action_features`.

    Examples
    --------
    >>> import mdr_bench as mb
    >>> def capped(terms):
    ...     return terms.action_weight.clip(max=2.0) * terms.reward
    >>> log = mb.Log(action=[0, 1], reward=[1.0, 0.0], propensity=[0.1, 0.9])
    >>> mb.evaluate(log, target=[0.5, 0.5], estimators=[capped])["capped"].value
    1.0
    """

    def __init__(self, inputs: Inputs, model: Any) -> None:
        self.log, self.target, self.behavior = inputs.log, inputs.target, inputs.behavior
        self.embedding, self.action_features = inputs.embedding, inputs.action_features
        self._inputs, self._weights = inputs, Weights(inputs)
        self._model: Model
        if isinstance(model, Predictions):
            checks.same_length("model", len(model.baseline), len(inputs.log), "log")
            self._model = model
        else:
            self._model = CrossFit(inputs, describe(inputs), learner_for(model))
        self._shared: dict[Callable[[Terms], Any], Any] = {}
        self._tested: list[tuple[Floats, float]] = []

    def _once(self, compute: "Callable[[Terms], _Value]") -> _Value:
        """Return ``compute(self)``, worked out only once for all the estimators that need it."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return cast(_Value, self._shared[compute])

    @property
    def reward(self) -> Floats:
        """r."""
        return self.log.reward

    @property
    def action_weight(self) -> Floats:
        """w(x,a) = π_e(a|x) / π_b(a|x)."""
        return self._weights.action

    @property
    def marginal_weight(self) -> Floats:
        """w(x,e) = p(e|x,π_e) / p(e|x,π_b)."""
        return self._weights.marginal

    @property
    def baseline(self) -> Floats:
        """b(x) = Σ_a π_e(a|x) q̂(x,a)."""
        return self._model.baseline

    @property
    def at_action(self) -> Floats:
        """q̂(x,a)."""
        return self._model.at_action

    @property
    def at_embedding(self) -> Floats:
        """q̂(x,a,e)."""
        return self._model.at_embedding

    @property
    def _testable(self) -> bool:
        """Whether `_direct_effect` has an embedding and enough rows to go on."""
        return self.embedding is not None and len(self.log) >= MIN_ROWS

    @lazy
    def _test(self) -> DirectEffectTest:
        return DirectEffectTest(self._weights)

    def _direct_effect(self, prediction: Floats) -> float:
        """Return the p-value for a direct effect in what `prediction` leaves unexplained."""
        for tested, p_value in self._tested:
            if tested is prediction:
                return p_value
        self._tested.append((prediction, self._test.p_value(self.reward - prediction)))
        return self._tested[-1][1]

    @lazy
    def embedding_only_model(self) -> CrossFit:
        """A ridge model of the context and the embedding alone: it cannot see a direct effect."""
        items, model = describe(self._inputs, features=False), self._model
        same = (
            isinstance(model, CrossFit)
            and model.learner is Ridge
            and model.items.features is None
            and len(model.items.embeddings) == len(items.embeddings)
        )
        return (
            model if same and isinstance(model, CrossFit) else CrossFit(self._inputs, items, Ridge)
        )
