"""Time and peak memory of `mdr-bench evaluate` on large files: python -m benchmarks.large_files

The log has text identifiers, three context columns and a column that is not used. The target is
ε-greedy on a log column, the logger is a policy file over all items; default estimators.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .tables import print_table


def write_files(folder: Path, n_rows: int, n_items: int, suffix: str) -> None:
    """Write a log, its items and the policy that made it."""
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(0)
    names = "sku-" + pl.Series(np.arange(n_items)).cast(pl.String)
    category, brand = rng.integers(30, size=n_items), rng.integers(10, size=n_items)
    popularity = rng.lognormal(size=n_items)
    popularity /= popularity.sum()
    action = rng.choice(n_items, size=n_rows, p=popularity)
    device, age = rng.integers(4, size=n_rows), rng.normal(40, 10, size=n_rows)
    liking = rng.normal(size=(4, 30))
    tables = {
        "items": {"action": names, "category": category, "brand": brand},
        "behavior": {"action": names, "probability": popularity},
        "log": {
            "session": rng.integers(2**62, size=n_rows),
            "device": pl.Series(["phone", "tablet", "desktop", "tv"]).gather(device),
            "age": age,
            "visits": rng.poisson(3, size=n_rows),
            "action": names.gather(action),
            "propensity": popularity[action],
            "reward": rng.normal(liking[device, category[action]] + age / 40),
            "candidate": names.gather(rng.integers(n_items, size=n_rows)),
        },
    }
    for name, columns in tables.items():
        getattr(pl.DataFrame(columns), f"write_{suffix}")(folder / f"{name}.{suffix}")


def measure(n_rows: int, n_items: int, suffix: str) -> tuple[float, float, float]:
    """Return the log's size in MB, and the command's seconds and peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        # A child's peak starts from its parent's size, so this process must stay small.
        writer = multiprocessing.get_context("spawn").Process(
            target=write_files, args=(Path(folder), n_rows, n_items, suffix)
        )
        writer.start()
        writer.join()
        command = [f"log.{suffix}"]
        command += ["--items", f"items.{suffix}", "--behavior", f"behavior.{suffix}"]
        command += ["--target", "column:candidate", "--epsilon", "0.1"]
        command += ["--embedding", "category,brand", "--context", "device,age,visits"]
        seconds, peak = run_evaluate(command, folder, n_rows)
        return Path(folder, f"log.{suffix}").stat().st_size / 1e6, seconds, peak


def run_evaluate(arguments: list[str], folder: str, n_rows: int) -> tuple[float, float]:
    """Run the command in a process of its own; return its seconds and peak memory in GB."""
    command = [sys.executable, "-m", "mdr_bench", "evaluate", *arguments, "--json"]
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status or json.loads(output)["diagnostics"]["n_rows"] != n_rows:
        raise SystemExit(f"mdr-bench evaluate failed on {n_rows:,} rows")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--items", type=float, default=1e6)
    parser.add_argument("--format", choices=["parquet", "csv"], default="parquet")
    arguments = parser.parse_args()
    measure(2000, 1000, arguments.format)  # Compiles the kernels, which are then cached.

    def rows():
        yield "format", "rows", "items", "log, MB", "seconds", "peak memory, GB"
        for n_rows in map(int, arguments.rows):
            size, seconds, peak = measure(n_rows, int(arguments.items), arguments.format)
            sizes = (f"{x:,.0f}" for x in (n_rows, arguments.items, size))
            yield arguments.format, *sizes, f"{seconds:.1f}", f"{peak:.2f}"

    print_table("mdr-bench evaluate", rows())


if __name__ == "__main__":
    main()
