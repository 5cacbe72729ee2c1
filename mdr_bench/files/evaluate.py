"""Evaluate policies on tables, by column names."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mdr_bench.estimation.estimators import default_estimators
from mdr_bench.estimation.evaluate import evaluate
from mdr_bench.estimation.results import Evaluation
from mdr_bench.files.formats.read import Source
from mdr_bench.files.inputs import Loaded, load_inputs
from mdr_bench.files.options import Names, Options, column_names


def evaluate_inputs(
    inputs: Loaded, *, model: Any, estimators: Sequence[Any] | None, level: float, seed: int
) -> dict[str, Evaluation]:
    """Evaluate each target with the same folds, so that their differences are paired."""
    if estimators is None:
        estimators = ["auto", *default_estimators(inputs.log, inputs.behavior, inputs.embedding)]
    return {
        label: evaluate(
            inputs.log,
            target=target,
            behavior=inputs.behavior,
            embedding=inputs.embedding,
            action_features=inputs.action_features,
            model=model,
            estimators=estimators,
            level=level,
            seed=seed,
        )
        for label, target in inputs.targets.items()
    }


def evaluate_table(
    log: Source,
    *,
    target: Source,
    behavior: Source = None,
    items: Source = None,
    action: str = "action",
    reward: str = "reward",
    propensity: str | None = None,
    context: Names = None,
    embedding: Names = None,
    features: Names = None,
    categorical: Names = None,
    clusters: int | None = None,
    epsilon: float | None = None,
    behavior_epsilon: float | None = None,
    model: Any = "ridge",
    estimators: Sequence[Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Estimate a policy's value from tables: what ``mdr-bench evaluate`` does.

    A table is a pandas or Polars frame, or the path of a CSV, TSV, Parquet, JSON Lines or Excel
    file. Choices made while reading, such as pooling rare categories, are issued as warnings.

    Parameters
    ----------
    log : table
        One row per decision.
    target : policy, or dict of policies by name
        ``"uniform"``; ``"column:NAME"``, a log column with the action that the policy would
        take; or a table with the action column and ``probability``, whose other columns are
        keys matched against the log.
    behavior : policy, optional
        The policy that made the log.
    items : table, optional
        The action column, with one row per action. Without it, the actions are those that the
        log and the policies mention.
    action, reward : str
        Column names.
    propensity : str, optional
        By default the column ``propensity``, if there is one; ``""`` for none.
    context : list of str, optional
        Log columns known before the action was chosen.
    embedding : list of str, optional
        Items columns, whose categories form the embedding.
    features : list of str, optional
        Items columns that the reward model sees.
    categorical : list of str, optional
        Those of `context` and `features` whose numbers are labels.
    clusters : int, optional
        Build the embedding from `features`, with this many clusters.
    epsilon, behavior_epsilon : float, optional
        Make every ``column:`` policy ε-greedy; the second overrides the first for `behavior`.
    model, level, seed
        As in `evaluate`.
    estimators : list, optional
        As in `evaluate`. By default ``auto``, then those of the paper's five that can run.
    encoding : str, optional
        The code page of the text files that are not Unicode. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark in a column that does not show it, such as one holding only ``1,234``.

    Returns
    -------
    Evaluation, or a dict of them if `target` is a dict

    Examples
    --------
    >>> import polars as pl
    >>> log = pl.DataFrame({"action": ["hat", "shoe"] * 50, "reward": [1, 0] * 50})
    >>> items = pl.DataFrame({"action": ["hat", "shoe"]})
    >>> target = items.with_columns(probability=pl.Series([0.8, 0.2]))
    >>> result = evaluate_table(log, target=target, behavior="uniform", items=items)
    >>> round(result["ips"].value, 3)
    0.8
    """
    options = Options(
        action=action,
        reward=reward,
        propensity=propensity,
        context=column_names(context),
        embedding=column_names(embedding),
        features=column_names(features),
        categorical=column_names(categorical),
        clusters=clusters,
        epsilon=epsilon,
        behavior_epsilon=behavior_epsilon,
        encoding=encoding,
        decimal=decimal,
        seed=seed,
    )
    several = isinstance(target, Mapping)
    if isinstance(target, list | tuple):
        raise ValueError("target: to compare policies, give a dict of them by name, not a list.")
    notices: list[str] = []
    try:
        targets = target if several else {"target": target}
        inputs = load_inputs(log, targets, behavior, items, options, notices.append)
    finally:
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
    results = evaluate_inputs(inputs, model=model, estimators=estimators, level=level, seed=seed)
    return results if several else results["target"]
