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
from mdr_bench.data.embedding import Likelihood
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.ladder import climb, describe_part
from mdr_bench.estimation.models.crossfit import CrossFit, Model
from mdr_bench.estimation.models.refine import refine
from mdr_bench.estimation.predictions import Predictions
from mdr_bench.estimation.reliability import is_reliable
from mdr_bench.estimation.terms import Terms
from mdr_bench.kernels.sums import moments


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
        return Formula(t.reward, model.baseline, choice=f"It used {named}.", warnings=(warning,))
    return replace(rungs[-1].formula, choice=named)


def _model(t: Terms) -> tuple[Model, str]:
    if not isinstance(t._model, CrossFit):
        return t._model, "your predictions"
    refined = refine(t._model)
    extras = " and ".join(name for name, _, _ in refined.stages[1:])
    return refined, "the reward model" + (extras and f" plus {extras}, which helped out of fold")


def _rungs(t: Terms, model: Model) -> list[Rung]:
    """List the corrections that the inputs allow, from coarse to fine."""
    given = model._terms if isinstance(model, Predictions) else ("at_action", "at_embedding")
    base, rungs = Formula(t.reward, model.baseline, over="embeddings"), []
    if "at_embedding" in given:
        base = replace(base, prediction=model.at_embedding)
        if isinstance(t.embedding, Likelihood):
            rungs.append(Rung("the embedding", replace(base, weight=t.marginal_weight)))
        elif (ladder := t._once(climb)) is not None:
            for part, weight in ladder.usable:
                formula = replace(base, weight=weight, part=part, warnings=ladder.warnings)
                rungs.append(Rung(describe_part(t, part), formula))
    if t._weights.propensity is not None and len(given) > 1:
        # q̂(x,a,e) leaves DR unbiased too, and takes the embedding's noise out of the residual.
        if base.prediction is None or isinstance(t.embedding, Likelihood):
            base = replace(base, prediction=model.at_action)
        rungs.append(Rung("the actions", replace(base, weight=t.action_weight, over="actions")))
    return rungs
