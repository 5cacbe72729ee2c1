"""Plain-language reasons not to believe an interval, and what to try instead."""

from collections.abc import Iterator

import numpy as np

from mdr_bench.estimation.diagnostics.direct_effect import SIGNIFICANT
from mdr_bench.estimation.diagnostics.findings import Findings
from mdr_bench.estimation.diagnostics.measurements import tail_index
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.weights.health import ENOUGH_ROWS, effective_size, is_unbalanced
from mdr_bench.kernels.sums import moments

_ENOUGH_EVENTS = 10
#: Vehtari and others' limit, past which importance sampling converges too slowly to be trusted.
_HEAVY_TAIL = 0.7
#: A share of the weight that an estimate with no model cannot do without, even if chance lost it.
_MISSING = 0.1
_LIGHTER = {
    "actions": "Try mdr or auto with an embedding.",
    "embeddings": "Try a coarser embedding, mdr-slope or auto, or log more rows.",
}


def cautions(formula: Formula, findings: Findings) -> tuple[str, ...]:
    """Return the warnings for one estimate."""
    if not np.isfinite(formula.scores).all():
        cause = "every weight is zero" if formula.normalised else "some scores are not finite"
        return (f"The estimate is undefined: {cause}.",)
    return (*formula.warnings, *_about_weights(formula, findings), *_about_log(findings))


def _about_log(findings: Findings) -> Iterator[str]:
    reward = findings.terms.reward
    if len(reward) < ENOUGH_ROWS:
        yield f"A log of {len(reward)} rows is too short for a reliable interval. Log more."
    elif (
        findings.binary
        and (rare := int(min(reward.sum(), len(reward) - reward.sum()))) < _ENOUGH_EVENTS
    ):
        yield f"All but {rare} of the rewards are the same, too few to estimate a rate. Log more."


def _about_weights(formula: Formula, findings: Findings) -> Iterator[str]:
    if formula.weight is None or formula.over is None:
        return
    weights = formula.weight if formula.unshrunk is None else formula.unshrunk
    kind = "action" if formula.over == "actions" else "marginal"
    advice, mean = _LIGHTER[formula.over], moments(weights).mean
    if (size := effective_size(weights)) < ENOUGH_ROWS <= len(weights):
        yield (
            f"A few rows carry nearly all the weight (effective sample size {size:.0f}), so the "
            f"standard error itself is unreliable. {advice}"
        )
    elif size < len(weights) / 50 and size < 1000 and (tail_index(weights) or 0) > _HEAVY_TAIL:
        yield (
            f"The {kind} weights have a very heavy tail, so the log probably lacks the largest of "
            f"them, and the interval is too narrow. {advice}"
        )
    if is_unbalanced(weights) or (formula.baseline is None and mean < 1 - _MISSING):
        cause = (
            "the log misses much of what the target does"
            if mean < 1
            else "the behavior policy or the propensities may be wrong"
        )
        yield f"The {kind} weights average {mean:.3g}, not 1: {cause}. {advice}"
    elif not formula.normalised and _imbalance(formula) > 1:
        yield (
            f"The {kind} weights average {mean:.3g}, not 1, which moves this estimate by "
            "more than its standard error. Try a self-normalised estimator or a better model."
        )
    if (
        formula.unshrunk is not None
        and (lost := 1 - moments(formula.weight).mean / (mean or 1)) > 0.05
    ):
        yield (
            f"{lost:.0%} of the weight was cut and left to the reward model, whose error the "
            "interval ignores. Compare with mdr or auto."
        )
    if formula.over == "actions":
        yield from _about_support(findings.unsupported_actions, formula, advice)
    else:
        yield from _about_embedding(formula, findings)


def _imbalance(formula: Formula) -> float:
    """Return, in standard errors, how far self-normalising would move the estimate."""
    assert formula.weight is not None
    mean, spread = moments(formula.weight).mean, moments(formula.scores).deviation
    if not mean or not spread:
        return 0.0
    correction = np.mean(formula.weight * formula.residual)
    return float(abs(correction / mean - correction) / spread * np.sqrt(len(formula.weight)))


def _about_support(mass: float | None, formula: Formula, advice: str) -> Iterator[str]:
    if mass:
        rest = (
            "counts as earning nothing" if formula.baseline is None else "rests on the model alone"
        )
        if formula.normalised:
            rest = "is assumed to be like the rest"
        yield (
            f"The target puts {mass:.1%} of its probability on {formula.over} that the behavior "
            f"policy never gives, and that part {rest}. {advice}"
        )


def _about_embedding(formula: Formula, findings: Findings) -> Iterator[str]:
    if findings.terms._weights.estimated:
        yield (
            "The marginal weights were estimated from the log, and the interval ignores their "
            "error. Give the behavior policy if you can, and put all that it used in the context."
        )
    yield from _about_support(
        findings.unsupported_part(formula.part), formula, _LIGHTER["embeddings"]
    )
    in_rewards = _found(findings.direct_effect)
    if formula.prediction is None:
        if in_rewards:
            yield (
                "Rewards depend on the action beyond the embedding (a direct effect), which biases "
                "this estimate. Try mdr with item features, or a richer embedding."
            )
    elif _found(findings.residual_effect(formula.prediction)):
        yield (
            "Rewards depend on the action in a way that neither the embedding nor the model "
            "captures (a direct effect), which biases this estimate. Add the item features that "
            "explain it, or use a richer embedding."
        )
    elif in_rewards:
        yield (
            "Rewards depend on the action beyond the embedding (a direct effect). The model seems "
            "to capture it, but the interval ignores the model's error there, so take it as too "
            "narrow. A richer embedding would let the weights check the model."
        )


def _found(p_value: float | None) -> bool:
    return p_value is not None and p_value < SIGNIFICANT
