"""The three steps of every evaluation.

`fit` learns models and choices from training rows: the whole log, or a sample of a long one.
`score` turns any block of rows into a `Tally`, and tallies add up. `conclude` turns the tally of
the whole log into estimates. Several targets go through together, so that their differences need
no second pass.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Categorical
from mdr_bench.estimation.diagnostics.checks import about_estimate, about_log
from mdr_bench.estimation.diagnostics.direct_effect import EffectTest, is_testable
from mdr_bench.estimation.diagnostics.measurements import measure
from mdr_bench.estimation.estimators import Estimator, default_estimators, resolve_all
from mdr_bench.estimation.evidence import Choice, Evidence
from mdr_bench.estimation.fitted import Fitted
from mdr_bench.estimation.formula import Formula, Options, Summed
from mdr_bench.estimation.inference.summary import LOGGED, Tally
from mdr_bench.estimation.inference.totals import Columns, Ruler
from mdr_bench.estimation.inference.verdicts import Grounds
from mdr_bench.estimation.inputs import Inputs
from mdr_bench.estimation.models.predictions import Predictions
from mdr_bench.estimation.results import Estimate, Evaluation
from mdr_bench.estimation.source import Rows, Source
from mdr_bench.estimation.workspace import Workspace
from mdr_bench.kernels.threads import serial_libraries


@dataclass(frozen=True, eq=False)
class Plan:
    """All that scoring a block needs. It holds no rows, and can be sent to another process."""

    model: Any
    #: For each target.
    estimators: Sequence[Sequence[Estimator]]
    fitted: Sequence[Fitted]
    #: The centres and units in which the training rows were summed.
    ruler: Ruler | None = None


class Reading:
    """One target's formulas and diagnostics on some rows, as columns."""

    def __init__(self, work: Workspace, estimators: Sequence[Estimator], columns: Columns) -> None:
        self.work, weights, reward = work, work.weights, work.inputs.log.reward
        self.options: dict[str, tuple[Options | None, list[Summed]]] = {}
        for each in estimators:
            with checks.naming(each.name):
                found = each.formula(work)
            options = None if isinstance(found, Formula) else found
            formulas = [found] if isinstance(found, Formula) else found.formulas
            exact = work.chosen_model == "ridge" and each.name != "auto"
            self.options[each.name] = options, [self._summed(f, columns, exact) for f in formulas]
        self.summed = [summed for _, some in self.options.values() for summed in some]
        #: The weights that are known, or that an estimator has had estimated.
        self.weights: dict[str, Summed] = {}
        for kind, known in (
            ("action", weights.propensity is not None),
            ("marginal", weights.likelihoods is not None and not weights.estimated),
        ):
            if known or kind in vars(weights):
                plain = Formula(weighting=getattr(weights, kind), normalised=True)
                self.weights[kind] = plain.summed(reward, columns)
        self.prediction = columns.add(work.prediction)
        self.tests = list(self._tests(columns)) if is_testable(work) else []

    def _summed(self, formula: Formula, columns: Columns, exact: bool) -> Summed:
        work, reward = self.work, self.work.inputs.log.reward
        summed = formula.summed(reward, columns)
        if not _learned_past_embedding(work, formula):
            return summed
        blind = work.embedding_model
        # Averaged as the model's own baseline is, so that the noise of any draws cancels.
        baseline = blind.baseline if exact else blind.drawn_baseline
        other = Formula(baseline, formula.weighting, blind.at_logged)
        without = other.summed(reward, columns)
        gap = summed.baseline + summed.correction - without.baseline - without.correction
        return summed._replace(unchecked=gap)

    def _tests(self, columns: Columns) -> Iterator[tuple[Floats | None, EffectTest]]:
        work = self.work
        formulas = [each.formula for each in (*self.summed, *self.weights.values())]
        marginal = [f for f in formulas if f.weighting and f.weighting.embedding is not None]
        if not marginal:
            return
        in_rewards = EffectTest.of(work, work.embedding_model.at_logged, columns)
        yield None, in_rewards
        predictions = {id(p): p for p in (work.prediction, *(f.prediction for f in marginal))}
        for prediction in predictions.values():
            if prediction is not None:
                # The two are then the same question, and ridge's residuals answer it best.
                same = prediction is work.prediction and work.model_ignores_actions
                yield prediction, in_rewards if same else EffectTest.of(work, prediction, columns)


def _learned_past_embedding(work: Workspace, formula: Formula) -> bool:
    """Tell whether weights over the embedding correct a fitted model that sees more than that."""
    embedding, weighting = work.inputs.embedding, formula.weighting
    if weighting is None or formula.prediction is None or formula.scores is not None:
        return False
    if weighting.embedding is not embedding or not isinstance(embedding, Categorical):
        return False
    blind = formula.prediction is work.prediction and work.model_ignores_actions
    return not blind and not isinstance(work.chosen_model, Predictions)


@dataclass(frozen=True, eq=False)
class Trained:
    """The outcome of the fit step: the plan, and the training rows as it scores them."""

    plan: Plan
    readings: Sequence[Reading]
    rows: Rows
    tally: Tally


def fit(targets: Sequence[Inputs], model: Any, estimators: Any) -> Trained:
    """Learn from one set of rows, given once for each target. See `evaluate` for the rest."""
    chosen = [
        resolve_all(
            default_estimators(x.log, x.target, x.behavior, x.embedding)
            if estimators is None
            else estimators
        )
        for x in targets
    ]
    plan = Plan(model, chosen, [Fitted() for _ in targets])
    readings, rows = _read(plan, targets)
    tally = rows.tally()
    ruler = Ruler(tally.totals.centre, tally.totals.unit)
    return Trained(
        replace(plan, fitted=[each.closed() for each in plan.fitted], ruler=ruler),
        readings,
        rows,
        tally,
    )


def score(plan: Plan, targets: Sequence[Inputs]) -> Tally:
    """Sum one block of rows, given once for each target."""
    return score_rows(plan, targets).tally(plan.ruler)


def score_rows(plan: Plan, targets: Sequence[Inputs]) -> Rows:
    """Return what `score` would sum."""
    return _read(plan, targets)[1]


def _read(plan: Plan, targets: Sequence[Inputs]) -> tuple[list[Reading], Rows]:
    log, columns = targets[0].log, Columns()
    assert all(inputs.log is log for inputs in targets)
    centre, unit = plan.ruler or Ruler.of([log.reward])
    columns.add(log.reward)
    columns.add(np.square(log.reward / unit[0] - centre[0] / unit[0]))
    with serial_libraries():
        readings = []
        for inputs, fitted, estimators in zip(targets, plan.fitted, plan.estimators, strict=True):
            readings.append(Reading(Workspace(inputs, plan.model, fitted), estimators, columns))
    if plan.ruler is not None and len(columns.arrays) != len(plan.ruler.centre):
        raise ValueError("estimators: each must use the same terms on every block of the log")
    return readings, Rows(log, columns.arrays)


def conclude(
    trained: Trained,
    level: float,
    tally: Tally | None = None,
    rescore: Callable[[], Iterable[Rows]] | None = None,
) -> list[Evaluation]:
    """Return each target's evaluation.

    By default the training rows are the whole log. For a longer one, give the sum of its blocks'
    tallies, and a function that goes through `score_rows` of each block again, in order. That is
    only called if per-row numbers are asked for.
    """
    source = Source(
        trained.tally if tally is None else tally,
        partial(list, [trained.rows]) if rescore is None else rescore,
    )
    with serial_libraries():
        return [_evaluation(reading, source, level) for reading in trained.readings]


def _evaluation(reading: Reading, source: Source, level: float) -> Evaluation:
    evidence = Evidence(reading.work, source.tally, level, reading.tests)
    estimates = {}
    for name, (options, summed) in reading.options.items():
        choice = Choice(evidence.part(summed[0]), summed[0], summed[0].formula.choice)
        if options is not None:
            choice = options.choose(evidence, summed)
        warnings = about_estimate(evidence, choice.warned_as)
        estimates[name] = Estimate.of(
            name, [(1, choice.part)], source, level, warnings, choice.text
        )
    logged = Estimate.of("logged", [(1, LOGGED)], source, level, tuple(about_log(source.tally)))
    diagnostics = measure(evidence, reading.weights, reading.prediction)
    grounds = _grounds(evidence, [*reading.summed, *reading.weights.values()])
    sample = {kind: getattr(reading.work.weights, kind).logged for kind in reading.weights}
    weights = {kind: summed.weight for kind, summed in reading.weights.items()}
    return Evaluation(estimates, diagnostics, logged, source, sample, weights, grounds)


def _grounds(evidence: Evidence, summed: Sequence[Summed]) -> Grounds:
    """Choose what the verdict rests on: of each kind of weight, the first formula with a model."""
    best: dict[bool, Summed] = {}
    for each in sorted(summed, key=lambda each: each.formula.prediction is None):
        formula, weighting = each.formula, each.formula.weighting
        if weighting is not None and formula.shrunk is None and formula.scores is None:
            given = weighting.embedding is evidence.work.inputs.embedding
            if weighting.embedding is None or (given and weighting.dimensions is None):
                best.setdefault(weighting.embedding is None, each)
    codes = {
        by_action: {warning.code for warning in about_estimate(evidence, each)}
        for by_action, each in best.items()
    }
    parts = {by_action: evidence.part(each) for by_action, each in best.items()}
    return Grounds(
        parts.get(True), codes.get(True, set()), parts.get(False), codes.get(False, set())
    )
