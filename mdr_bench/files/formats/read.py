"""Read any source of a table. A file's content decides its format, not its name."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from mdr_bench.files.formats.decoding import as_utf8, first_bytes, foreign_words, unpacked
from mdr_bench.files.formats.delimited import read_delimited
from mdr_bench.files.formats.frames import read_pandas, read_parquet, read_polars
from mdr_bench.files.formats.json_lines import read_json
from mdr_bench.files.formats.table import PADDING, Request, Table, nearest, quote

# A path, or a pandas or Polars frame. pandas is not a dependency, so its type cannot be named.
Source = Any

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*["}]')
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def read_table(source: Source, role: str, request: Request) -> Table:
    """Read a file or frame; `role` names a frame in messages."""
    if isinstance(source, str | os.PathLike):
        table = _read_path(os.fspath(source), role, request)
    elif isinstance(source, pl.DataFrame | pl.LazyFrame):
        table = read_polars(source.lazy(), role, request)
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        table = read_pandas(source, role, request)
    else:
        raise ValueError(
            f"{role} must be a path or a pandas or Polars frame, not {type(source).__name__}."
        )
    if not len(table):
        raise ValueError(f"{table.name} is empty: it has column names but no rows.")
    return table


def is_pipe(source: Source) -> bool:
    """Tell whether a source can be read only once."""
    if not isinstance(source, str | os.PathLike):
        return False
    return os.path.exists(source) and not (os.path.isfile(source) or os.path.isdir(source))


def vocabulary(tables: Iterable[Table]) -> frozenset[str]:
    """Return the words in some tables that a code page could spell differently."""
    words: set[str] = set()
    for table in tables:
        words |= foreign_words(table.header)
        for column in table.columns.values():
            if column.dtype in (pl.String, pl.Categorical, pl.Enum):
                text = column.cast(pl.String)
                foreign = text.filter(text.str.len_bytes() != text.str.len_chars())
                words |= foreign_words(foreign.unique(maintain_order=True).head(100_000))
    return frozenset(words)


def _read_path(name: str, role: str, request: Request) -> Table:
    path, sheet = Path(os.path.expanduser(name)), None
    if not path.exists() and "#" in name:
        book, _, sheet = os.path.expanduser(name).rpartition("#")
        path = Path(book)
    if not name or not path.exists():
        close = nearest(path.name, os.listdir(path.parent), 0.8) if path.parent.is_dir() else None
        hint = f" Did you mean {quote(close)}?" if close else ""
        raise ValueError(f"{role}: there is no file {name!r}.{hint}")
    if path.is_dir():
        return read_parquet(path, name, request)
    with TemporaryDirectory(prefix="mdr-bench-", ignore_cleanup_errors=True) as scratch:
        suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
        path = unpacked(path, name, Path(scratch))
        start = first_bytes(path)
        if start.startswith(_WORKBOOK_MARKS):
            from mdr_bench.files.formats.workbook import read_workbook

            return read_workbook(path, name, request, sheet)
        if sheet is not None:
            raise ValueError(f"{name}: only a workbook has sheets to choose from with '#'.")
        if start.startswith(b"PAR1"):
            return read_parquet(path, name, request)
        path, guess = as_utf8(path, name, request, Path(scratch))
        text = first_bytes(path, 1 << 20).decode(errors="ignore")
        if not text.strip(PADDING + ',;"'):
            raise ValueError(f"{name} is empty.")
        is_json = _JSON_START.match(text) or suffixes & _JSON_SUFFIXES
        table = (read_json if is_json else read_delimited)(path, name, request)
    if guess is not None:
        table.guessed_encoding = True
        table.notices.append(f"{name} is not UTF-8; read as {guess}. If wrong, set --encoding.")
    return table
