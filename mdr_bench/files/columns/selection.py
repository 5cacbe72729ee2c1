"""Tables made from some rows of another, which keep the names that the user knows them by."""

import polars as pl

from mdr_bench.data.checks import Ints
from mdr_bench.files.formats.table import Table


class Selection(Table):
    """New cells for the rows `rows` of `whole`. Its notices are its own, and so go unheard."""

    def __init__(self, whole: Table, rows: Ints, columns: dict[str, pl.Series]) -> None:
        super().__init__(whole.name, whole.header, columns, rows, separator=whole.separator)
        self.whole = whole

    def row(self, index: int) -> str:
        return self.whole.row(int(self.row_numbers[index]))


def some_rows(table: Table, rows: Ints) -> Table:
    """Return some rows of every column."""
    return Selection(
        table, rows, {name: cells.gather(rows) for name, cells in table.columns.items()}
    )
