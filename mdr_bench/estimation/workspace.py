"""The state that estimators and diagnostics share on one block of rows, computed when needed."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Categorical
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.fitted import Fitted
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.models.choose import check_model, learner_for
from mdr_bench.estimation.models.crossfit import CrossFit, Model, fit_folds
from mdr_bench.estimation.models.fit import Learner
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.estimation.models.view import View
from mdr_bench.estimation.weights.ratios import Weights

_Value = TypeVar("_Value")


class Workspace:
    """Weights and predictions. What they rest on is learned here, or is in `fitted` already."""

    def __init__(self, inputs: Inputs, model: Any, fitted: Fitted) -> None:
        if isinstance(model, Predictions):
            checks.same_length("model", len(model.baseline), len(inputs.log), "log")
        else:
            check_model(model)
        self.inputs, self.chosen_model, self.fitted = inputs, model, fitted
        self.weights = Weights(inputs, fitted)
        self._shared: dict[Callable[[Workspace], Any], Any] = {}

    def once(self, compute: "Callable[[Workspace], _Value]") -> _Value:
        """Return ``compute(self)``, worked out only once for these rows."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return cast(_Value, self._shared[compute])

    def cross_fit(self, name: str, learner: Callable[[], Learner]) -> CrossFit:
        """Return the predictions of a model that is fitted once, under `name`."""
        if not self.inputs.target.complete:
            raise ValueError(
                "a reward model needs the target's probability of every action, not only of the "
                "logged one"
            )
        return CrossFit(
            self.inputs, self.fitted.get(name, lambda: fit_folds(self.inputs, learner()))
        )

    @lazy
    def view(self) -> View:
        """All that a model may see of an action."""
        return View.of(self.inputs)

    @lazy
    def model(self) -> Model:
        """The reward model that was asked for."""
        if isinstance(self.chosen_model, Predictions):
            return self.chosen_model
        return self.cross_fit("model", lambda: learner_for(self.chosen_model, self.view))

    @property
    def prediction(self) -> Floats | None:
        """That model's prediction of each logged reward, if it was given or has been fitted."""
        if isinstance(model := self.chosen_model, Predictions):
            return model.given.get("at_embedding", model.given.get("at_action"))
        return self.model.at_embedding if "model" in self.fitted else None

    @property
    def model_ignores_actions(self) -> bool:
        """Whether that model sees nothing of an action but its embedding."""
        inputs, model = self.inputs, self.chosen_model
        given = isinstance(model, Predictions) or model == "calibrated"
        hidden = not isinstance(inputs.embedding, Categorical)
        return not given and (inputs.action_features is None or hidden)

    @lazy
    def embedding_model(self) -> CrossFit:
        """A ridge model of the context and the embedding alone: it cannot see a direct effect."""
        embedding = (
            self.inputs.embedding if isinstance(self.inputs.embedding, Categorical) else None
        )
        if embedding is not None and self.chosen_model == "ridge" and self.model_ignores_actions:
            return cast(CrossFit, self.model)
        return self.cross_fit("embedding model", lambda: partial(Ridge, View(embedding)))
