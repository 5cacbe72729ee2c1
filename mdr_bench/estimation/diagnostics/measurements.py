"""Measurements of how far a log can be trusted to answer for the target policy."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Categorical
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.weights.exact import sweep_policies
from mdr_bench.estimation.weights.health import effective_size
from mdr_bench.kernels.sums import moments

#: Actions drawn from the target to measure support, and row-action pairs that this may cost.
_SUPPORT_DRAWS, _SUPPORT_WORK = 10_000, 1 << 28


@dataclass(frozen=True)
class WeightSummary:
    """The health of one kind of weight.

    Attributes
    ----------
    effective_sample_size
        (Σw)² / Σw².
    largest
        The largest weight.
    mean, mean_stderr
        The mean weight, whose expectation is 1 under common support, and its standard error.
    tail_index
        The shape k of a generalised Pareto fit to the largest weights. Above 0.5 they behave as if
        their variance were infinite. None if too few of them differ.
    """

    effective_sample_size: float
    largest: float
    mean: float
    mean_stderr: float
    tail_index: float | None


@dataclass(frozen=True)
class Diagnostics:
    """What an evaluation found out about its own inputs. None means not known, or not needed.

    Attributes
    ----------
    n_rows, n_actions
        The size of the problem.
    action_weights, marginal_weights
        A summary of w(x,a), and of w(x,e).
    weights_estimated
        Whether w(x,e) rests on a fitted model of the behavior policy.
    unsupported_action_mass, unsupported_embedding_mass
        The target's probability of actions, and of embeddings, that the behavior policy never
        gives, measured on draws from the target.
    model_r2
        The share of the rewards' variance that the model explains out of fold.
    direct_effect_p
        The p-value of "the reward does not depend on the action, given context and embedding".
    residual_direct_effect_p
        The same for what the model leaves unexplained, which is all that MDR needs.
    """

    n_rows: int
    n_actions: int
    action_weights: WeightSummary | None
    marginal_weights: WeightSummary | None
    weights_estimated: bool
    unsupported_action_mass: float | None
    unsupported_embedding_mass: float | None
    model_r2: float | None
    direct_effect_p: float | None
    residual_direct_effect_p: float | None

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, as ``--json`` prints it."""
        return asdict(self)

    def rows(self) -> list[tuple[str, str]]:
        """Return a label and a text for everything that is known."""
        rows = [("rows", f"{self.n_rows:,}"), ("actions", f"{self.n_actions:,}")]
        marginal = "marginal weights" + " (estimated)" * self.weights_estimated
        for label, w in (
            ("action weights", self.action_weights),
            (marginal, self.marginal_weights),
        ):
            if w is not None:
                text = f"effective rows {w.effective_sample_size:,.0f}, largest {w.largest:.3g}"
                tail = "" if w.tail_index is None else f", tail index {w.tail_index:.2f}"
                rows.append((label, f"{text}, mean {w.mean:.3g}{tail}"))
        numbers = (
            ("target on unsupported actions", self.unsupported_action_mass, "{:.1%}"),
            ("target on unsupported embeddings", self.unsupported_embedding_mass, "{:.1%}"),
            ("model R², out of fold", self.model_r2, "{:.3f}"),
            ("direct effect in rewards", self.direct_effect_p, "p = {:.2g}"),
            ("direct effect in residuals", self.residual_direct_effect_p, "p = {:.2g}"),
        )
        return rows + [(label, form.format(x)) for label, x, form in numbers if x is not None]

    def __str__(self) -> str:
        rows = self.rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def summarise_weights(weights: Floats) -> WeightSummary:
    """Summarise one kind of weight."""
    mean, deviation, _ = moments(weights)
    stderr = deviation / math.sqrt(max(len(weights) - 1, 1))
    return WeightSummary(
        effective_size(weights), float(weights.max()), mean, stderr, tail_index(weights)
    )


def tail_index(weights: Floats) -> float | None:
    """Fit the shape by Zhang and Stephens' (2009) average over the profile likelihood."""
    count = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    top = np.sort(np.partition(weights, -count - 1)[-count - 1 :])
    excess = top[top > top[0] * (1 + 1e-9)] - top[0]
    if len(excess) < 10:
        return None
    excess = np.maximum(excess / excess[-1], 1e-100)
    grid = np.arange(0.5, 30 + math.isqrt(len(excess)))
    rates = 1 + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[len(excess) // 4])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float(np.log1p(-rate * excess).mean())


def unsupported_actions(inputs: Inputs) -> float | None:
    """Return the target's probability of actions that the behavior policy never takes."""
    return _unsupported(inputs, None, None)


def unsupported_embeddings(
    inputs: Inputs, embedding: Categorical, order: list[int] | None = None
) -> float | None:
    """Return the target's probability of embeddings that the behavior policy never gives."""
    return _unsupported(inputs, embedding, order)


def _unsupported(
    inputs: Inputs, embedding: Categorical | None, order: list[int] | None
) -> float | None:
    behavior, rng = inputs.behavior, inputs.rng("support")
    if behavior is None:
        return None
    if behavior.full_support:
        return 0.0
    count = int(np.clip(_SUPPORT_WORK // behavior.n_actions, 1000, _SUPPORT_DRAWS))
    rows = np.arange(count) * len(inputs.log) // count
    actions = inputs.target.take(rows).draw(count, 1, rng)[:, 0]
    lost = np.flatnonzero(~behavior.take(rows).supports(actions))
    if embedding is None or not len(lost):
        return len(lost) / count
    # A supported action gives supported embeddings, so only the others need a look.
    likelihoods = embedding.of_codes(actions[lost], embedding.draw(actions[lost], rng), order)
    sweeps = sweep_policies({"behavior": behavior.take(rows[lost])}, actions[lost], likelihoods)
    return int(np.count_nonzero(sweeps.marginals["behavior"][:, -1] == 0)) / count


def explained_share(reward: Floats, prediction: Floats) -> float | None:
    """Return R², or None for constant rewards."""
    spread, error = moments(reward).deviation, moments(reward - prediction)
    return 1 - (math.hypot(error.mean, error.deviation) / spread) ** 2 if spread else None
