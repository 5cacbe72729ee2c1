"""Tables made from some rows of another, which keep the names that the user knows them by."""

from dataclasses import replace

import numpy as np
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


def kept_rows(table: Table, rows: Ints, columns: list[str] | None = None) -> Table:
    """Copy some rows of a joined table, given in order, so that nothing of the rest is held."""
    edges = np.cumsum([0, *map(len, table.files)])
    files = []
    for file, start, own in zip(
        table.files, edges, np.split(rows, np.searchsorted(rows, edges[1:-1])), strict=False
    ):
        numbers = file.row_numbers
        if len(own) and isinstance(numbers, range):
            files.append(replace(file, row_numbers=own + (numbers.start - start)))
        elif len(own):
            files.append(replace(file, row_numbers=np.asarray(numbers)[own - start]))
    cells = {name: copied(table.columns[name].gather(rows)) for name in columns or table.columns}
    return replace(table, columns=cells, row_numbers=range(len(rows)), notices=[], files=files)


def copied(cells: pl.Series) -> pl.Series:
    """Copy gathered text, which would otherwise keep the whole column in memory."""
    if cells.dtype == pl.String:
        return cells + ""
    return cells.list.eval(pl.element() + "") if cells.dtype == pl.List(pl.String) else cells
