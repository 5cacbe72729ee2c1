"""Turn replications into errors."""

import math

import numpy as np
import polars as pl

from mdr_bench.data.checks import Floats


def summarise(estimates: pl.DataFrame) -> pl.DataFrame:
    """Return one row per value and estimator.

    Errors are over the defined estimates, and `undefined` counts the others. Coverage is over all
    logs: an undefined estimate misses. The variance divides by the number of logs, so that the MSE
    is the squared bias plus the variance.
    """
    rows = []
    for (value, name), group in estimates.group_by("value", "estimator", maintain_order=True):
        defined = group.filter(pl.col("estimate").is_finite())
        truth = group["true_value"][0]
        errors = defined["estimate"].to_numpy() - truth
        low, high = group["low"].to_numpy(), group["high"].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            bias = _mean(errors)
            variance = _mean((errors - bias) ** 2)
            rows.append(
                {
                    "value": value,
                    "estimator": name,
                    "mse": bias * bias + variance,
                    "mse_stderr": standard_error(errors**2),
                    "squared_bias": bias * bias,
                    "variance": variance,
                    "coverage": _mean(1.0 * ((low <= truth) & (truth <= high))),
                    "bias": bias,
                    "bias_stderr": standard_error(errors),
                    "seeds": len(group),
                    "undefined": len(group) - len(defined),
                    "warned": int(group["warned"].sum()),
                    "true_value": truth,
                    "true_value_stderr": group["true_value_stderr"][0],
                }
            )
    return pl.DataFrame(rows)


def standard_error(values: Floats) -> float:
    """Return the standard error of the mean, or NaN for fewer than two values."""
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def _mean(values: Floats) -> float:
    return float(values.mean()) if len(values) else math.nan
