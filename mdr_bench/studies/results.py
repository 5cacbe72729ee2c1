"""What a study returns, and the files that it writes."""

import io
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
from filelock import FileLock
from rich.console import Console, Group

from mdr_bench import __version__
from mdr_bench.report.study_figure import figure_bytes, study_figure
from mdr_bench.report.study_page import MARK, Section, study_page
from mdr_bench.report.study_table import terminal_table
from mdr_bench.report.text import spreadsheet_safe
from mdr_bench.studies.atomic import write_atomically
from mdr_bench.studies.catalog import STUDIES
from mdr_bench.studies.store import JOURNAL, NUMBERS, RUN, Store, read_run
from mdr_bench.studies.summary import summarise

INDEX = "index.html"


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """What `run_study` was asked for, or what `load_study` found.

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
    versions
        For each study, the version of mdr-bench that computed it.
    """

    estimates: pl.DataFrame
    summary: pl.DataFrame
    sweeps: Mapping[str, str]
    out: Path
    versions: Mapping[str, str] = field(default_factory=dict)

    def __rich__(self) -> Group:
        older = {study: v for study, v in self.versions.items() if v != __version__}
        tables = [
            terminal_table(self.summary.filter(study=study), study, sweep, older.get(study))
            for study, sweep in self.sweeps.items()
        ]
        return Group(*[part for table in tables for part in ("", table)][1:])

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=120, force_jupyter=False, color_system=None).print(self)
        return text.getvalue().strip("\n")


def load_study(folder: str | os.PathLike[str]) -> StudyResult:
    """Read what `run_study` or ``mdr-bench run`` wrote, in this release or an earlier one.

    Nothing is computed or written, so the folder may be read-only, or in use by a run.

    Parameters
    ----------
    folder
        One study's folder, such as ``"results/beta"``; or the folder above, for every study in it
        that has finished.

    Returns
    -------
    StudyResult
        Every value and seed that a run has finished, with the intervals and warnings of the
        version that computed them.

    Examples
    --------
    >>> import tempfile
    >>> import mdr_bench as mb
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = mb.run_study("n_samples", values=[50], seeds=2, out=out, workers=1, progress=False)
    ...     mb.load_study(f"{out}/n_samples").estimates.shape
    (10, 11)
    """
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise ValueError(f"{path} is not a folder. Give a study's, such as results/beta")
    alone = (path / RUN).exists() or (path / JOURNAL).exists()
    stores = [Store(study) for study in ([path.resolve()] if alone else _study_folders(path))]
    if not stores:
        raise ValueError(f"{path} holds no study: there is no {RUN} in it, or one level down")
    if not (finished := [store for store in stores if store.finished]):
        raise ValueError(f"no study in {path} has finished. Repeat its command to carry on")
    for store in finished:
        for value, seeds in store.finished.items():
            if any((value, seed) not in store.records for seed in [None, *range(seeds)]):
                raise ValueError(
                    f"{store.folder / JOURNAL} lacks lines for {store.run['sweep']}={value}. "
                    "Repeat the study's command to compute them again"
                )
    parts = [(store, store.finished, store.run["estimators"]) for store in finished]
    return result_of(finished[0].folder.parent, parts)


def result_of(
    out: Path, parts: Sequence[tuple[Store, Mapping[float, int], Sequence[str]]]
) -> StudyResult:
    """Gather studies, each given as the arguments of `estimates_frame`."""
    stores = {store.folder.name: store for store, _, _ in parts}
    estimates = [estimates_frame(*part) for part in parts]

    def stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
        named = (f.with_columns(study=pl.lit(name)) for f, name in zip(frames, stores, strict=True))
        return pl.concat(named, how="vertical_relaxed")

    return StudyResult(
        stacked(estimates),
        stacked([summarise(frame) for frame in estimates]),
        {name: store.run["sweep"] for name, store in stores.items()},
        out,
        {name: store.version for name, store in stores.items()},
    )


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
    # Other studies may be ending in the same folder at the same time.
    with FileLock(out / ".lock"):
        sections, problems = [], {}
        for folder in _study_folders(out):
            try:
                if not (run := read_run(folder))["values"]:
                    raise ValueError("it has not finished")
                summary = pl.read_csv(folder / "summary.csv", infer_schema_length=None)
                figure = (folder / "figure.png").read_bytes()
                sections.append(Section.of(folder.name, run, summary, figure))
            except (ValueError, OSError, pl.exceptions.PolarsError) as error:
                problems[folder.name] = str(error)
        write_atomically(out / INDEX, study_page(sections, problems).encode(errors="replace"))


def _study_folders(out: Path) -> list[Path]:
    order = {name: position for position, name in enumerate(STUDIES)}
    folders = [journal.parent for journal in out.glob(f"*/{JOURNAL}")]
    return sorted(folders, key=lambda folder: (order.get(folder.name, len(order)), folder.name))
