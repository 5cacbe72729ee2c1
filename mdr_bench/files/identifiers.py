"""Match identifiers across tables, whether each stores them as numbers or as text."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import polars as pl

from mdr_bench.data.checks import Ints
from mdr_bench.files.table import PADDING, Table, quote

Column = tuple[Table, str]

# 1,234 and 1.234 are about a thousand or about one, depending on who wrote them.
EITHER_MARK = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
# 7.0 and 7E+00, but not 007, nor 12e34, which is more likely a hash.
_SPELLED_NUMBER = r"^-?(0|[1-9][0-9]*)([.,][0-9]+([eE][+-]?[0-9]{1,2})?|[eE][+-][0-9]{1,2})$"
_MOMENT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]([0-9]{2}:[0-9]{2}:[0-9]{2})(\.0+)?(Z|\+00:00)?$"


def as_text(table: Table, column: str) -> pl.Series:
    """Return a column as trimmed text in one Unicode form, with null for an empty cell."""
    values = table.columns[column]
    if values.dtype.is_nested():
        raise ValueError(
            f"{table.name}, column {quote(column)}: each cell must hold one value, "
            f"not a {values.dtype}."
        )
    return _text(values)


def _text(values: pl.Series) -> pl.Series:
    if values.dtype.is_float():
        text = values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        return text.replace("-0", "0")
    if isinstance(values.dtype, pl.Duration):
        return values.dt.to_string("iso")
    text = values.cast(pl.String)
    if values.dtype.is_integer():
        return text
    text = text.str.strip_chars(PADDING).replace("", None)
    return (
        text.str.normalize("NFC") if (text.str.len_bytes() > text.str.len_chars()).any() else text
    )


def positions(values: pl.Series, distinct: pl.Series) -> pl.Series:
    """Return the place of each value among `distinct`, or null."""
    places = distinct.to_frame("value").with_row_index("place")
    found = values.to_frame("value").join(places, on="value", how="left", maintain_order="left")
    return found["place"]


def encode(columns: Sequence[Column], what: str) -> tuple[list[Ints], int]:
    """Number the identifiers in several columns alike; return the codes and how many there are.

    Codes follow the identifiers' sorted order, so they depend on neither file format nor row order.
    """
    for table, name in columns:
        _check(table, name, what)
    values = [table.columns[name] for table, name in columns]
    if all(map(_is_natural, values)):
        # The same codes as below, without making text of millions of request numbers.
        values = [column.cast(pl.Int64) for column in values]
        labels = pl.concat([column.unique() for column in values]).unique().sort()
        return [_codes(column, labels) for column in values], len(labels)
    values = [v if v.dtype.is_numeric() else _plain(v) for v in values]
    distinct = [column.unique() for column in values]
    texts = _unify(columns, [_text(column) for column in distinct])
    labels = in_order(pl.concat(texts).drop_nulls().unique())
    codes = []
    for (table, name), column, keys, text in zip(columns, values, distinct, texts, strict=True):
        places = positions(text, labels).gather(positions(column, keys))
        table.refuse(name, places.is_null(), f"leaves the {what} missing; every row needs one.")
        codes.append(places.cast(pl.Int64).to_numpy())
    return codes, len(labels)


def categories(table: Table, column: str) -> tuple[Ints, pl.Series]:
    """Number the values of one column; return the codes and the sorted values they stand for.

    Empty cells share the code after the last value.
    """
    values = table.columns[column]
    values = values if values.dtype.is_integer() else as_text(table, column)
    distinct = values.drop_nulls().unique()
    text = _usual_spelling(_text(distinct))
    text = text if text.n_unique() == len(text) else _text(distinct)
    labels = in_order(text)
    codes = positions(text, labels).gather(positions(values, distinct)).fill_null(len(labels))
    return codes.cast(pl.Int64).to_numpy(), labels


def in_order(labels: pl.Series) -> pl.Series:
    """Sort text so that whole numbers come in their natural order."""
    label = pl.col("label")
    return labels.to_frame("label").sort(label.str.len_bytes(), label)["label"]


def lookalike(table: Table, column: str, index: int, other: Table, other_column: str) -> str:
    """Point out a value in `other` that differs only in case, punctuation or leading zeros."""

    def loose(text: pl.Series) -> pl.Series:
        text = text.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".0")
        return text.str.replace_all(r"[\W_]", "").str.strip_chars_start("0")

    wanted = loose(_text(table.columns[column][index : index + 1]))[0]
    candidates = _text(other.columns[other_column].unique(maintain_order=True))
    alike = candidates.filter(loose(candidates) == wanted)
    if alike.is_empty():
        return ""
    return f" {other.name} has {quote(alike[0])}, which is a different identifier."


def first_repeat(codes: Ints) -> tuple[int, int] | None:
    """Return the first row whose code occurred before, and the row where it did."""
    repeats = (~pl.Series(codes).is_first_distinct()).arg_true()
    if repeats.is_empty():
        return None
    return int(repeats[0]), int(np.argmax(codes == codes[repeats[0]]))


def _is_natural(values: pl.Series) -> bool:
    if not values.dtype.is_integer():
        return False
    return (values.cast(pl.Int64, strict=False) >= 0).sum() == len(values)


def _codes(values: pl.Series, labels: pl.Series) -> Ints:
    return positions(values, labels).cast(pl.Int64).to_numpy()


def _plain(values: pl.Series) -> pl.Series:
    return values if values.dtype == pl.String else _text(values)


def _check(table: Table, name: str, what: str) -> None:
    values = table.columns[name]
    if values.dtype.is_nested():
        as_text(table, name)
    table.refuse(name, values.is_null(), f"leaves the {what} missing; every row needs one.")
    if values.dtype.is_float():
        exact_below = 2.0**24 if values.dtype == pl.Float32 else 2.0**53
        table.refuse(
            name,
            values.fill_nan(0).abs() >= exact_below,
            "is too large for a floating-point column to hold exactly, so different "
            "identifiers may have merged. Store the column as integers or text.",
        )


def _unify(columns: Sequence[Column], texts: list[pl.Series]) -> list[pl.Series]:
    """Give one spelling to 7 and 7.0, True and true, a date and its midnight.

    Where one column has two such spellings, as with versions 1.1 and 1.10, both stay.
    """
    usual = [_usual_spelling(text) for text in texts]
    if all(new.equals(old) for new, old in zip(usual, texts, strict=True)):
        return texts
    kept = []
    for (table, name), old, new in zip(columns, texts, usual, strict=True):
        pairs = pl.DataFrame({"old": old, "new": new}).drop_nulls().unique()
        twins = pairs.filter(pl.col("new").is_duplicated()).sort("new", "old")
        kept.append(twins["new"])
        if twins.height:
            table.notices.append(
                f"{table.name}, column {quote(name)}: {quote(twins['old'][0])} and "
                f"{quote(twins['old'][1])} both occur, and count as different values."
            )
    meant = pl.concat(kept).implode()
    return [
        old.zip_with(new.is_in(meant).fill_null(False), new)
        for old, new in zip(texts, usual, strict=True)
    ]


def _usual_spelling(text: pl.Series) -> pl.Series:
    spelled = (text.str.contains(_SPELLED_NUMBER) & ~text.str.contains(EITHER_MARK)).arg_true()
    if len(spelled):
        plain = [f"{Decimal(number.replace(',', '.')):f}" for number in text.gather(spelled)]
        plain = [number.rstrip("0").rstrip(".") if "." in number else number for number in plain]
        text = text.clone().scatter(spelled, plain)
    text = text.replace({"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"})
    return text.str.replace(_MOMENT, "$1 $2").str.replace(r"^([0-9-]{10}) 00:00:00$", "$1")
