"""The form that every estimator takes: baseline + weight × (reward − prediction)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.diagnostics.warnings import Caution
from mdr_bench.estimation.inference.totals import Columns, Linear
from mdr_bench.estimation.weights.weighting import Weighting

if TYPE_CHECKING:
    from mdr_bench.estimation.evidence import Choice, Evidence


@dataclass(frozen=True, eq=False)
class Formula:
    """An estimator's terms for some rows. A missing term is zero."""

    baseline: Floats | None = None
    #: The weights, and what they are ratios of, which decides what the estimate assumes.
    weighting: Weighting | None = None
    prediction: Floats | None = None
    #: What stands in for the weights, if they are cut or shrunk towards zero.
    shrunk: Floats | None = None
    #: Whether each weight is divided by the mean weight.
    normalised: bool = False
    #: The scores themselves, for a user's own estimator; the terms are then those that it read.
    scores: Floats | None = None
    choice: str | None = None
    warnings: tuple[Caution, ...] = ()

    def summed(self, reward: Floats, columns: Columns) -> "Summed":
        """Add the terms to the columns that will be summed."""
        weight = None if self.weighting is None else self.weighting.logged
        used = weight if self.shrunk is None else self.shrunk
        baseline, correction = columns.add(self.baseline), Linear()
        if self.scores is not None:
            correction = columns.add(self.scores) - baseline
        elif used is not None:
            correction = columns.product(used, reward, self.prediction)
        parts = (columns.add(term) for term in (self.prediction, weight, used))
        summed = Summed(self, baseline, correction, *parts)
        if (
            self.weighting is None
            or self.weighting.embedding is not None
            or self.scores is not None
        ):
            return summed
        return summed._replace(unmodelled=columns.product(self.weighting.logged, reward, None))


class Summed(NamedTuple):
    """A formula's terms, as columns of the totals."""

    formula: Formula
    baseline: Linear
    #: The weight times the residual.
    correction: Linear
    prediction: Linear
    weight: Linear
    shrunk: Linear
    #: For weights over actions: the weight times the reward.
    unmodelled: Linear | None = None
    #: For marginal weights: what the model adds by seeing the action, which they cannot check.
    unchecked: Linear | None = None


class Options(NamedTuple):
    """Formulas that are all scored, and how to choose among them once the whole log is summed."""

    formulas: Sequence[Formula]
    choose: "Callable[[Evidence, Sequence[Summed]], Choice]"
