"""Turn context and item columns into the numbers that a model can use."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.memory import require_memory
from mdr_bench.files.columns.identifiers import as_text, categories
from mdr_bench.files.columns.numbers import MAY_BE_NUMBER, is_missing, parse_numbers
from mdr_bench.files.formats.table import Table, count, quote

MAX_LEVELS = 64
MAX_ONE_HOT = 256
# One-hot columns get this many cells in all (1 GB); more rows mean fewer levels.
CELL_BUDGET = 250_000_000
_FLOAT64_CELLS = 10_000_000
_LARGEST = 1e30
_ISO_MOMENT = (
    r"^[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9.]+)?(Z| UTC|[+-][0-9:]+)?)?$"
)
_OTHER_DATE = r"^[0-9]{1,4}[./ -]([0-9]{1,2}|[A-Za-z]{3,9})[./ -][0-9]{1,4}\b"
_DATE_FORMS = ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y")


@dataclass(frozen=True, eq=False)
class _Levels:
    column: str
    codes: Ints
    sizes: Ints


def feature_matrix(
    table: Table, columns: Sequence[str], *, categorical: Collection[str], decimal: str | None
) -> Floats | None:
    """Encode columns as an (n, d) matrix: numbers first, then one-hot categories."""
    if not columns:
        return None
    numbers: list[pl.Series] = []
    levels: list[_Levels] = []
    for column in columns:
        parsed = None if column in categorical else _as_numbers(table, column, decimal)
        if parsed is None:
            codes = _category_codes(table, column)
            levels.append(_Levels(column, codes, np.bincount(codes)))
        else:
            numbers += _filled(table, column, parsed)
    room = min(MAX_ONE_HOT, CELL_BUDGET // len(table) - len(numbers))
    cap = MAX_LEVELS
    while cap > 2 and sum(min(cap, len(level.sizes)) for level in levels) > room:
        cap -= 1
    slots = [_slots(table, level, cap) for level in levels]
    width = len(numbers) + sum(int(slot.max()) + 1 for slot in slots)
    dtype = np.dtype(np.float64 if len(table) * width <= _FLOAT64_CELLS else np.float32)
    require_memory(len(table) * width * dtype.itemsize, f"the features of {table.name}")
    matrix: Floats = np.zeros((len(table), width), dtype=dtype)
    for place, series in enumerate(numbers):
        values = series.to_numpy()
        # In float32 a large offset, as in a timestamp, would round the differences away.
        far = dtype == np.float32 and abs(values[0]) > 1e3 * float(np.std(values))
        matrix[:, place] = values - values[0] if far else values
    start, rows = len(numbers), np.arange(len(table))
    for level, slot in zip(levels, slots, strict=True):
        matrix[rows, (start + slot)[level.codes]] = 1
        start += int(slot.max()) + 1
    return matrix


def embedding_codes(items: Table, columns: Sequence[str]) -> Ints:
    """Encode columns as (|A|, d_e) category codes; no category is pooled."""
    codes = np.column_stack([_category_codes(items, column) for column in columns])
    for column, top in zip(columns, codes.max(axis=0), strict=True):
        if top + 1 == len(items) > 20:
            items.notices.append(
                f"{items.name}, column {quote(column)}: every item is a category of its own, so "
                "the marginal weights equal the action weights. For a continuous column, use "
                "--features with --clusters."
            )
    return codes


def _note(table: Table, column: str, text: str) -> None:
    table.notices.append(f"{table.name}, column {quote(column)}: {text}")


def _note_gaps(table: Table, column: str, gaps: pl.Series, outcome: str) -> None:
    if gaps.any():
        first = table.row(int(gaps.arg_true()[0]))
        _note(table, column, f"{count(int(gaps.sum()), 'missing value')} from {first}; {outcome}.")


def _category_codes(table: Table, column: str) -> Ints:
    (codes,), labels = categories([(table, column)])
    _note_gaps(table, column, pl.Series(codes == len(labels)), "these form a category")
    if labels.dtype == pl.String and len(labels) <= 1000:
        loose = labels.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        if (twins := loose.filter(loose.is_duplicated())).len():
            first, second = labels.filter(loose == twins[0]).head(2)
            _note(table, column, f"{quote(first)} and {quote(second)} count as two categories.")
    return codes


def _slots(table: Table, level: _Levels, cap: int) -> Ints:
    """Give each level its one-hot column; past the cap, the rare ones share the last."""
    if len(level.sizes) <= cap:
        return np.arange(len(level.sizes))
    common = np.argsort(-level.sizes, kind="stable")[: cap - 1]
    # A level seen once can never be predicted from other rows.
    common = np.sort(common[level.sizes[common] > 1])
    slots = np.full(len(level.sizes), len(common))
    slots[common] = np.arange(len(common))
    share = 1 - level.sizes[common].sum() / len(table)
    _note(
        table,
        level.column,
        f"{len(level.sizes):,} categories; the models see the {len(common)} most common, "
        f"and the rest ({share:.0%} of rows) as one.",
    )
    return slots


def _as_numbers(table: Table, column: str, decimal: str | None) -> list[pl.Series] | None:
    """Return a column as one or more numeric columns, or None if it holds categories."""
    values = table.columns[column]
    if values.dtype in (pl.Categorical, pl.Enum):
        return None
    if isinstance(values.dtype, pl.List | pl.Array):
        return list(_vector(table, column, values))
    if values.dtype in (pl.Date, pl.Datetime):
        return [values.dt.epoch("us") / 86_400e6]
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Duration):
        return [parse_numbers(table, column, decimal)]
    # Most text columns are plainly words, which their distinct values show at little cost.
    if values.dtype == pl.String and not values.unique().str.contains(MAY_BE_NUMBER).any():
        return None
    text = as_text(table, column)
    present = ~is_missing(text)
    filled = text.filter(present)
    if filled.str.contains(r"^0[0-9]+$").any():
        _note(table, column, "its values have leading zeros, so they count as categories.")
        return None
    if len(filled) and filled.str.contains(r"^\[[-+0-9.eE,\s]+\]$").all():
        parts = text.set(~present, None).str.extract_all(r"[-+0-9.eE]+")
        return list(_vector(table, column, parts))
    if len(filled) and filled.str.contains(_ISO_MOMENT).all():
        return [_days(table, column, text, present)]
    if len(filled) and (filled.str.contains(_OTHER_DATE) & filled.str.contains("[0-9]{4}")).all():
        readings = [text.str.to_date(form, strict=False) for form in _DATE_FORMS]
        readings = [dates for dates in readings if dates.count() == len(filled)]
        if len(readings) == 1:
            return [readings[0].dt.epoch("d").cast(pl.Float64)]
        _note(table, column, "these dates count as categories, unless written as 2024-01-31.")
        return None
    numbers = parse_numbers(table, column, decimal)
    words = present & numbers.is_null()
    if not words.any():
        return [numbers]
    if words.sum() <= len(filled) / 2 and filled.str.contains(r"\d").any():
        # Sizes 36, 38 and XL are categories; a few words among many numbers are a typing error.
        n_words = text.filter(words).n_unique()
        if numbers.n_unique() > max(20, 10 * n_words):
            table.refuse(
                column,
                words,
                "is not a number, unlike most of the column. Correct it, or name the column in "
                "--categorical.",
            )
        first = int(words.arg_true()[0])
        found = f"{table.value(column, first)} in {table.row(first)}"
        _note(table, column, f"{found} is not a number, so all its values count as categories.")
    return None


def _days(table: Table, column: str, text: pl.Series, present: pl.Series) -> pl.Series:
    """Return ISO 8601 dates and times as days since 1970; a time with no zone is UTC."""
    full = (
        text.str.replace(r"(Z| UTC)$", "+00:00")
        .str.replace("T", " ")
        .str.replace(r"^(.{10})$", "$1 00:00")
        .str.replace(r"^(.{16})($|[+-])", "$1:00$2")
        .str.replace(r"^(.{19}[.0-9]*)$", "$1+00:00")
    )
    moments = full.str.to_datetime("%Y-%m-%d %H:%M:%S%.f%#z", time_unit="us", strict=False)
    table.refuse(column, present & moments.is_null(), "is not a date of the calendar.")
    return moments.dt.epoch("us") / 86_400e6


def _vector(table: Table, column: str, values: pl.Series) -> Iterator[pl.Series]:
    lists = values.arr.to_list() if isinstance(values.dtype, pl.Array) else values
    lengths = lists.list.len()
    size = int(lengths.drop_nulls()[0]) if lengths.count() else 0
    cause = "is not a list of numbers as long as the column's first."
    table.refuse(column, (lengths != size) | (lengths == 0), cause)
    for place in range(max(size, 1)):
        part = lists.list.get(place, null_on_oob=True)
        table.refuse(column, part.is_not_null() & part.dtype.is_nested(), cause)
        numbers = part.cast(pl.Float64, strict=False)
        table.refuse(column, numbers.is_null() & part.is_not_null(), cause)
        yield numbers


def _filled(table: Table, column: str, parts: list[pl.Series]) -> list[pl.Series]:
    """Fill gaps with the mean, and add a column that marks them."""
    gaps = pl.repeat(False, len(table), eager=True)
    filled = []
    for part in parts:
        part = part.fill_nan(None)
        table.refuse(column, part.abs() > _LARGEST, "is infinite, or too large for a feature.")
        if part.has_nulls():
            gaps |= part.is_null()
            known = part.drop_nulls().to_numpy()
            part = part.fill_null(float(known.mean()) if len(known) else 0.0)
        filled.append(part)
    _note_gaps(table, column, gaps, "filled with the mean, and marked in an extra column")
    return [*filled, gaps.cast(pl.Float64)] if gaps.any() else filled
