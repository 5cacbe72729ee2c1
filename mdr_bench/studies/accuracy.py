"""Judge estimates and their 95% intervals against true values, over all logs, warned or not."""

import math
from collections.abc import Sequence
from typing import Any

import polars as pl

#: The interval score is the width, plus 2 / α for each unit of a miss.
_MISS_PENALTY = 2 / 0.05
_RELATIVE = ("rmse", "width", "interval_score")
_SHARES = ("coverage", "worst_coverage", "warned")


def outcome(
    estimate: float, interval: Sequence[float], warned: bool, truth: float
) -> dict[str, Any]:
    """Return the columns that `by_setting` reads, for one log. An undefined interval misses."""
    low, high = map(float, interval)
    return {
        "estimate": float(estimate),
        "true_value": truth,
        "covered": low <= truth <= high,
        "warned": warned,
        "low": low,
        "high": high,
    }


def by_setting(estimates: pl.DataFrame, setting: Sequence[str]) -> pl.DataFrame:
    """Return a row for each setting and estimator.

    `rmse`, `width` and `interval_score` are relative to each log's true value, and are NaN if any
    log's estimate or interval is undefined.
    """
    truth, low, high = pl.col("true_value"), pl.col("low"), pl.col("high")
    error = pl.col("estimate") - truth
    miss = (low - truth).clip(lower_bound=0) + (truth - high).clip(lower_bound=0)
    return estimates.group_by(*setting, "estimator", maintain_order=True).agg(
        logs=pl.len(),
        true_value=truth.mean(),
        mse=(error**2).mean(),
        rmse=((error / truth) ** 2).mean().sqrt(),
        coverage=pl.col("covered").mean(),
        width=((high - low) / truth.abs()).mean(),
        interval_score=((high - low + _MISS_PENALTY * miss) / truth.abs()).mean(),
        warned=pl.col("warned").mean(),
    )


def overall(settings: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each estimator, the lowest error first, from the rows of `by_setting`.

    Relative figures are geometric means over the settings, which all have as many logs.
    """
    rmse, width, score = (pl.col(name).log().mean().exp() for name in _RELATIVE)
    coverage = pl.col("coverage")
    table = settings.group_by("estimator").agg(
        rmse,
        coverage.mean(),
        coverage.min().alias("worst_coverage"),
        width,
        score,
        pl.col("warned").mean(),
    )
    return table.sort("rmse", "estimator")


def as_text(table: pl.DataFrame) -> list[list[str]]:
    """Return the header and rows of one of these tables, rounded for reading."""

    def cell(column: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "n/a"
        return f"{value:.1%}" if column in _SHARES else f"{value:#.3g}".rstrip(".")

    header = [name.replace("_", " ").replace("rmse", "relative RMSE") for name in table.columns]
    return [header, *([cell(*item) for item in row.items()] for row in table.to_dicts())]
