"""``auto``: lean on the model as far as the weighted residuals find nothing wrong with it.

The model's baseline is steady but may be biased. Correcting it with ever finer weights removes
more of the bias and adds more noise. Starting from the finest weights that can be trusted, each
correction is kept only as far as it stands out from its own noise. The interval is that of the
finest weights, so it holds whatever was chosen.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import GivenLikelihood
from mdr_bench.estimation.diagnostics.direct_effect import SIGNIFICANT, two_sided_p, z_score
from mdr_bench.estimation.estimators.ladder import climb, describe_part
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.models.crossfit import CrossFit, Model
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.models.refine import refine
from mdr_bench.estimation.terms import Terms
from mdr_bench.estimation.weights.health import effective_size, is_reliable, is_unbalanced
from mdr_bench.kernels.sums import moments

#: Effective rows below which action weights are no help even against a known direct effect.
_A_HANDFUL = 5


class Rung(NamedTuple):
    """One way to correct the model."""

    name: str
    formula: Formula


def auto(t: Terms) -> Formula:
    """Blend the model with its corrections, and say how."""
    model, named = _model(t)
    rungs = _rungs(t, model)
    if not rungs:
        warning = (
            "With no propensities, behavior policy or embedding, nothing can check the reward "
            "model, and the interval ignores its error. Give any of them."
        )
        return Formula(
            t.reward, model.baseline, choice=f"auto used {named} alone.", warnings=(warning,)
        )
    *coarser, anchor = _trusted(t, rungs)
    plain = replace(anchor.formula, weight=np.ones(len(t.log)))
    shift = _lean(anchor.formula.scores, [plain, *(rung.formula for rung in coarser)])
    return replace(anchor.formula, shift=shift, choice=_explain(named, anchor, plain))


def _trusted(t: Terms, rungs: list[Rung]) -> list[Rung]:
    """Keep the action weights only if they are needed, as they are by far the noisiest."""
    if len(rungs) == 1 or rungs[-1].formula.over != "actions":
        return rungs
    marginal, action = rungs[-2].formula, rungs[-1].formula
    assert marginal.prediction is not None
    if is_reliable(t.action_weight):
        needed = (
            not t._testable
            or t._weights.estimated
            or bool(marginal.warnings)
            or t._direct_effect(t.embedding_only_model.at_logged) < SIGNIFICANT
            or two_sided_p(action.scores - marginal.scores) < SIGNIFICANT
        )
    else:
        # Test the model before its refinements: an effect fitted for each action uses up the very
        # evidence that the test looks for, though it captures only part of the direct effect.
        unrefined = t._model.at_logged if isinstance(t._model, CrossFit) else marginal.prediction
        needed = (
            t._testable
            and effective_size(t.action_weight) >= _A_HANDFUL
            and not is_unbalanced(t.action_weight)
            and t._direct_effect(unrefined) < SIGNIFICANT
        )
    return rungs if needed else rungs[:-1]


def _lean(anchor: Floats, coarser: list[Formula]) -> float:
    """Move from `anchor` towards each steadier estimate in turn, the coarsest last.

    A correction of z standard errors is kept in the share z² / (z² + 1), which would minimise the
    squared error if it were exactly as large as it looks. The whole move is at most one standard
    error, which bounds the loss when it is wrong. Return the move.
    """
    blend = anchor
    for formula in reversed(coarser):
        correction = blend - formula.scores
        z = z_score(correction)
        share = z**2 / (z**2 + 1) if np.ptp(correction) else 1.0
        blend = formula.scores + share * correction
    mean, deviation, _ = moments(anchor)
    limit = deviation / math.sqrt(max(len(anchor) - 1, 1))
    return float(np.clip(moments(blend).mean - mean, -limit, limit))


def _explain(model: str, anchor: Rung, plain: Formula) -> str:
    z = abs(z_score(anchor.formula.scores - plain.scores))
    if z >= 2:
        verdict = f"They find it off by {z:.1f} standard errors, so it leans on the weights"
    else:
        verdict = f"They find nothing clearly wrong ({z:.1f} standard errors), so it blends the two"
    return f"auto checked {model} with weights over {anchor.name}. {verdict}."


def _model(t: Terms) -> tuple[Model, str]:
    if not isinstance(t._model, CrossFit):
        return t._model, "your predictions"
    # Without a direct effect, an action's mean residual only reflects the contexts it was shown
    # in, and putting that in the model would bias the marginal weights' correction.
    by_action = not t._testable or t._direct_effect(t._model.at_logged) < SIGNIFICANT
    refined = refine(t._model, by_action=by_action)
    extras = " and ".join(name for name, _, _ in refined.stages[1:])
    return refined, "the reward model" + (extras and f" (plus {extras}, which helped out of fold)")


def _rungs(t: Terms, model: Model) -> list[Rung]:
    """List the corrections that the inputs allow, from coarse to fine."""
    given = model._terms if isinstance(model, Predictions) else ("at_action", "at_embedding")
    base, rungs = Formula(t.reward, model.baseline, over="embeddings"), []
    if "at_embedding" in given:
        base = replace(base, prediction=model.at_embedding)
        if isinstance(t.embedding, GivenLikelihood):
            rungs.append(Rung("the embedding", replace(base, weight=t.marginal_weight)))
        elif (ladder := t._once(climb)) is not None:
            for part, weight in ladder.usable:
                formula = replace(base, weight=weight, part=part, warnings=ladder.warnings)
                rungs.append(Rung(describe_part(t, part), formula))
    if t._weights.propensity is not None and len(given) > 1:
        # q̂(x,a,e) leaves DR unbiased too, and takes the embedding's noise out of the residual.
        if base.prediction is None or isinstance(t.embedding, GivenLikelihood):
            base = replace(base, prediction=model.at_action)
        rungs.append(Rung("the actions", replace(base, weight=t.action_weight, over="actions")))
    return rungs
