"""``mdr-bench run``: measure estimators against a known value."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mdr_bench.cli.options import parse_list, parse_settings, parse_values

_STUDY = (
    "The setting to sweep. The paper's: n_actions, n_samples, reward_std, beta, epsilon, "
    "deficient_actions, categories, embedding_dims. Harder worlds: direct_effect, hidden_dims, "
    "nonlinearity. 'all' runs these eleven. Also context_dims, binary_rewards and seed; or "
    "'labels', for real labelled data."
)


def run(
    study: Annotated[str, typer.Argument(metavar="STUDY", help=_STUDY, show_default=False)],
    seeds: Annotated[int, typer.Option(metavar="N", help="Logs per value.")] = 100,
    values: Annotated[
        list[str] | None,
        typer.Option(metavar="V,V", help="Values of the swept setting, such as 1e3,1e4 or -1,0,1."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Fix another setting. May be repeated."),
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="M", help="The reward model: ridge, forest or boosting.")
    ] = "ridge",
    estimators: Annotated[
        list[str] | None,
        typer.Option(
            metavar="E,E",
            help="Built-in names, or package.module:function for your own.",
            show_default="dm,ips,dr,mips,mdr",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="The world's seed.", show_default="0")
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for STUDY/ and index.html.")
    ] = Path("results"),
    data: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For labels: a multi-label or multi-class data set, in ARFF or svmlight format.",
            show_default="scikit-learn's digits",
        ),
    ] = None,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="WHICH",
            help="For labels: the label attributes, if the ARFF file does not show them. A count "
            "(6 for the first six, -6 for the last), names, a pattern such as 'TAG_*', or an "
            "XML file.",
        ),
    ] = None,
    sweep: Annotated[
        str | None,
        typer.Option(
            metavar="KEY",
            help="For labels: sweep n_samples, beta, epsilon, target_beta, context_dims, "
            "clusters or seed.",
            show_default="n_samples",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Local processes.",
            show_default="one per core",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Use a Dask cluster, such as tcp://HOST:8786.",
        ),
    ] = None,
) -> None:
    """Run a study: each estimator's error against a known value, while one setting varies.

    Replications are saved as they finish, so the same command carries on a run that was stopped.
    """
    points = parse_values(",".join(values), "--values") if values else None
    fixed = parse_settings(settings or [], "--set")
    names = parse_list(",".join(estimators), "--estimators") if estimators else None

    from mdr_bench.report.text import plain_console, printable
    from mdr_bench.studies.results import INDEX
    from mdr_bench.studies.run import run_study

    try:
        result = run_study(
            study.replace("-", "_"),
            values=points,
            settings=fixed,
            seeds=seeds,
            model=model,
            estimators=names,
            seed=seed,
            out=out,
            data=data,
            labels=labels,
            sweep=sweep and sweep.replace("-", "_"),
            workers=workers,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        print("Finished replications are saved; the same command carries on.", file=sys.stderr)
        raise
    plain_console(min_width=160).print(result)
    folder = result.out / next(iter(result.sweeps)) if len(result.sweeps) == 1 else result.out
    print(printable(f"Tables and figures: {folder}"), file=sys.stderr)
    print(printable(f"All on one page:    {result.out / INDEX}"), file=sys.stderr)
