"""Every estimator on one fixed grid of worlds, against the best of the paper's five in each."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from mdr_bench.estimation.estimators import NAMES, PAPER
from mdr_bench.estimation.evaluate import evaluate
from mdr_bench.studies.executor import run_tasks
from mdr_bench.worlds.labels import LabelWorld
from mdr_bench.worlds.sample import World
from mdr_bench.worlds.simulator import Simulator

#: The simulator's settings for each cell; None is the labelled data set.
GRID: dict[str, dict[str, Any] | None] = {
    "defaults": {},
    "large": {"n_actions": 100_000},
    "deficient": {"deficient_actions": 700},
    "direct": {"direct_effect": 0.5},
    "hidden": {"hidden_dims": 1},
    "nonlinear": {"nonlinearity": 0.5},
    "binary": {"binary_rewards": True},
    "labels": None,
}
#: The paper's own MDR, which is run at its defaults only.
PAPER_MDR = "mdr (forest)"


class Task(NamedTuple):
    """All the logs of one world."""

    cell: str
    world_seed: int
    logs: int
    n_samples: int
    data: Path | None


def _play(task: Task) -> list[dict[str, Any]]:
    settings, seed = GRID[task.cell], task.world_seed
    world: World
    world = (
        LabelWorld(task.data, seed=seed) if settings is None else Simulator(seed=seed, **settings)
    )
    truth, rows = world.value(), []
    for log_seed in range(task.logs):
        inputs = vars(world.sample(task.n_samples, log_seed))
        estimates = dict(evaluate(**inputs, estimators=NAMES, seed=log_seed))
        if task.cell == "defaults":
            forest = evaluate(**inputs, model="forest", estimators=["mdr"], seed=log_seed)
            estimates[PAPER_MDR] = forest["mdr"]
        rows += [
            {
                "cell": task.cell,
                "world_seed": seed,
                "log_seed": log_seed,
                "estimator": name,
                "estimate": each.value,
                "true_value": truth,
                "covered": each.interval[0] <= truth <= each.interval[1],
                "warned": bool(each.warnings),
            }
            for name, each in estimates.items()
        ]
    return rows


def play(tasks: list[Task], workers: int | None, advance: Callable[[str], None]) -> pl.DataFrame:
    """Return one row for each world, log and estimator, in the order of `tasks`."""
    finished = {}
    with closing(run_tasks(_play, tasks, workers=workers)) as results:
        for task, rows in results:
            finished[task] = rows
            advance(task.cell)
    return pl.DataFrame([row for task in tasks for row in finished[task]])


def errors(estimates: pl.DataFrame) -> pl.DataFrame:
    """Return the MSE of each estimator in each cell, and its ratio to the best of the five.

    An estimator that was ever undefined in a cell has NaN there.
    """
    mse = ((pl.col("estimate") - pl.col("true_value")) ** 2).mean().alias("mse")
    best = pl.col("mse").filter(pl.col("estimator").is_in(PAPER)).min().over("cell")
    table = estimates.group_by("cell", "estimator", maintain_order=True).agg(mse)
    return table.with_columns(best=best, ratio=pl.col("mse") / best)


def standings(estimates: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each estimator, the lowest geometric mean of its ratios first."""
    ratios = errors(estimates).filter(pl.col("estimator") != PAPER_MDR)
    ratio, unwarned = pl.col("ratio"), ~pl.col("warned")
    overall = ratios.group_by("estimator").agg(mean=ratio.log().mean().exp(), worst=ratio.nan_max())
    intervals = estimates.group_by("estimator").agg(
        unwarned=unwarned.mean(), coverage=pl.col("covered").filter(unwarned).mean()
    )
    by_cell = ratios.pivot("cell", index="estimator", values="ratio")
    joined = overall.join(by_cell, on="estimator").join(intervals, on="estimator")
    return joined.sort("mean", "estimator")
