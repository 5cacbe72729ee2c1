"""What a study returns, and the files that it writes."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from filelock import FileLock
from rich.console import Console, Group

from mdr_bench.report.study_figure import figure_bytes, study_figure
from mdr_bench.report.study_page import MARK, Section, study_page
from mdr_bench.report.study_table import terminal_table
from mdr_bench.report.text import spreadsheet_safe
from mdr_bench.studies.atomic import write_atomically
from mdr_bench.studies.catalog import STUDIES
from mdr_bench.studies.store import JOURNAL, NUMBERS, Store, read_run
from mdr_bench.studies.summary import summarise

INDEX = "index.html"


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The outcome of `run_study`, for the values and seeds that it was asked for.

    Attributes
    ----------
    estimates
        A Polars frame of the columns of ``estimates.csv`` and then ``study``, with one row per
        value, seed and estimator.
    summary
        The same for ``summary.csv``, with one row per value and estimator.
    sweeps
        For each study that was run, the setting that the ``value`` column holds.
    out
        The folder of ``index.html``, which has a folder for each study.
    """

    estimates: pl.DataFrame
    summary: pl.DataFrame
    sweeps: Mapping[str, str]
    out: Path

    def __rich__(self) -> Group:
        tables = [
            terminal_table(self.summary.filter(study=study), study, sweep)
            for study, sweep in self.sweeps.items()
        ]
        return Group(*[part for table in tables for part in ("", table)][1:])

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=120, force_jupyter=False, color_system=None).print(self)
        return text.getvalue().strip("\n")


def estimates_frame(store: Store, seeds: Mapping[float, int], names: Sequence[str]) -> pl.DataFrame:
    """Return the stored estimates of the first `seeds[value]` logs of each value."""
    rows = []
    for value in sorted(seeds):
        for seed in range(seeds[value]):
            estimates = store.records[value, seed]["estimates"]
            for name in names:
                numbers = {
                    key: math.nan if estimates[name][key] is None else float(estimates[name][key])
                    for key in NUMBERS
                }
                rows.append(
                    {
                        "value": int(value) if isinstance(value, bool) else value,
                        "seed": seed,
                        "estimator": name,
                        **numbers,
                        **store.records[value, None],
                        "warned": estimates[name]["warned"],
                    }
                )
    return pl.DataFrame(rows)


def write_outputs(store: Store, sweep: str, names: Sequence[str]) -> None:
    """Write the tables and figures of everything that a folder has finished."""
    estimates = estimates_frame(store, store.finished, names)
    for name, frame in (("estimates", estimates), ("summary", summarise(estimates))):
        safe = pl.col("estimator").replace({name: spreadsheet_safe(name) for name in names})
        content = frame.with_columns(safe).write_csv().encode()
        write_atomically(store.folder / f"{name}.csv", content)
    figure = study_figure(estimates, sweep)
    for kind in ("png", "pdf"):
        write_atomically(store.folder / f"figure.{kind}", figure_bytes(figure, kind))
    store.save_run()


def check_index(out: Path) -> None:
    """Refuse to go on if the page would replace one that a study did not write."""
    if (out / INDEX).exists() and MARK.encode() not in (out / INDEX).read_bytes():
        raise ValueError(
            f"{out / INDEX} was not written by a study. Choose another --out, or move it away"
        )


def write_index(out: Path) -> None:
    """Write one page of every finished study in `out`."""
    order = {name: position for position, name in enumerate(STUDIES)}
    # Other studies may be ending in the same folder at the same time.
    with FileLock(out / ".lock"):
        folders = [journal.parent for journal in out.glob(f"*/{JOURNAL}")]
        folders.sort(key=lambda folder: (order.get(folder.name, len(order)), folder.name))
        sections, problems = [], {}
        for folder in folders:
            try:
                if not (run := read_run(folder))["values"]:
                    raise ValueError("it has not finished")
                summary = pl.read_csv(folder / "summary.csv", infer_schema_length=None)
                figure = (folder / "figure.png").read_bytes()
                sections.append(Section.of(folder.name, run, summary, figure))
            except (ValueError, OSError, pl.exceptions.PolarsError) as error:
                problems[folder.name] = str(error)
        write_atomically(out / INDEX, study_page(sections, problems).encode(errors="replace"))
