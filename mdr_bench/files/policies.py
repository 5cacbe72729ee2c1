"""Policies as users give them: `uniform`, `column:NAME`, or a table of probabilities."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from mdr_bench.data.checks import TOLERANCE, Ints
from mdr_bench.data.tabular import Tabular
from mdr_bench.files.columns.identifiers import encode, first_repeat, lookalike
from mdr_bench.files.columns.numbers import finite_numbers
from mdr_bench.files.formats.read import Source
from mdr_bench.files.formats.table import Table, fold, listing, nearest, no_such_column, quote

PROBABILITY = "probability"


@dataclass(frozen=True, eq=False)
class PolicySpec:
    """What a policy argument says: a log column, a table to read, or with neither, uniform."""

    role: str
    column: str | None = None
    source: Source = None

    @classmethod
    def parse(cls, given: Source, role: str) -> "PolicySpec":
        """Interpret an argument. A file named `uniform` can be given as `./uniform`."""
        if given is None:
            raise ValueError(f"{role} is missing.")
        if isinstance(given, str):
            kind, colon, column = given.partition(":")
            if fold(given) == "uniform":
                return cls(role)
            if colon and fold(kind) == "column":
                return cls(role, column=column.strip())
            if not os.path.exists(given) and not {".", "/", "\\"} & set(given):
                raise ValueError(
                    f"{role}: {quote(given)} is neither uniform, nor column:NAME, nor a file."
                )
        return cls(role, source=given)


def key_columns(policy: Table, action: str) -> list[str]:
    """Return the columns that say where each probability applies."""
    return [column for column in policy.columns if column not in (action, PROBABILITY)]


def tabular_policy(
    policy: Table, log: Table, action: str, actions: Ints, n_actions: int, decimal: str | None
) -> Tabular:
    """Build a policy from its table, whose rows hold the action codes `actions`.

    It is stored as one sparse row per key, so memory follows the size of the table.
    """
    probability = finite_numbers(policy, PROBABILITY, decimal, "probability")
    outside = (probability < 0) | (probability > 1 + TOLERANCE)
    policy.refuse(PROBABILITY, outside, "is not a probability between 0 and 1.")
    keys = [column for column in key_columns(policy, action) if column in log.columns]
    unmatched = [column for column in key_columns(policy, action) if column not in keys]
    for column in unmatched:
        others = [name for name in log.header if fold(name) != fold(action)]
        if nearest(column, others, 0.8):
            raise ValueError(_not_in_log(policy, log, column))
    groups, rows, n_groups = _groups(policy, log, keys)
    totals = np.bincount(groups, weights=probability, minlength=n_groups)
    fault = _repeated(policy, action, keys, groups * n_actions + actions)
    wrong = np.abs(totals[groups] - 1) > TOLERANCE
    if not fault and wrong.any():
        first = int(wrong.argmax())
        where = f" for {_key(policy, keys, first)}" if keys else ""
        fault = (
            f"{policy.name}, column {quote(PROBABILITY)}: the probabilities{where}, from "
            f"{policy.row(first)}, sum to {totals[groups[first]]:.6g}, not 1 (within {TOLERANCE})."
        )
    if fault:
        hint = f"{_not_in_log(policy, log, unmatched[0])} Without it: " if unmatched else ""
        raise ValueError(hint + fault)
    if unmatched:
        policy.notices.append(
            f"{policy.name}: ignored {listing(unmatched)}; {log.name} has no such column to match."
        )
    if not keys:
        return Tabular(np.bincount(actions, weights=probability, minlength=n_actions))
    _require_keys(policy, log, keys, totals[rows] == 0)
    taken = probability > 0
    matrix = sparse.csr_array(
        (probability[taken], (groups[taken], actions[taken])), shape=(n_groups, n_actions)
    )
    return Tabular(matrix, rows=rows)


def _not_in_log(policy: Table, log: Table, column: str) -> str:
    return (
        f"{policy.name}: column {quote(column)} is a key to match against the log, but "
        + no_such_column(log.name, column, log.header)
    )


def _groups(policy: Table, log: Table, keys: Sequence[str]) -> tuple[Ints, Ints, int]:
    """Number the combinations of key values, in the policy's rows and in the log's."""
    joint, size = np.zeros(len(policy) + len(log), dtype=np.int64), 1
    for key in keys:
        codes, n_values = encode([(policy, key), (log, key)], "key")
        joint *= n_values
        joint += np.concatenate(codes)
        if size > 1:
            joint = pl.Series(joint).rank("dense").to_numpy().astype(np.int64) - 1
        size = int(joint.max()) + 1
    return joint[: len(policy)], joint[len(policy) :], size


def _key(table: Table, keys: Sequence[str], index: int) -> str:
    return " and ".join(f"{quote(key)} = {table.value(key, index)}" for key in keys)


def _repeated(policy: Table, action: str, keys: Sequence[str], pairs: Ints) -> str:
    repeat = first_repeat(pairs)
    if repeat is None:
        return ""
    again, first = repeat
    where = f" for {_key(policy, keys, again)}" if keys else ""
    return (
        f"{policy.cell(action, again)}: {policy.value(action, again)} is listed twice{where}; "
        f"it is also in {policy.row(first)}."
    )


def _require_keys(policy: Table, log: Table, keys: Sequence[str], absent: np.ndarray) -> None:
    if absent.any():
        first = int(absent.argmax())
        hint = lookalike(log, keys[0], first, policy, keys[0]) if len(keys) == 1 else ""
        raise ValueError(
            f"{log.name}, {log.row(first)}: {policy.name} has no policy for "
            f"{_key(log, keys, first)}.{hint} It lacks the key of {int(absent.sum()):,} of "
            f"{len(log):,} rows."
        )
