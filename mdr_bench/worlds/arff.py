"""Read sparse and dense ARFF files. SciPy's reader takes only dense ones."""

import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_FIELD = re.compile(rf"""(?:^|,)((?:{_QUOTED}|\\.|[^,])*)""")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|\\.|[^%])*")
_KINDS = {"numeric": True, "real": True, "integer": True, "string": False, "date": False}


@dataclass(frozen=True)
class Attribute:
    """A column: nominal if it has `categories`, else numeric, or text that is not read."""

    name: str
    categories: tuple[str, ...] = ()
    numeric: bool = False


@dataclass(frozen=True, eq=False)
class Arff:
    """A file's content.

    `cells` is a CSC matrix of numbers and of positions in `categories`, with NaN for missing.
    `lines` holds each row's line number.
    """

    relation: str
    attributes: list[Attribute]
    cells: Any
    lines: list[int]


def is_arff(text: str) -> bool:
    """Tell whether text starts, after any comments, with an ARFF declaration."""
    first = re.search(r"^[ \t]*([^%\s])", text, re.MULTILINE)
    return first is not None and first[1] == "@"


def parse_arff(text: str, name: str) -> Arff:
    """Parse the text of the file called `name`.

    >>> arff = parse_arff("@attribute x real\\n@attribute y {a,b}\\n@data\\n2,a\\n{1 b}", "f")
    >>> arff.cells.toarray().tolist()
    [[2.0, 0.0], [0.0, 1.0]]
    """
    lines = _content(text)
    relation, attributes = _header(lines, name)
    readers = [_reader(attribute) for attribute in attributes]
    values, columns, ends, numbers = array("d"), array("q"), [0], []
    for number, line in lines:
        for column, field in _cells(line, len(attributes), f"{name}, line {number}"):
            try:
                value = math.nan if field == "?" else readers[column](field)
            except (KeyError, ValueError):
                attribute = attributes[column]
                wanted = "a finite number" if attribute.numeric else "one of its declared values"
                raise ValueError(
                    f"{name}, line {number}: {attribute.name!r} is {field[:40]!r}, not {wanted}"
                ) from None
            if value:
                values.append(value)
                columns.append(column)
        ends.append(len(values))
        numbers.append(number)
    shape = (len(numbers), len(attributes))
    cells = sparse.csr_array((np.array(values), np.array(columns), ends), shape=shape)
    return Arff(relation, attributes, cells.tocsc(), numbers)


def _content(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if "%" in line and (code := _BEFORE_COMMENT.match(line)):
            line = code[0]
        if line := line.strip():
            yield number, line


def _header(lines: Iterator[tuple[int, str]], name: str) -> tuple[str, list[Attribute]]:
    relation = ""
    attributes: list[Attribute] = []
    for number, line in lines:
        if line.lower().startswith("@relation"):
            relation = line[len("@relation") :]
        elif line.lower() == "@data" and attributes:
            return relation, attributes
        elif match := _ATTRIBUTE.fullmatch(line):
            title, kind = _unquote(match[1]), match[2]
            if kind.startswith("{") and kind.endswith("}"):
                attributes.append(Attribute(title, tuple(map(_unquote, _split(kind[1:-1])))))
            elif (word := re.split(r"\W", kind)[0].lower()) in _KINDS:
                attributes.append(Attribute(title, numeric=_KINDS[word]))
            else:
                raise ValueError(f"{name}, line {number}: cannot read the type {kind[:40]!r}")
        else:
            raise ValueError(f"{name}, line {number}: expected @attribute, not {line[:40]!r}")
    raise ValueError(f"{name} has no @data line")


def _reader(attribute: Attribute) -> Callable[[str], float]:
    if attribute.numeric:
        return _finite
    if not attribute.categories:
        return lambda _: 0.0
    codes = {category: code for code, category in enumerate(attribute.categories)}
    return lambda field: codes[field] if field in codes else codes[_unquote(field)]


def _finite(field: str) -> float:
    if math.isinf(value := float(field.strip("'\""))):
        raise ValueError(field)
    return value


def _cells(line: str, width: int, where: str) -> list[tuple[int, str]]:
    if not line.startswith("{"):
        fields = _split(line if "," in line else line.replace("\t", ","))
        if len(fields) != width:
            raise ValueError(f"{where}: {len(fields)} values for {width} attributes")
        return list(enumerate(fields))
    if not line.endswith("}"):
        raise ValueError(f"{where}: the row has no closing brace; is the file cut short?")
    cells = {}
    for field in _split(line[1:-1]) if line[1:-1].strip() else ():
        parts = field.split(None, 1)
        if len(parts) != 2 or not parts[0].isdecimal() or (column := int(parts[0])) >= width:
            raise ValueError(f"{where}: {field[:40]!r} is not an index below {width} and a value")
        if column in cells:
            raise ValueError(f"{where}: index {column} is given twice")
        cells[column] = parts[1]
    return list(cells.items())


def _split(text: str) -> list[str]:
    fields = _FIELD.findall(text) if "'" in text or '"' in text else text.split(",")
    return [field.strip() for field in fields]


def _unquote(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    return re.sub(r"\\(.)", r"\1", text)
