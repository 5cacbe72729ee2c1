"""CSV and TSV. Polars reads a regular file; the csv module reads the rest, or names the fault."""

import csv
import io
import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import polars as pl

from mdr_bench.files.formats.decoding import first_bytes
from mdr_bench.files.formats.grid import HEAD_ROWS, find_header, grid_table, places_to_read, tidy
from mdr_bench.files.formats.table import PADDING, Request, Table, count, require_room

_SEPARATORS = (",", "\t", ";", "|")
_HEAD_BYTES = 1 << 21
_BATCH_CELLS = 500_000


def read_delimited(path: Path, name: str, request: Request) -> Table:
    """Read the requested columns of a UTF-8 file, all as text."""
    start = first_bytes(path, _HEAD_BYTES)
    lines = list(io.StringIO(start.decode(errors="ignore"), newline=""))
    with _long_fields():
        # One line is one row here, so that a stray quote in a title cannot swallow the header.
        heads = {s: [_split(line, s) for line in lines[:HEAD_ROWS]] for s in _SEPARATORS}
        fits = {s: find_header(rows, request) for s, rows in heads.items()}
        separator = max(fits, key=lambda s: fits[s][0])
        above = fits[separator][1]
        header = next(csv.reader(lines[above:], delimiter=separator, skipinitialspace=True))
        places = request.locate(header, name)
        keep = places_to_read(header, places)
        require_room(name, path.stat().st_size * len(lines) // len(start), len(keep))
        notices: list[str] = []
        body = _read_regular(path, separator, above, len(header), keep)
        if body is None:
            rows = _checked(_records(path, name, separator, above), name, len(header), notices)
            body = _collect(rows, above + 2, len(header), keep)
    table = grid_table(name, [*heads[separator][:above], header], places, body)
    table.separator = separator
    table.notices += notices
    return table


@contextmanager
def _long_fields() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _read_regular(
    path: Path, separator: str, above: int, width: int, keep: Sequence[int]
) -> pl.DataFrame | None:
    """Read with Polars, or return None if the file has anything that Polars might misread."""
    edge = b'[^"\r\n' + re.escape(separator.encode()) + b"]"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if re.search(rb"\r(?!\n)", data) or re.search(b'"(?<=' + edge + b'")' + edge, data):
            return None
    with suppress(pl.exceptions.PolarsError):
        # `tidy` looks at every field. That matters: Polars notices a row with too many fields
        # only when it parses them all.
        cells = pl.scan_csv(
            path,
            has_header=False,
            separator=separator,
            skip_lines=above,
            schema={str(place): pl.String for place in range(width)},
            truncate_ragged_lines=False,
            glob=False,
        )
        body = tidy(cells, sorted({*keep, width - 1}), above + 1).collect(engine="streaming")
        body = body.slice(1)
        # Polars reads a row with too few fields like one whose last cells are empty.
        if not body[str(width - 1)].has_nulls():
            return body.select("row", *map(str, keep))
    return None


def _records(path: Path, name: str, separator: str, above: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row below the header, with its number."""
    number = above
    with path.open(encoding="utf-8", newline="") as file:
        lines = islice(file, above, None)
        pending: list[str] = []

        def remembered() -> Iterator[str]:
            for line in lines:
                pending.append(line)
                yield line

        reader = csv.reader(remembered(), delimiter=separator, skipinitialspace=True, strict=True)
        while True:
            number += 1
            try:
                row = next(reader, None)
            except csv.Error:
                # Text after a closing quote is harmless within one line. Across lines it means
                # that a quote was left open and has swallowed rows.
                if len(pending) > 1 or pending[0].count('"') % 2:
                    raise ValueError(
                        f"{name}, row {number}: a quotation mark is not closed."
                    ) from None
                row = _split(pending[0], separator)
            if row is None:
                return
            pending.clear()
            if number > above + 1:
                yield number, row


def _checked(
    records: Iterator[tuple[int, list[str]]], name: str, width: int, notices: list[str]
) -> Iterator[list[str]]:
    """Yield rows of `width` fields, refusing those whose values may have shifted or been lost."""
    n_short, first_short, ends_short = 0, 0, ""
    for number, row in records:
        filled = bool("".join(row).strip(PADDING + "`"))
        if filled:
            ends_short = ""
        if len(row) != width:
            fault = f"{name}, row {number} has {count(len(row), 'field')}; the header has {width}."
            if "".join(row[width:]).strip(PADDING):
                raise ValueError(f"{fault} Put quotes around a value that holds the separator.")
            if filled and len(row) < width:
                n_short, first_short, ends_short = n_short + 1, first_short or number, fault
            row = row[:width] + [""] * (width - len(row))
        yield row
    if ends_short and n_short == 1:
        raise ValueError(f"{ends_short} The file is cut off, or ends in a note that is not data.")
    if n_short:
        notices.append(
            f"{name}: {count(n_short, 'row')} with fewer fields than the header, starting at "
            f"row {first_short}; the last cells count as empty."
        )


def _collect(
    rows: Iterator[list[str]], first_row: int, width: int, keep: Sequence[int]
) -> pl.DataFrame:
    schema = {str(place): pl.String for place in range(width)}
    parts = [tidy(pl.LazyFrame(schema=schema), keep, first_row).collect()]
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        cells = pl.LazyFrame(batch, schema=schema, orient="row")
        parts.append(tidy(cells, keep, first_row).collect())
        first_row += len(batch)
    return pl.concat(parts)
