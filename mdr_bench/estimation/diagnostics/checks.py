"""Which warnings an estimate gets."""

import math
from collections.abc import Iterator

from mdr_bench.estimation.diagnostics import warnings
from mdr_bench.estimation.diagnostics.warnings import Caution, warning
from mdr_bench.estimation.evidence import Evidence
from mdr_bench.estimation.formula import Summed
from mdr_bench.estimation.inference.summary import Part, Tally
from mdr_bench.estimation.weights.health import ENOUGH_ROWS


def about_estimate(evidence: Evidence, summed: Summed) -> tuple[Caution, ...]:
    """Return the warnings for one formula."""
    part = evidence.part(summed)
    if not math.isfinite(evidence.totals.mean(part.scores)):
        cause = "every weight is zero" if part.normalised else "some scores are not finite"
        return (warning("undefined", cause=cause),)
    found = [*summed.formula.warnings]
    if part.weighting is not None:
        found += _about_weights(evidence, part)
        found += _about_assumptions(evidence, summed)
    return (*found, *about_log(evidence.tally))


def about_log(tally: Tally) -> Iterator[Caution]:
    """Yield the warnings that hold for any estimate from this log."""
    totals = tally.totals
    if totals.n_rows < ENOUGH_ROWS:
        yield warning("short_log", rows=totals.n_rows)
        return
    if totals.n_groups < warnings.ENOUGH_GROUPS:
        yield warning("few_groups", groups=totals.n_groups)
    if tally.extremes.n_unusual < warnings.ENOUGH_EVENTS:
        yield warning("rare_rewards", events=tally.extremes.n_unusual)


def _about_weights(evidence: Evidence, part: Part) -> Iterator[Caution]:
    """Yield what is wrong with a part's weights."""
    weighting, totals = part.weighting, evidence.totals
    assert weighting is not None
    kind = "action" if weighting.embedding is None else "marginal"
    health, n_rows = evidence.tally.health(part), totals.effective_rows
    true_rows, unsupported = n_rows, weighting.never_logged
    if weighting.known:
        profile = weighting.profile(health)
        true_rows, unsupported = profile.effective_rows(n_rows), profile.unsupported
    if 0 < health.effective_rows < ENOUGH_ROWS <= n_rows:
        yield warning("few_effective_rows", kind=kind, rows=health.effective_rows)
    elif true_rows < ENOUGH_ROWS <= n_rows:
        yield warning("heavy_tail", kind=kind)
    if health.is_unbalanced(math.sqrt(max(1 / true_rows - 1 / n_rows, 0))):
        code = "missing_weight" if health.mean < 1 else "excess_weight"
        yield warning(code, kind=kind, mean=health.mean)
    if unsupported:
        fate = (
            "rests on the model alone" if part.baseline.multiples else "counts as earning nothing"
        )
        yield warning(
            "unsupported" if weighting.known else "never_logged",
            share=unsupported,
            things="actions" if kind == "action" else "embeddings",
            fate="is assumed to be like the rest" if part.normalised else fate,
        )
    if part.cut > warnings.HARMLESS_CUT:
        yield warning("weight_cut", share=part.cut)


def _about_assumptions(evidence: Evidence, summed: Summed) -> Iterator[Caution]:
    weighting, weights = summed.formula.weighting, evidence.work.weights
    assert weighting is not None
    if weighting.embedding is None:
        if weights.propensity is None:
            yield warning("estimated_propensities")
        return
    if weights.estimated:
        yield warning("estimated_weights")
    prediction = summed.formula.prediction
    if prediction is not None and evidence.shows_direct_effect(prediction):
        yield warning("residual_direct_effect")
    elif evidence.shows_direct_effect():
        yield warning("direct_effect" if prediction is None else "modelled_direct_effect")
