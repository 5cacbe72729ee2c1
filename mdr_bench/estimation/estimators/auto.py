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
from mdr_bench.estimation.inference.totals import Linear
from mdr_bench.estimation.models.blend import Blend
from mdr_bench.estimation.models.calibrated import OfScore
from mdr_bench.estimation.models.choose import learner_for
from mdr_bench.estimation.models.combined import combined
from mdr_bench.estimation.models.crossfit import Model
from mdr_bench.estimation.models.fit import Learner
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.weights.health import Health
from mdr_bench.estimation.workspace import Workspace

#: The p-value below which a direct effect is beyond doubt, and no bound on it is believed.
_BEYOND_DOUBT = 1e-4
#: Effective rows below which weights are no help, even against a known direct effect.
_A_HANDFUL = 5
#: Standard errors from which a correction is clear, and the furthest that the value may lean.
_CLEARLY = 2.0
#: A bias whose standard error is this share of the interval's width does not matter.
_HARMLESS = 1 / 3
#: Effective rows below which the rows that carry the weight are too few to have moved the model.
_THIN = 300


def auto(work: Workspace) -> Formula | Options:
    """Blend the model with its corrections, and say how."""
    if not work.inputs.target.complete:
        choice = "auto used self-normalised weights, as a model needs more than this target gives."
        return Formula(weighting=work.weights.action, normalised=True, choice=choice)
    model, named, steady = _model(work)
    if not (rungs := _rungs(work, model)):
        choice = f"auto used {named} alone."
        return Formula(model.baseline, choice=choice, warnings=(warning("unchecked_model"),))
    return Options(rungs, partial(_choose, named, steady))


def _model(work: Workspace) -> tuple[Model, str, bool]:
    """Return the model, its name, and whether it is too smooth to follow a few heavy rows."""
    if isinstance(work.chosen_model, Predictions):
        return work.chosen_model, "your predictions", False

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
    named = first + (extras and f" (plus {extras}, chosen out of fold)")
    return model, named, all(isinstance(blend.terms[0].fit, OfScore) for blend in blends)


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


def _choose(model: str, steady: bool, evidence: Evidence, rungs: Sequence[Summed]) -> Choice:
    bound, doubted, why = _bound(evidence, rungs)
    relied_on = rungs if doubted else rungs[:-1]
    usable = [rung for rung in relied_on if _is_usable(evidence, rung, alone=len(rungs) == 1)]
    totals, (low, high) = evidence.totals, evidence.tally.extremes.bounds
    plain = rungs[0].baseline + REWARD - rungs[0].prediction
    text = f"auto used {model}. The log has too little overlap with the target to test that."
    value = totals.mean(plain)
    if usable:
        value, z = _lean(evidence, plain, usable)
        found = f"nothing clearly wrong ({z:.1f} standard errors), so it blends the two"
        if z >= _CLEARLY:
            found = f"it off by {z:.1f} standard errors, so it leans on the weights"
        assert usable[-1].formula.weighting is not None
        over = describe(evidence.work, usable[-1].formula.weighting)
        text = f"auto checked {model} with weights over {over}. They find {found}."
    thin = evidence.tally.profile(bound).effective_rows(totals.effective_rows) < _THIN
    guess = totals.mean(plain) if steady and thin and totals.effective_rows > _THIN else None
    shift = min(max(value, low), high) - totals.mean(bound.scores)
    return Choice(replace(bound, shift=shift, guess=guess), relied_on[-1], text + why)


def _bound(evidence: Evidence, rungs: Sequence[Summed]) -> tuple[Part, bool, str]:
    """Return the part whose interval is given, whether the value needs it too, and the reason."""
    finest = evidence.part(rungs[-1])
    if len(rungs) == 1 or finest.weighting is None or finest.weighting.embedding is not None:
        return finest, True, ""
    marginal, p_value = evidence.part(rungs[-2]), evidence.direct_effect_p()
    if p_value is None or rungs[-2].formula.warnings or evidence.work.weights.estimated:
        return finest, True, ""
    if evidence.tally.health(finest).is_reliable:
        apart = _z_score(evidence, finest.scores - marginal.scores)
        p_value = min(p_value, math.erfc(apart / math.sqrt(2)))
    hidden = hidden_bias(evidence, marginal) if p_value >= _BEYOND_DOUBT else math.inf
    if hidden < math.inf:
        # What could hide is added to the interval, as far as it is large enough to matter.
        harmless = _HARMLESS * evidence.summary(marginal).width
        excess = hidden * math.sqrt(1 - (harmless / hidden) ** 2) if hidden > harmless else 0.0
        marginal = replace(marginal, hidden=excess)
        if evidence.summary(marginal).width < evidence.summary(finest).width:
            return marginal, False, " The log had the power to show a direct effect, and does not."
    if p_value < SIGNIFICANT:
        return finest, True, ""
    why = " Its interval is that of the weights over the actions, as a direct effect could hide."
    return finest, False, why


def _is_usable(evidence: Evidence, rung: Summed, *, alone: bool) -> bool:
    """Weights that lack part of the target correct nothing there, so they yield to any others."""
    health = Health.of(evidence.totals, rung.weight)
    return health.effective_rows >= _A_HANDFUL and (alone or not health.is_unbalanced())


def _lean(evidence: Evidence, plain: Linear, rungs: Sequence[Summed]) -> tuple[float, float]:
    """Move from the finest correction towards each steadier estimate in turn, the model last.

    A correction of z standard errors is kept in the share z² / (z² + 1), which would minimise the
    squared error if it were exactly as large as it looks. One that rests on a few rows is about
    one standard error by luck alone, so it gets James and Stein's share, 1 − 1 / z². Return the
    value, and the z of the whole correction.
    """
    totals, scores, reliable = evidence.totals, [plain], []
    for rung in rungs:
        health, weighting = Health.of(totals, rung.weight), rung.formula.weighting
        assert weighting is not None
        reliable.append(health.is_reliable)
        normalised = health.is_reliable if weighting.embedding else health.mean > 1
        formula = replace(rung.formula, normalised=normalised)
        scores.append(evidence.part(rung._replace(formula=formula)).scores)
    blend = anchor = scores.pop()
    for steadier, trusted in zip(scores[::-1], reliable[::-1], strict=True):
        z = _z_score(evidence, blend - steadier)
        share = 1 - 1 / (z * z + 1) if trusted else 1 - 1 / max(z * z, 1)
        blend = steadier + (blend - steadier) * share
    limit = _CLEARLY * totals.stderr(anchor)
    move = min(max(totals.mean(blend - anchor), -limit), limit)
    return totals.mean(anchor) + move, _z_score(evidence, anchor - plain)


def _z_score(evidence: Evidence, gap: Linear) -> float:
    mean, stderr = abs(evidence.totals.mean(gap)), evidence.totals.stderr(gap)
    return mean / stderr if stderr > 0 else math.inf if mean else 0.0
