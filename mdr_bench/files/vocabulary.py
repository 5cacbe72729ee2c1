"""Numbers for identifiers, learned once and then given to any rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
import polars as pl

from mdr_bench.data.checks import Ints
from mdr_bench.files.columns.identifiers import Column, encode, lookalike
from mdr_bench.files.formats.table import Table

_LABEL = "label"


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Distinct identifiers, numbered in their sorted order."""

    #: What they identify, such as "action", and the table that they came from.
    what: str
    source: str
    labels: pl.Series

    @classmethod
    def learn(cls, columns: Sequence[Column], what: str) -> tuple["Vocabulary", list[Ints]]:
        """Collect the identifiers in some columns; also return each column's codes."""
        codes, labels = encode(columns, what)
        return cls(what, columns[0][0].name, labels), codes

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, table: Table, column: str) -> Ints:
        """Return the code of each cell, or -1. A missing cell is refused."""
        cells, labels = table.columns[column], self.labels
        if cells.dtype.is_integer() or cells.dtype in (pl.String, pl.Categorical, pl.Enum):
            # The usual case, in which every cell is spelled as its label is, needs no sorting.
            common = (
                pl.Int64 if cells.dtype.is_integer() and labels.dtype == pl.Int64 else pl.String
            )
            found = cells.cast(common, strict=False).replace_strict(
                labels.cast(common), np.arange(len(self)), default=None, return_dtype=pl.Int64
            )
            if not found.has_nulls():
                return found.to_numpy()
        (own, theirs), joint = encode([(self._table(), _LABEL), (table, column)], self.what)
        codes = np.full(len(joint), -1)
        codes[own] = np.arange(len(self))
        return codes[theirs]

    def codes(self, table: Table, column: str) -> Ints:
        """Return the code of each cell, all of which must be known."""
        codes = self.find(table, column)
        if (absent := codes < 0).any():
            noun = "item" if self.what == "action" else self.what
            hint = self.lookalike(table, column, int(absent.argmax()))
            table.refuse(column, absent, f"is not among the {noun}s in {self.source}.{hint}")
        return codes

    def lookalike(self, table: Table, column: str, index: int) -> str:
        """Point out an identifier that differs from a cell only in its spelling."""
        return lookalike(table, column, index, self._table(), _LABEL)

    def _table(self) -> Table:
        return Table(self.source, [_LABEL], {_LABEL: self.labels}, range(len(self)))


def stable_codes(table: Table, column: str, what: str) -> Ints:
    """Number identifiers so that any rows agree, with nothing to learn or to keep.

    A whole number stands for itself, and other text for 64 bits of its hash.
    """
    (codes,), labels = encode([(table, column)], what)
    numbers = labels.cast(pl.Int64, strict=False)
    is_text = (numbers.cast(pl.String) != labels.cast(pl.String)).fill_null(True)
    digests = (blake2b(text.encode(), digest_size=8).digest() for text in labels.filter(is_text))
    stable = numbers.fill_null(0).to_numpy(writable=True)
    stable[is_text.to_numpy()] = np.frombuffer(b"".join(digests), "<i8")
    found: Ints = stable[codes]
    return found
