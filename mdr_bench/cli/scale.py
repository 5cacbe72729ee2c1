"""``mdr-bench scale``: the scaling study."""

from pathlib import Path
from typing import Annotated

import typer

from mdr_bench.cli.options import parse_counts


def scale(
    actions: Annotated[
        str, typer.Option(metavar="A,A", help="The numbers of actions.")
    ] = "1e3,1e4,1e5,1e6,1e7",
    samples: Annotated[int, typer.Option(metavar="N", min=2, help="Rows per log.")] = 10_000,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Logs per size.", show_default="30, falling to 1"),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The world's seed.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for scale/.")] = Path(
        "results"
    ),
) -> None:
    """Measure time, peak memory and each estimator's error as the number of actions grows.

    Each size runs in a process of its own, on all cores, in the paper's world with ridge.
    """
    sizes = sorted(set(parse_counts(actions, "--actions")))

    import polars as pl

    from mdr_bench.report.scaling_figure import scaling_figure
    from mdr_bench.report.study_figure import figure_bytes
    from mdr_bench.report.study_table import number
    from mdr_bench.report.text import plain_console, plain_table
    from mdr_bench.studies.atomic import write_atomically
    from mdr_bench.studies.executor import run_apart
    from mdr_bench.studies.progress import Display
    from mdr_bench.studies.scaling import Point, default_logs, measure
    from mdr_bench.worlds.simulator import Simulator

    # Making the worlds first refuses at once a size that cannot fit.
    worlds = [Simulator(n_actions=size, seed=seed) for size in sizes]
    display, folder, rows = Display(shown=True), out / "scale", []
    folder.mkdir(parents=True, exist_ok=True)
    for world in worlds:
        logs = seeds or default_logs(world.n_actions, samples)
        display.say(f"{world.n_actions:,} actions, {logs} log{'s' * (logs > 1)} ...")
        rows.append(run_apart(measure, Point(world, samples, logs)))
        write_atomically(folder / "scale.csv", pl.DataFrame(rows).write_csv().encode())
    table = pl.DataFrame(rows)
    figure = scaling_figure(table)
    for kind in ("png", "pdf"):
        write_atomically(folder / f"figure.{kind}", figure_bytes(figure, kind))
    shown = table.drop("n_samples", "world_seconds")
    names = [column.removeprefix("mse_").upper() for column in shown.columns[4:]]
    cells = [[f"{a:,}", logs, *map(number, rest)] for a, logs, *rest in shown.iter_rows()]
    title = f"One replication of {samples:,} rows, and each estimator's MSE"
    headers = ["actions", "logs", "seconds", "GB", *names]
    plain_console(min_width=120).print(plain_table(headers, cells, title=title, left=0))
    display.say(f"Table and figure: {folder}")
