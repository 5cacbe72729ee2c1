"""``mdr-bench scale``: the scaling study."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mdr_bench.cli.options import parse_counts


def scale(
    actions: Annotated[
        str, typer.Option(metavar="A,A", help="The numbers of actions.")
    ] = "1e3,1e4,1e5,1e6,1e7,1e8,1e9",
    samples: Annotated[int, typer.Option(metavar="N", min=2, help="Rows per log.")] = 10_000,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Logs per size.")] = 30,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The world's seed.")] = 0,
    exact_up_to: Annotated[
        str,
        typer.Option(metavar="A", help="Larger worlds are generated, and their sums sampled."),
    ] = "1e5",
    draws: Annotated[
        int, typer.Option(metavar="M", min=2, help="Sampled actions a row, at those sizes.")
    ] = 4096,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for scale/.")] = Path(
        "results"
    ),
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes.", show_default="one per core")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use a Dask cluster, such as tcp://HOST:8786."),
    ] = None,
) -> None:
    """Measure time, peak memory and each estimator's error as the number of actions grows.

    The world is the paper's, and the model ridge. Replications are saved as they finish, so the
    same command carries on a run that was stopped.
    """
    sizes, (limit, *more) = (
        parse_counts(actions, "--actions"),
        parse_counts(exact_up_to, "--exact-up-to"),
    )
    if more:
        raise ValueError(f"--exact-up-to needs one number, not {exact_up_to!r}")

    from mdr_bench.estimation.estimators import PAPER
    from mdr_bench.report.study_table import number
    from mdr_bench.report.text import plain_console, plain_table, printable
    from mdr_bench.studies.scaling import run_scale

    folder = out.expanduser() / "scale"
    try:
        table = run_scale(
            sizes,
            n_samples=samples,
            seeds=seeds,
            seed=seed,
            draws=draws,
            exact_up_to=limit,
            folder=folder,
            workers=workers,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        print("Finished replications are saved; the same command carries on.", file=sys.stderr)
        raise
    columns = {"seconds": "seconds", "peak_gb": "GB"}
    columns |= {f"mse_{name}": name.upper() for name in PAPER}
    columns |= {"variance_ips": "true IPS", "variance_dr": "true DR"}
    cells = [
        [
            f"{row['n_actions']:,}",
            "sampled" if row["draws"] else "exact",
            row["logs"],
            *(number(row[column]) for column in columns),
        ]
        for row in table.to_dicts()
    ]
    title = f"One replication of {samples:,} rows on one core, and each estimator's MSE"
    headers = ["actions", "sums", "logs", *columns.values()]
    plain_console(min_width=160).print(plain_table(headers, cells, title=title, left=0))
    print(
        "IPS and DR owe their error to rows too rare for these logs. The last two columns are "
        "their true variances.",
        file=sys.stderr,
    )
    print(printable(f"Table and figure: {folder}"), file=sys.stderr)
