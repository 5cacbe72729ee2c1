"""``mdr-bench leaderboard``: rank every estimator."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import polars as pl


def leaderboard(
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Labelled data for the last cell, in ARFF or svmlight format.",
            show_default="scikit-learn's digits",
        ),
    ] = None,
    worlds: Annotated[int, typer.Option(metavar="N", min=1, help="Worlds per cell.")] = 5,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Logs per world.")] = 20,
    seed: Annotated[
        int,
        typer.Option(
            metavar="S", min=0, help="The first world's seed. auto was designed on seeds 0 to 3."
        ),
    ] = 100,
    samples: Annotated[int, typer.Option(metavar="N", min=2, help="Rows per log.")] = 10_000,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes.", show_default="one per core")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for leaderboard/.")] = Path(
        "results"
    ),
) -> None:
    """Rank every estimator on a fixed grid of worlds.

    Each figure is an MSE over that of the best of DM, IPS, DR, MIPS and MDR in the same cell.
    """
    from mdr_bench.studies import leaderboard as board
    from mdr_bench.studies.atomic import write_atomically
    from mdr_bench.studies.progress import Display
    from mdr_bench.worlds.labels import LabelWorld

    display, folder = Display(shown=True), out / "leaderboard"
    # Whatever is wrong with the file or the folder should not take minutes to show.
    display.say(f"The labels cell uses {LabelWorld(data).dataset.name}.")
    folder.mkdir(parents=True, exist_ok=True)
    world_seeds = range(seed, seed + worlds)
    tasks = [board.Task(cell, s, seeds, samples, data) for cell in board.GRID for s in world_seeds]
    with display.bar("leaderboard", 0, len(tasks), "worlds") as advance:
        estimates = board.play(tasks, workers, advance)
    standings, errors = board.standings(estimates), board.errors(estimates)
    _print(standings, errors)
    for name, table in (("estimates", estimates), ("errors", errors), ("standings", standings)):
        write_atomically(folder / f"{name}.csv", table.write_csv().encode())
    display.say(f"Tables: {folder}")


def _print(standings: "pl.DataFrame", errors: "pl.DataFrame") -> None:
    from mdr_bench.report.text import plain_console, plain_table
    from mdr_bench.studies.leaderboard import PAPER_MDR

    rows = [
        [name, *map(_ratio, ratios), f"{quiet:.0%}", "-" if covered is None else f"{covered:.1%}"]
        for name, *ratios, quiet, covered in standings.iter_rows()
    ]
    best = errors.unique("cell", maintain_order=True)["best"]
    rows.append(["best MSE", "", "", *(f"{x:.2g}" for x in best), "", ""])
    console = plain_console(min_width=150)
    title = "MSE over the best of the paper's five; mean is geometric; coverage is when unwarned"
    console.print(plain_table(standings.columns, rows, title=title))
    mse = dict(errors.filter(cell="defaults").select("estimator", "mse").iter_rows())
    console.print(
        f"At the defaults the paper's MDR, with its forest, has an MSE of {mse[PAPER_MDR]:.3g}: "
        f"{mse[PAPER_MDR] / mse['auto']:.1f} times auto's."
    )


def _ratio(x: float) -> str:
    return f"{x:,.0f}" if x >= 100 else f"{x:.1f}" if x >= 10 else f"{x:.2f}"
