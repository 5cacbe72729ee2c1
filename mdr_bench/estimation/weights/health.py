"""When importance weights can be trusted."""

from typing import NamedTuple

from mdr_bench.data.checks import Floats
from mdr_bench.data.log import Log
from mdr_bench.estimation.inference.totals import Linear, Totals

#: The usual minimum for a mean to be near normal, applied to effective rows.
ENOUGH_ROWS = 30
#: Standard errors that chance may explain, and a mean weight's distance from 1 that never matters.
CHANCE, _ROUNDING = 4.0, 0.01


class Health(NamedTuple):
    """What a log shows of its own weights."""

    mean: float
    stderr: float
    #: (Σw)² / Σw²: how many equally weighted rows would be worth as much.
    effective_rows: float

    @staticmethod
    def of(totals: Totals, weight: Linear) -> "Health":
        """Read it off the totals."""
        mean, n_rows = totals.mean(weight), totals.n_rows
        relative = totals.row_stderr(weight) / mean if mean > 0 else float("inf")
        rows = 1 / (1 / totals.effective_rows + relative * relative * (n_rows - 1) / n_rows)
        return Health(mean, totals.stderr(weight) if totals.n_groups > 1 else 0.0, rows)

    def is_unbalanced(self, true_stderr: float = 0.0) -> bool:
        """Whether the mean weight is further from 1, its expectation, than chance allows."""
        return abs(self.mean - 1) > max(CHANCE * max(self.stderr, true_stderr), _ROUNDING)

    @property
    def is_reliable(self) -> bool:
        """Whether the weights spread over enough rows, and cover what the target does."""
        return self.effective_rows >= ENOUGH_ROWS and not self.is_unbalanced()


def is_reliable(weights: Floats, log: Log) -> bool:
    """Judge the weights of a log's rows."""
    return Health.of(Totals.of([weights], log), Linear({0: 1.0})).is_reliable
