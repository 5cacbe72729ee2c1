"""Find the table in a grid of text cells: below any title, without empty rows or totals."""

import re
from collections.abc import Sequence

import polars as pl

from mdr_bench.files.formats.table import PADDING, Request, Table, count, fold, is_named, quote

HEAD_ROWS = 100
_UNIT = re.compile(r"[-–—=]+|\(.*\)|\[.*\]")
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt|gesamtergebnis|totale|totaal|итого|合计|合計):?"
)


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[tuple[int, int], int]:
    """Return how well the likeliest header fits, and its place.

    It is the first row with the most of the required names, a lone cell being more likely a title.
    If no row has any, the one with most words serves to tell the user which columns there are.
    """
    fits = []
    for row in rows:
        matches, words = request.matches(row), sum(cell.lstrip()[:1].isalpha() for cell in row)
        fits.append((matches, min(_width(row), 2) if matches else words))
    if not fits:
        return (0, 0), 0
    best = max(fits)
    return best, fits.index(best)


def _width(row: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell.strip(PADDING)), default=0)


def places_to_read(header: Sequence[str], places: dict[str, int]) -> list[int]:
    """Add the leading columns, where a totals row has its label, to those in use."""
    first_named = next(i for i, cell in enumerate(header) if is_named(cell) or i in places.values())
    return sorted({0, first_named, *places.values()})


def tidy(cells: pl.LazyFrame, keep: Sequence[int], first_row: int) -> pl.LazyFrame:
    """Trim the text columns "0", "1", …, number the rows, and leave out the empty ones."""
    names = cells.collect_schema().names()
    return (
        cells.select(pl.col(names).str.strip_chars(PADDING).replace("", None))
        .with_row_index("row", offset=first_row)
        .filter(pl.any_horizontal(pl.col(names).is_not_null()))
        .select("row", *map(str, keep))
    )


def grid_table(
    name: str, head: Sequence[Sequence[str]], places: dict[str, int], body: pl.DataFrame
) -> Table:
    """Make a table from the rows up to the header and the tidied rows below it."""
    *above, header = head
    if body.height and body["0"][-1] == "```":
        body = body.head(-1)  # The end of a Markdown code block.
    table = Table(
        name,
        header,
        {column: body[str(place)] for column, place in places.items()},
        body["row"].to_numpy(),
    )
    if skipped := sum(_width(row) > 0 for row in above):
        table.notices.append(
            f"{name}: the header is row {len(head)}; skipped {count(skipped, 'row')} above it."
        )
    _refuse_units(table, body.drop("row"))
    _refuse_totals(table, body.drop("row"))
    return table


def _refuse_units(table: Table, body: pl.DataFrame) -> None:
    """Refuse a row of units or dashes under the header, which would pass for one more item."""
    units = [
        any(row) and all(cell is None or _UNIT.fullmatch(cell) for cell in row)
        for row in body.head(2).iter_rows()
    ]
    if units == [True, False]:
        raise ValueError(
            f"{table.name}, {table.row(0)} holds units or dashes, not data. Delete the row."
        )


def _refuse_totals(table: Table, body: pl.DataFrame) -> None:
    """Refuse a last row that is labelled as a total and looks like one.

    The label alone is not enough, since an item may be called Total.
    """
    if body.height < 2:
        return
    last = body.row(-1, named=True)
    labels = [
        cell
        for column, cell in last.items()
        if cell and _TOTAL.fullmatch(fold(cell)) and (body[column] == cell).sum() == 1
    ]
    if labels and any(cell is None or _ends_in_sum(body[c]) for c, cell in last.items()):
        raise ValueError(
            f"{table.name}, {table.row(-1)}: {quote(labels[0])} marks a totals row, "
            "which is not data. Delete the row."
        )


def _ends_in_sum(column: pl.Series) -> bool:
    values = column.str.replace(",", ".").cast(pl.Float64, strict=False)
    last = values[-1]
    return bool(last) and abs(values.head(-1).sum() - last) <= 1e-3 * abs(last)
