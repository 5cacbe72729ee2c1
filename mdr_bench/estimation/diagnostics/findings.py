"""The diagnostics of one evaluation, each computed when a warning or the result first needs it."""

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Categorical, GivenLikelihood
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.diagnostics import measurements as diagnostics
from mdr_bench.estimation.diagnostics.measurements import Diagnostics
from mdr_bench.estimation.models.crossfit import CrossFit
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.terms import Terms
from mdr_bench.estimation.weights.ratios import Dimensions


class Findings:
    """What can be found out about one set of terms."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.inputs = terms, terms._inputs

    @lazy
    def binary(self) -> bool:
        """Whether every reward is 0 or 1."""
        reward = self.terms.reward
        return bool(np.all((reward == 0) | (reward == 1)))

    @lazy
    def unsupported_actions(self) -> float | None:
        """The target's mass on actions that the behavior policy never takes."""
        return diagnostics.unsupported_actions(self.inputs)

    @lazy
    def unsupported_embeddings(self) -> float | None:
        """The target's mass on embeddings that the behavior policy never gives."""
        embedding = self.terms.embedding
        if embedding is not None and self.unsupported_actions == 0:
            return 0.0
        if isinstance(embedding, Categorical):
            return diagnostics.unsupported_embeddings(self.inputs, embedding)
        return None

    def unsupported_part(self, part: Dimensions | None) -> float | None:
        """Return the same for some dimensions of an embedding, or for None the whole given one."""
        if part is None:
            return self.unsupported_embeddings
        return self.unsupported_actions and diagnostics.unsupported_embeddings(self.inputs, *part)

    @lazy
    def prediction(self) -> Floats | None:
        """The model's prediction of each logged reward, if an estimator has used the model."""
        model = self.terms._model
        if isinstance(model, Predictions):
            return model._terms.get("at_embedding", model._terms.get("at_action"))
        return model.at_embedding if "fits" in vars(model) else None

    @lazy
    def direct_effect(self) -> float | None:
        """The p-value for a direct effect in the rewards."""
        terms = self.terms
        return (
            terms._direct_effect(terms.embedding_only_model.at_logged) if terms._testable else None
        )

    def residual_effect(self, prediction: Floats) -> float | None:
        """Return the p-value for a direct effect in what `prediction` leaves unexplained."""
        if not self.terms._testable:
            return None
        model = self.terms._model
        if isinstance(model, CrossFit) and prediction is self.prediction and self._model_is_blind:
            # The two are then the same question, and ridge's residuals answer it best.
            return self.direct_effect
        return self.terms._direct_effect(prediction)

    @property
    def _model_is_blind(self) -> bool:
        return self.terms.action_features is None or isinstance(
            self.terms.embedding, GivenLikelihood
        )

    @lazy
    def weights(self) -> dict[str, Floats]:
        """The weights that are known, or that an estimator has had estimated."""
        weights, found = self.terms._weights, {}
        if weights.propensity is not None:
            found["action"] = weights.action
        if weights.likelihoods is not None and (
            not weights.estimated or "marginal" in vars(weights)
        ):
            found["marginal"] = weights.marginal
        return found

    def summary(self) -> Diagnostics:
        """Gather everything. Call it last, as it reports on what the estimators used."""
        terms, prediction = self.terms, self.prediction
        kinds = {kind: diagnostics.summarise_weights(w) for kind, w in self.weights.items()}
        return Diagnostics(
            n_rows=len(terms.log),
            n_actions=terms.target.n_actions,
            action_weights=kinds.get("action"),
            marginal_weights=kinds.get("marginal"),
            weights_estimated=terms._weights.estimated and "marginal" in kinds,
            unsupported_action_mass=self.unsupported_actions,
            unsupported_embedding_mass=self.unsupported_embeddings,
            model_r2=None
            if prediction is None
            else diagnostics.explained_share(terms.reward, prediction),
            direct_effect_p=self.direct_effect if "marginal" in kinds else None,
            residual_direct_effect_p=None
            if prediction is None
            else self.residual_effect(prediction),
        )
