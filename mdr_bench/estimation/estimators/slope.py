"""SLOPE: of estimates from noisy to biased, take the steadiest that agrees with all before it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.estimators.ladder import climb, describe
from mdr_bench.estimation.evidence import Choice, Evidence
from mdr_bench.estimation.formula import Formula, Options, Summed
from mdr_bench.estimation.workspace import Workspace

_THRESHOLDS = 12


def slope(values: Sequence[float], widths: Sequence[float]) -> int:
    """Go by falling half-width c while |V_i − V_j| ≤ c_i + (√6 − 1) c_j for every earlier j.

    The candidates come least biased first. One that is no steadier than an earlier one has nothing
    to offer, and is passed over. Return the place of the last that is accepted.
    """
    accepted = [0]
    for i in range(1, len(values)):
        if not widths[i] < widths[accepted[-1]]:
            continue
        slack = math.sqrt(6) - 1
        if any(abs(values[i] - values[j]) > widths[i] + slack * widths[j] for j in accepted):
            break
        accepted.append(i)
    return accepted[-1]


def _select(evidence: Evidence, candidates: Sequence[Summed]) -> Summed:
    totals, scores = evidence.totals, [evidence.part(each).scores for each in candidates]
    z = 1.96 * math.sqrt(1 - 1 / totals.n_rows)
    widths = [z * totals.stderr(each) for each in scores]
    return candidates[slope([totals.mean(each) for each in scores], widths)]


def tune_threshold(
    work: Workspace,
    formula: Formula,
    shrink: Callable[[float], Floats],
    power: int,
    threshold: float | None,
) -> Formula | Options:
    """Use `threshold`, or choose λ among the weights' own scales to `power`, and infinity."""
    if threshold is not None:
        return replace(formula, shrunk=shrink(threshold))

    def learn() -> list[float]:
        scales = positive = (weights := work.weights.action.logged)[weights > 0]
        if len(positive):
            scales = np.geomspace(np.median(positive), positive.max(), _THRESHOLDS)
        with np.errstate(over="ignore"):
            return sorted({math.inf, *map(float, np.power(scales, power))}, reverse=True)

    def choose(evidence: Evidence, candidates: Sequence[Summed]) -> Choice:
        best = _select(evidence, candidates)
        return Choice(evidence.part(best), best, best.formula.choice)

    formulas = [
        replace(formula, shrunk=shrink(limit), choice=f"SLOPE chose λ = {limit:.4g}.")
        for limit in work.fitted.get(("thresholds", power), learn)
    ]
    return Options(formulas, choose)


def tune_dimensions(work: Workspace, formula: Formula) -> Options:
    """Weight `formula` over the embedding dimensions that SLOPE keeps, the most telling first.

    The interval is that of the most dimensions whose weights can be trusted, so it does not depend
    on the choice being right.
    """
    if (ladder := work.once(climb)) is None:
        raise ValueError(
            "this needs an embedding of categories, or action_features or a Softmax policy to "
            "cluster"
        )

    def choose(evidence: Evidence, rungs: Sequence[Summed]) -> Choice:
        chosen, widest = _select(evidence, rungs[::-1]), evidence.part(rungs[-1])
        shift = evidence.totals.mean(evidence.part(chosen).scores - widest.scores)
        return Choice(replace(widest, shift=shift), rungs[-1], chosen.formula.choice)

    formula = replace(formula, warnings=ladder.warnings)
    formulas = [
        replace(formula, weighting=rung, choice=f"SLOPE chose {describe(work, rung)}.")
        for rung in ladder.rungs
    ]
    return Options(formulas, choose)
