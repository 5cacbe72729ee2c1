"""Every warning: its stable code, its thresholds and its text.

A warning means that something is wrong. No text names an estimator, since it may be given for any.
"""

from typing import Any

#: The p-value below which a direct effect counts as found.
SIGNIFICANT = 0.01
#: Rewards that differ from the usual one, and groups, below which their spread is a guess.
ENOUGH_EVENTS, ENOUGH_GROUPS = 10, 10
#: The share of the weight that may be cut before the model's error there matters.
HARMLESS_CUT = 0.05

_LIGHTER = {
    "action": "Weights over an embedding are lighter, as are those of a logger that explores.",
    "marginal": "Use a coarser embedding, or log more rows with more exploration.",
}
TEXTS = {
    "undefined": "The estimate is undefined: {cause}.",
    "short_log": "A log of {rows} rows is too short for a reliable interval. Log more.",
    "few_groups": "With {groups} groups the standard error is itself a guess. Log more groups.",
    "rare_rewards": (
        "All but {events} of the rewards are the same, too few to estimate a rate. Log more."
    ),
    "model_only": (
        "This estimate trusts the reward model entirely: its interval ignores the model's error "
        "and is usually far too narrow. Compare with an estimate that has weights."
    ),
    "unchecked_model": (
        "With no propensities, behavior policy or embedding, nothing can check the reward model, "
        "and the interval ignores its error. Give any of them."
    ),
    "own_estimator": (
        "This is your own function, and nothing is known of its bias: the interval allows only "
        "for its noise and for the weights that it read. Check it in a study."
    ),
    "few_effective_rows": (
        "A few rows carry nearly all the {kind} weight (effective sample size {rows:.0f}), so the "
        "value is largely luck. {lighter}"
    ),
    "heavy_tail": (
        "The log lacks the largest {kind} weights, so the value may be far off, and the interval "
        "is wide to allow for them. {lighter}"
    ),
    "missing_weight": (
        "The {kind} weights average {mean:.3g}, not 1: the log misses much of what the target "
        "does. {lighter}"
    ),
    "excess_weight": (
        "The {kind} weights average {mean:.3g}, not 1: the behavior policy or the propensities "
        "may be wrong. Check how they were recorded."
    ),
    "weight_cut": (
        "{share:.0%} of the weight was cut and left to the reward model, and the interval is wide "
        "to allow for its error there. Compare with the uncut weights."
    ),
    "unsupported": (
        "The target puts {share:.1%} of its probability on {things} that the behavior policy "
        "never gives. In the value that part {fate}, and the interval lets it earn anything. "
        "Let the logger explore them."
    ),
    "never_logged": (
        "The target puts {share:.1%} of its probability on actions that no row holds. In the "
        "value that part {fate}, and the interval lets it earn anything. Let the logger explore "
        "them."
    ),
    "estimated_propensities": (
        "The propensities were estimated from the log. That assumes that the context holds all "
        "that the logger looked at, and the interval ignores their error. Record them if you can."
    ),
    "estimated_weights": (
        "The marginal weights were estimated from the log, and the interval ignores their error. "
        "Give the behavior policy if you can, and put all that it used in the context."
    ),
    "coarse_embedding": (
        "The interval rests on weights over {what}, and ignores any bias from what those leave "
        "out. More rows would allow finer weights."
    ),
    "cluster_differences": (
        "The interval assumes that the model has the differences inside each cluster right. "
        "Compare with weights over the actions."
    ),
    "direct_effect": (
        "Rewards depend on the action beyond the embedding (a direct effect), which biases this "
        "estimate. Use a reward model with item features, or a richer embedding."
    ),
    "residual_direct_effect": (
        "Rewards depend on the action in a way that neither the embedding nor the model captures "
        "(a direct effect), which biases this estimate. Add the item features that explain it, "
        "or use a richer embedding."
    ),
    "modelled_direct_effect": (
        "Rewards depend on the action beyond the embedding (a direct effect). The model seems to "
        "capture it, but the interval ignores the model's error there, so take it as too narrow. "
        "A richer embedding would let the weights check the model."
    ),
}


class Caution(str):
    """A warning's text, with a `code` that stays the same when the wording changes."""

    code: str


def warning(code: str, **facts: Any) -> Caution:
    """Word one warning of the table."""
    caution = Caution(TEXTS[code].format(lighter=_LIGHTER.get(facts.get("kind", "")), **facts))
    caution.code = code
    return caution
