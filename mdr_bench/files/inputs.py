"""From users' tables to the arguments of `evaluate`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdr_bench.data.checks import PROPENSITY_TOLERANCE, Floats, Ints
from mdr_bench.data.embedding import Embedding
from mdr_bench.data.log import Log
from mdr_bench.data.policy import EpsilonGreedy, Policy, Uniform
from mdr_bench.files.columns.features import embedding_codes, feature_matrix
from mdr_bench.files.columns.identifiers import Column, encode, first_repeat, lookalike
from mdr_bench.files.columns.numbers import finite_numbers
from mdr_bench.files.formats.read import Source, is_pipe, read_table, vocabulary
from mdr_bench.files.formats.table import Notify, Request, Table, count, fold, is_named, quote
from mdr_bench.files.options import Options
from mdr_bench.files.policies import PROBABILITY, PolicySpec, key_columns, tabular_policy

_LOG, _ITEMS, _PROPENSITY = "log", "items", "propensity"


@dataclass(frozen=True, eq=False)
class Loaded:
    """Everything that `evaluate` needs, for one or more targets."""

    log: Log
    targets: dict[str, Policy]
    behavior: Policy | None
    embedding: Embedding | None
    action_features: Floats | None
    n_actions: int


def load_inputs(
    log: Source,
    targets: Mapping[str, Source],
    behavior: Source,
    items: Source,
    options: Options,
    notify: Notify,
) -> Loaded:
    """Read, match and check the tables. `notify` hears of each choice made on the way."""
    if not targets:
        raise ValueError("target is empty: give at least one policy.")
    if items is None and (options.embedding or options.features):
        raise ValueError("--embedding and --features name columns of the items: give --items.")
    roles = {label: f"target {quote(label)}" if len(targets) > 1 else "target" for label in targets}
    specs = [PolicySpec.parse(given, roles[label]) for label, given in targets.items()]
    specs = [replace(spec, role=_distinct(spec.role, specs[:i])) for i, spec in enumerate(specs)]
    if behavior is not None:
        specs.append(PolicySpec.parse(behavior, "behavior"))
    epsilons = _epsilons(specs, options)
    tables = _read(log, items, specs, options)
    try:
        return _build(tables, specs, epsilons, list(targets), options)
    finally:
        # Also before an error, which a guessed code page or a skipped row may explain.
        for notice in dict.fromkeys(n for table in tables.values() for n in table.notices):
            notify(notice)


def _distinct(role: str, earlier: list[PolicySpec]) -> str:
    """Long labels are shortened in roles, and so may collide."""
    return f"{role} ({len(earlier) + 1})" if any(s.role == role for s in earlier) else role


def _epsilons(specs: list[PolicySpec], options: Options) -> list[float]:
    columns = {spec.role for spec in specs if spec.column is not None}
    if options.epsilon is not None and not columns:
        raise ValueError("--epsilon applies to a column:NAME policy, and none is given.")
    own = options.behavior_epsilon
    if own is not None and "behavior" not in columns:
        raise ValueError("--behavior-epsilon needs --behavior column:NAME.")
    shared = options.epsilon or 0.0
    return [own if own is not None and spec.role == "behavior" else shared for spec in specs]


def _read(
    log: Source, items: Source, specs: list[PolicySpec], options: Options
) -> dict[str, Table]:
    """Read every table. The policies come first, since they name the log's key columns."""
    action = options.action
    plan: dict[str, tuple[Source, Request]] = {}
    tables: dict[str, Table] = {}

    def read(role: str, source: Source, request: Request) -> None:
        plan[role] = source, replace(request, encoding=options.encoding)
        tables[role] = read_table(source, role, plan[role][1])

    def read_log(known: frozenset[str]) -> None:
        required = [action, options.reward, *options.context]
        required += [spec.column for spec in specs if spec.column is not None]
        required += [options.propensity] if options.propensity else []
        optional = [_PROPENSITY] if options.propensity is None else []
        for spec in specs:
            optional += key_columns(tables[spec.role], action) if spec.source is not None else []
        read(_LOG, log, Request(tuple(required), tuple(optional), known=known))

    for spec in specs:
        if spec.source is not None:
            read(spec.role, spec.source, Request((action, PROBABILITY), everything=True))
    if items is not None:
        read(_ITEMS, items, Request((action, *options.embedding, *options.features)))
    read_log(frozenset())
    # A code page that was guessed from one file alone is chosen again, to agree with the rest.
    if any(table.guessed_encoding for table in tables.values()):
        again = [role for role, (source, _) in plan.items() if not is_pipe(source)]
        guessed = [role for role in again if tables[role].guessed_encoding]
        known = vocabulary(table for role, table in tables.items() if role not in guessed)
        for role in again:
            source, request = plan[role]
            if known and role == _LOG:  # Even if Unicode: its keys may now be spelled otherwise.
                read_log(known)
            elif known and role in guessed:
                read(role, source, replace(request, known=known))
            known |= vocabulary([tables[role]]) if role in guessed else set()
    return tables


def _build(
    tables: dict[str, Table],
    specs: list[PolicySpec],
    epsilons: list[float],
    labels: list[str],
    options: Options,
) -> Loaded:
    log, items, action = tables[_LOG], tables.get(_ITEMS), options.action
    reward = finite_numbers(log, options.reward, options.decimal, "reward")
    columns: dict[str, Column] = {_LOG: (log, action)}
    for spec in specs:
        if spec.column is not None:
            columns[spec.role] = (log, spec.column)
        elif spec.source is not None:
            columns[spec.role] = (tables[spec.role], action)
    codes, n_actions = _action_codes(columns, items, action)
    policies: list[Policy] = []
    for spec, epsilon in zip(specs, epsilons, strict=True):
        if spec.column is not None:
            policies.append(EpsilonGreedy(codes[spec.role], n_actions, epsilon))
        elif spec.source is None:
            policies.append(Uniform(n_actions))
        else:
            table, taken = tables[spec.role], codes[spec.role]
            policies.append(tabular_policy(table, log, action, taken, n_actions, options.decimal))
    behavior = policies[-1] if len(specs) > len(labels) else None
    propensity = _propensity(log, codes[_LOG], behavior, options)
    embedding, features = _describe_items(items, codes[_ITEMS], options) if items else (None, None)
    context = feature_matrix(
        log, options.context, categorical=options.forced(options.context), decimal=options.decimal
    )
    return Loaded(
        Log(action=codes[_LOG], reward=reward, context=context, propensity=propensity),
        dict(zip(labels, policies, strict=False)),
        behavior,
        embedding,
        features,
        n_actions,
    )


def _action_codes(
    columns: dict[str, Column], items: Table | None, action: str
) -> tuple[dict[str, Ints], int]:
    """Number the actions: the items if there are any, else all that the tables mention."""
    everywhere = columns if items is None else {**columns, _ITEMS: (items, action)}
    found, n_actions = encode(list(everywhere.values()), "action")
    codes = dict(zip(everywhere, found, strict=True))
    log = columns[_LOG][0]
    known = np.bincount(codes[_LOG if items is None else _ITEMS], minlength=n_actions) > 0
    if items is None:
        log.notices.append(
            f"With no --items, the actions are the {n_actions:,} that the log and the policies "
            "mention; uniform and --epsilon spread over these."
        )
        for role, (table, name) in columns.items():
            if (unseen := ~known[codes[role]]).any():
                first = int(unseen.argmax())
                table.notices.append(
                    f"{table.name}, column {quote(name)}: "
                    f"{count(len(np.unique(codes[role][unseen])), 'action')} that the log never "
                    f"takes, such as {table.value(name, first)}."
                    + lookalike(table, name, first, log, action)
                )
        return codes, n_actions
    if repeat := first_repeat(codes[_ITEMS]):
        again, first = repeat
        raise ValueError(
            f"{items.cell(action, again)}: {items.value(action, again)} is a duplicate of "
            f"{items.row(first)}. Each item must have one row."
        )
    for role, (table, name) in columns.items():
        if (absent := ~known[codes[role]]).any():
            hint = lookalike(table, name, int(absent.argmax()), items, action)
            table.refuse(name, absent, f"is not among the items in {items.name}.{hint}")
    return codes, n_actions


def _propensity(
    log: Table, actions: Ints, behavior: Policy | None, options: Options
) -> Floats | None:
    """Return the logged propensities, having checked the log against the behavior policy."""
    column = _PROPENSITY if options.propensity is None else options.propensity
    logged = None
    if column in log.columns:
        logged = finite_numbers(log, column, options.decimal, "propensity")
        log.refuse(column, (logged <= 0) | (logged > 1), "is not a propensity in (0, 1].")
    elif options.propensity is None and behavior is None:
        for name in filter(is_named, log.header):
            if any(word in fold(name) for word in ("propens", "pscore")):
                log.notices.append(
                    f"{log.name} has no column 'propensity'. To use {quote(name)}, name it in "
                    "--propensity."
                )
    if behavior is None:
        return logged
    expected = behavior.probability(actions)
    log.refuse(
        options.action,
        expected <= 0,
        "has probability 0 under the behavior policy, which so cannot have made this log.",
    )
    if logged is not None:
        wrong = np.abs(logged - expected) > PROPENSITY_TOLERANCE * expected
        first = int(wrong.argmax())
        log.refuse(
            column,
            wrong,
            f"contradicts --behavior, which gives {log.value(options.action, first)} the "
            f"probability {expected[first]:.6g} there, among {behavior.n_actions:,} actions.",
        )
    return logged


def _describe_items(
    items: Table, codes: Ints, options: Options
) -> tuple[Embedding | None, Floats | None]:
    order = np.argsort(codes)
    features = feature_matrix(
        items,
        options.features,
        categorical=options.forced(options.features),
        decimal=options.decimal,
    )
    features = None if features is None else features[order]
    if options.embedding:
        return Embedding.from_codes(embedding_codes(items, options.embedding)[order]), features
    if options.clusters is not None and features is not None:
        clustered = Embedding.from_features(features, clusters=options.clusters, seed=options.seed)
        return clustered, features
    return None, features
