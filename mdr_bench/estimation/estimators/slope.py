"""SLOPE: of estimates from noisy to biased, take the steadiest that agrees with all before it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.estimators.ladder import climb, describe_part
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.terms import Terms
from mdr_bench.kernels.sums import moments

_Candidate = TypeVar("_Candidate")
_THRESHOLDS = 12


def slope(candidates: Iterable[_Candidate], scores: Callable[[_Candidate], Floats]) -> _Candidate:
    """Go by falling half-width c while |V_i − V_j| ≤ c_i + (√6 − 1) c_j for every earlier j.

    `candidates` come least biased first. One that is no steadier than an earlier one has nothing
    to offer, and is passed over.
    """
    accepted: list[tuple[float, float, _Candidate]] = []
    for candidate in candidates:
        value, deviation, _ = moments(own := scores(candidate))
        width = 1.96 * deviation / math.sqrt(len(own))
        if accepted and width >= accepted[-1][0]:
            continue
        if any(abs(value - v) > width + (math.sqrt(6) - 1) * c for c, v, _ in accepted):
            break
        accepted.append((width, value, candidate))
    return accepted[-1][2]


def tune_threshold(formula: Callable[[float], Formula], weights: Floats, power: int) -> Formula:
    """Choose λ among the weights' own scales, each raised to `power`, and infinity."""
    scales = positive = weights[weights > 0]
    if len(positive):
        scales = np.geomspace(np.median(positive), positive.max(), _THRESHOLDS)
    with np.errstate(over="ignore"):
        thresholds = sorted({math.inf, *map(float, np.power(scales, power))}, reverse=True)
    best = slope(thresholds, lambda threshold: formula(threshold).scores)
    return replace(formula(best), choice=f"SLOPE chose λ = {best:.4g}.")


def tune_dimensions(t: Terms, formula: Formula) -> Formula:
    """Weight `formula` over the embedding dimensions that SLOPE keeps, the most telling first.

    The interval is that of the most dimensions whose weights can be trusted, so it does not depend
    on the choice being right.
    """
    if (ladder := t._once(climb)) is None:
        raise ValueError(
            "this needs an embedding of categories, or action_features or a Softmax policy to "
            "cluster"
        )
    rungs = [replace(formula, weight=weight, part=part) for part, weight in ladder.usable]
    chosen, widest = slope(reversed(rungs), lambda rung: rung.scores), rungs[-1]
    assert chosen.part is not None
    return replace(
        widest,
        shift=moments(chosen.scores).mean - moments(widest.scores).mean,
        choice=f"SLOPE chose {describe_part(t, chosen.part)}.",
        warnings=ladder.warnings,
    )
