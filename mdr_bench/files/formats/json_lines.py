"""JSON Lines, or one JSON array of records."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from mdr_bench.data.memory import require_memory
from mdr_bench.files.formats.decoding import first_bytes
from mdr_bench.files.formats.frames import text_column
from mdr_bench.files.formats.table import Request, Table, fold, require_room

_SAMPLE_RECORDS = 1000


def read_json(path: Path, name: str, request: Request) -> Table:
    """Read the requested keys of a UTF-8 file, all as text."""
    start, size = first_bytes(path, 1 << 20), path.stat().st_size
    if start.lstrip().startswith(b"["):
        require_memory(10 * size, name)
        records = _parse(path.read_text(encoding="utf-8"), name, 1)
        return _from_records(name, request, lambda: _objects(iter(records), name))
    require_room(name, size * start.count(b"\n") // len(start), len(request.required))

    def records_in_file() -> Iterator[dict[str, Any]]:
        return _objects(_lines(path, name), name)

    sample = list(islice(records_in_file(), _SAMPLE_RECORDS))
    header = _keys(iter(sample))
    # Polars needs the keys in advance, and a key may first occur after the sample.
    asked = {fold(column) for column in (*request.required, *request.optional)}
    if len(sample) == _SAMPLE_RECORDS and b"\n" in start:
        if request.everything or not asked <= {fold(key) for key in header}:
            header = _keys(records_in_file())
        places = request.locate(header, name)
        with suppress(pl.exceptions.PolarsError), path.open("rb") as file:
            schema = {header[place]: pl.String for place in places.values()}
            frame = pl.read_ndjson(file, schema=schema)
            columns = {column: frame[header[place]] for column, place in places.items()}
            return Table(name, header, columns, range(1, frame.height + 1), "record {}")
    return _from_records(name, request, records_in_file)


def _from_records(
    name: str, request: Request, records: Callable[[], Iterator[dict[str, Any]]]
) -> Table:
    header = _keys(records())
    if not header:
        raise ValueError(f"{name} is empty.")
    keys = {column: header[place] for column, place in request.locate(header, name).items()}
    rows = [[record.get(key) for key in keys.values()] for record in records()]
    columns = dict(zip(keys, map(text_column, zip(*rows, strict=True)), strict=True))
    return Table(name, header, columns, range(1, len(rows) + 1), "record {}")


def _keys(records: Iterator[dict[str, Any]]) -> list[str]:
    keys: dict[str, Any] = {}
    for record in records:
        keys.update(record)
    return list(keys)


def _lines(path: Path, name: str) -> Iterator[Any]:
    with path.open(encoding="utf-8") as file:
        for number, line in enumerate(file, 1):
            if line.strip():
                yield _parse(line.rstrip(), name, number)


def _objects(values: Iterator[Any], name: str) -> Iterator[dict[str, Any]]:
    for number, value in enumerate(values, 1):
        if not isinstance(value, dict):
            raise ValueError(f"{name}, record {number} is not a JSON object.")
        yield value


def _parse(text: str, name: str, first_line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {first_line + error.lineno - 1}, character {error.colno}: not valid "
            f"JSON ({error.msg}). JSON Lines has one whole object on each line."
        ) from None
    except (RecursionError, ValueError):
        raise ValueError(
            f"{name}, line {first_line}: the JSON is nested too deeply, or has too long a number."
        ) from None
