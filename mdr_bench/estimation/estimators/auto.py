"""``auto``: lean on the model as far as the weighted residuals find nothing wrong with it.

The model's baseline is steady but may be biased. Correcting it with ever finer weights removes
more of the bias and adds more noise, so each correction is kept only as far as it stands out from
its own noise. The interval is that of the weights over actions, which holds whatever was chosen,
unless the log had the power to show a direct effect and showed none.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import GivenLikelihood
from mdr_bench.estimation.diagnostics.direct_effect import Probes, is_testable
from mdr_bench.estimation.diagnostics.power import hidden_bias
from mdr_bench.estimation.diagnostics.warnings import SIGNIFICANT, warning
from mdr_bench.estimation.estimators.ladder import climb, describe
from mdr_bench.estimation.evidence import Choice, Evidence
from mdr_bench.estimation.formula import Formula, Options, Summed
from mdr_bench.estimation.inference.summary import REWARD, Part
from mdr_bench.estimation.models.blend import Blend
from mdr_bench.estimation.models.choose import learner_for
from mdr_bench.estimation.models.combined import combined
from mdr_bench.estimation.models.crossfit import Model
from mdr_bench.estimation.models.fit import Learner
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.workspace import Workspace

#: The p-value below which a direct effect is beyond doubt, and no bound on it is believed.
_BEYOND_DOUBT = 1e-4
#: Effective rows below which weights are no help, even against a known direct effect.
_A_HANDFUL = 5
#: Standard errors from which a correction is called clear.
_CLEARLY = 2.0


def auto(work: Workspace) -> Formula | Options:
    """Blend the model with its corrections, and say how."""
    if not work.inputs.target.complete:
        choice = "auto used self-normalised weights, as a model needs more than this target gives."
        return Formula(weighting=work.weights.action, normalised=True, choice=choice)
    model, named = _model(work)
    if not (rungs := _rungs(work, model)):
        choice = f"auto used {named} alone."
        return Formula(model.baseline, choice=choice, warnings=(warning("unchecked_model"),))
    return Options(rungs, partial(_choose, named))


def _model(work: Workspace) -> tuple[Model, str]:
    if isinstance(work.chosen_model, Predictions):
        return work.chosen_model, "your predictions"

    def learner() -> Learner:
        weights = work.weights
        known = [weights.action.logged] if weights.by_action else []
        known += [] if weights.likelihoods is None else [weights.marginal.logged]
        probes = work.once(Probes) if is_testable(work) else None

        def actions_matter(rows: Ints, residual: Floats) -> bool:
            p_values = [0.0] if probes is None else probes.learned_p_values(rows, residual)
            return min(p_values, default=1.0) < SIGNIFICANT

        # The curves are among the candidates in any case.
        base = "ridge" if work.chosen_model == "calibrated" else work.chosen_model
        return partial(combined, work.view, learner_for(base, work.view), known, actions_matter)

    model = work.cross_fit("auto", learner)
    blends = [fit for fit in model.fits if isinstance(fit, Blend)]
    first, *others = dict.fromkeys(term.name for blend in blends for term in blend.terms)
    extras = " and ".join(others)
    return model, first + (extras and f" (plus {extras}, which helped out of fold)")


def _rungs(work: Workspace, model: Model) -> list[Formula]:
    """List the corrections that the inputs allow, from coarse to fine."""
    given = model.given if isinstance(model, Predictions) else ("at_action", "at_embedding")
    base, rungs, embedding = Formula(model.baseline), [], work.inputs.embedding
    if "at_embedding" in given:
        base = replace(base, prediction=model.at_embedding)
        if isinstance(embedding, GivenLikelihood):
            rungs.append(replace(base, weighting=work.weights.marginal))
        elif (ladder := work.once(climb)) is not None:
            rungs += [replace(base, weighting=w, warnings=ladder.warnings) for w in ladder.rungs]
    if work.weights.by_action and len(given) > 1:
        # q̂(x,a,e) leaves DR unbiased too, and takes the embedding's noise out of the residual.
        if base.prediction is None or isinstance(embedding, GivenLikelihood):
            base = replace(base, prediction=model.at_action)
        rungs.append(replace(base, weighting=work.weights.action))
    return rungs


def _choose(model: str, evidence: Evidence, rungs: Sequence[Summed]) -> Choice:
    parts = [evidence.part(rung) for rung in rungs]
    bound, doubted, why = _bound(evidence, rungs, parts)
    used = rungs if doubted else rungs[:-1]
    value, z = _lean(evidence, used)
    low, high = evidence.tally.extremes.bounds
    shift = min(max(value, low), high) - evidence.totals.mean(bound.scores)
    assert used[-1].formula.weighting is not None
    found = f"They find nothing clearly wrong ({z:.1f} standard errors), so it blends the two"
    if z >= _CLEARLY:
        found = f"They find it off by {z:.1f} standard errors, so it leans on the weights"
    checked = f"auto checked {model} with weights over "
    text = f"{checked}{describe(evidence.work, used[-1].formula.weighting)}. {found}."
    if evidence.tally.health(parts[len(used) - 1]).effective_rows < _A_HANDFUL:
        text = f"auto used {model}, which the log has too little overlap with the target to test."
    return Choice(replace(bound, shift=shift), used[-1], text + why)


def _bound(
    evidence: Evidence, rungs: Sequence[Summed], parts: Sequence[Part]
) -> tuple[Part, bool, str]:
    """Return the part whose interval is given, whether the value needs it too, and the reason."""
    finest = parts[-1]
    if len(parts) == 1 or finest.weighting is None or finest.weighting.embedding is not None:
        return finest, True, ""
    p_value = evidence.direct_effect_p()
    if p_value is None or rungs[-2].formula.warnings or evidence.work.weights.estimated:
        return finest, True, ""
    hidden = hidden_bias(evidence, parts[-2]) if p_value >= _BEYOND_DOUBT else math.inf
    if hidden < math.inf:
        marginal = replace(parts[-2], hidden=hidden)
        if evidence.summary(marginal).width < evidence.summary(finest).width:
            return (
                marginal,
                False,
                " The log had the power to show a direct effect, and shows none.",
            )
    if p_value < SIGNIFICANT:
        return finest, True, ""
    why = " Its interval is that of the weights over the actions, as a direct effect could hide."
    return finest, False, why


def _lean(evidence: Evidence, rungs: Sequence[Summed]) -> tuple[float, float]:
    totals = evidence.totals
    parts = [evidence.part(rung) for rung in rungs]
    plain = parts[0].baseline + REWARD - parts[0].prediction
    parts = [
        p
        for p in parts
        if evidence.tally.health(p).effective_rows >= 30
        and not evidence.tally.health(p).is_unbalanced()
    ]
    if not parts:
        return totals.mean(plain), 0.0
    blend = anchor = parts[-1].scores
    for scores in [*(p.scores for p in parts[-2::-1]), plain]:
        correction = blend - scores
        z = totals.mean(correction) / (totals.stderr(correction) or math.inf)
        blend = scores + correction * (z * z / (z * z + 1))
    limit = totals.stderr(anchor)
    z = abs(totals.mean(anchor - plain)) / (totals.stderr(anchor - plain) or math.inf)
    return totals.mean(anchor) + min(max(totals.mean(blend - anchor), -limit), limit), z
