"""How often 95% intervals hold the true value, with and without a warning.

Usage: ``python -m benchmarks.coverage DIR``, after ``mdr-bench run all --out DIR``.
"""

import sys
from pathlib import Path

import polars as pl

from .tables import print_table


def _share(column):
    return "-" if column.is_empty() else f"{column.mean():.1%}"


def _rows(table, by):
    yield by, "intervals", "unwarned", "coverage, unwarned", "coverage, warned"
    for (name,), part in [*table.group_by(by, maintain_order=True), (("all",), table)]:
        covered = [part.filter(warned=warned)["covered"] for warned in (False, True)]
        yield name, f"{len(part):,}", _share(~part["warned"]), *map(_share, covered)


def main(folder):
    table = pl.concat(
        pl.read_csv(path).with_columns(pl.col("value").cast(float), study=pl.lit(path.parent.name))
        for path in sorted(Path(folder).glob("*/estimates.csv"))
        if (path.parent / "run.json").exists()
    )
    table = table.with_columns(
        covered=pl.col("true_value").is_between(pl.col("low"), pl.col("high"))
    )
    real = pl.col("study").str.starts_with("labels")
    print_table("the simulator, by estimator", _rows(table.filter(~real), "estimator"))
    print_table("the simulator, by study", _rows(table.filter(~real), "study"))
    print_table("real labels", _rows(table.filter(real), "study"))
    print_table(
        "at the paper's defaults", _rows(table.filter(study="n_actions", value=1000), "estimator")
    )


if __name__ == "__main__":
    main(sys.argv[1])
