"""From scores to a value, a standard error and an interval."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mdr_bench.data.checks import Floats
from mdr_bench.kernels.sums import moments


class Summary(NamedTuple):
    """An estimate without its name or warnings."""

    value: float
    stderr: float
    interval: tuple[float, float]


def summarise(scores: Floats, level: float, effective_trials: float | None = None) -> Summary:
    """Return the mean score, its standard error, and Student's interval widened for skew.

    When a few large scores carry the mean, a log that has too few of them also shows too small an
    error. So the variance is taken to grow linearly with the true value, at the rate that the
    third moment shows, and the interval reaches as far as a test at that variance accepts.

    For rewards of 0 or 1, `effective_trials` is the weights' effective sample size. The rate is
    then at least that of Wilson's interval, which leaves room above a log without a single click.
    """
    n_rows = len(scores)
    if not np.isfinite(scores).all():
        return Summary(math.nan, math.nan, (math.nan, math.nan))
    mean, deviation, skewness = moments(scores)
    if n_rows == 1:
        return Summary(mean, math.nan, (-math.inf, math.inf))
    stderr = deviation / math.sqrt(n_rows - 1)
    quantile = float(stdtrit(n_rows - 1, (1 + level) / 2))
    rates = [0.0, skewness * deviation / n_rows]
    if effective_trials:
        rates.append((1 - 2 * min(max(mean, 0.0), 1.0)) / effective_trials)

    def reach(rate: float) -> float:
        lean = quantile**2 * rate / 2
        return lean + math.hypot(quantile * stderr, lean)

    return Summary(mean, stderr, (mean - reach(-min(rates)), mean + reach(max(rates))))
