"""Telling from its first lines whether a file is a list or a table, and where its keys are.

A key may hold any text, so `a.jpg,1` could be a key or a row. What settles it is whether the
bucket has an object of that name. Its functions raise `ValueError` for what stays ambiguous.
"""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from proxy.config.parsers import parse_bucket_name

_DELIMITERS = "\t;,"
# Titles and notes may stand above a header.
_HEADER_WITHIN = 10
_LINES_TRIED = 3
_EXCELS_HINT = re.compile(r"sep=.", re.IGNORECASE)
# What a column of keys may be called, the surest first.
_KEY_COLUMNS = (
    re.compile(r"(s3|object|file)?_?(key|path|url|uri)s?"),
    re.compile(r".*_(key|path|url|uri)s?|file(_?name)?|object(_?name)?"),
    re.compile(r"name"),
)
_FILE_NAME = re.compile(r".*\.\w{1,8}")


class Line(NamedTuple):
    number: int
    text: str


class Table(NamedTuple):
    delimiter: str
    column: int
    starts_after: int = 0  # the number of the last line that is no row
    header: Sequence[str] = ()
    bucket_column: int | None = None
    is_inventory: bool = False


def find_table(
    lines: Sequence[Line], bucket: str, column: str | None, is_object: Callable[[str], bool]
) -> Table | None:
    """None for a plain list. `lines` are the first that are not blank, and there is one."""
    rows = [line for line in lines if not is_remark(line.text)] or lines
    if column and not column.isdecimal():
        return _with_header(lines, _named(column)) or _refuse_name(rows[0], column)
    delimiter = _delimiter_of(rows)
    is_inventory = delimiter == "," and _is_inventory(rows, bucket)
    if column:
        return _by_position(rows[0], delimiter or ",", int(column) - 1, is_inventory)
    table = _with_header(lines, _likeliest) if len(lines) > 1 or delimiter else None
    if not (table or delimiter):
        return None
    if any(
        is_object(line.text.strip()) for line in rows[:_LINES_TRIED] if _may_be_row(line, table)
    ):
        return None
    if is_inventory:
        return Table(",", 1, bucket_column=0, is_inventory=True)
    if table is None and delimiter:
        _refuse_if_table(rows, delimiter, is_object)
    return table


def is_remark(text: str) -> bool:
    return text.lstrip(' "').startswith("#") or bool(_EXCELS_HINT.fullmatch(text.strip()))


def cells_of(text: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter))]
    except csv.Error:
        return [text]


def _may_be_row(line: Line, table: Table | None) -> bool:
    """Below a header of one column, each line is a key either way, and proves nothing."""
    return table is None or line.number <= table.starts_after


def _delimiter_of(rows: Sequence[Line]) -> str | None:
    """The one that cuts every row into the same number of cells, if there is one."""
    for delimiter in _DELIMITERS:
        counts = {len(cells_of(line.text, delimiter)) for line in rows}
        if len(counts) == 1 and counts != {1}:
            return delimiter
    return None


def _with_header(lines: Sequence[Line], choose: Callable[[list[str]], list[int]]) -> Table | None:
    rows_above = 0
    for line in lines:
        text = line.text.lstrip("# ")  # numpy and others write a header as a comment
        delimiter = max(_DELIMITERS, key=lambda each: len(cells_of(text, each)))
        header = cells_of(text, delimiter)
        names = [_plain_name(cell) for cell in header]
        may_be_header = len(header) > 1 or not (rows_above or is_remark(line.text))
        if may_be_header and (places := choose(names)) and _fits(line, lines, delimiter):
            if len(places) > 1:
                found = " and ".join(repr(header[place]) for place in places)
                raise ValueError(f"the columns {found} could each hold keys; choose with --column")
            bucket_column = names.index("bucket") if "bucket" in names else None
            return Table(delimiter, places[0], line.number, header, bucket_column)
        rows_above += not is_remark(line.text)
        if rows_above == _HEADER_WITHIN:
            break
    return None


def _fits(header: Line, lines: Sequence[Line], delimiter: str) -> bool:
    """A comment is a header only if the next line is a row with as many cells."""
    below = next((line.text for line in lines if line.number > header.number), "")
    same_width = len(cells_of(below, delimiter)) == len(cells_of(header.text, delimiter))
    return not is_remark(header.text) or (same_width and not is_remark(below))


def _plain_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip("\"' ").lower())


def _likeliest(names: list[str]) -> list[int]:
    # Alone on a line, only the surest names are taken for a header.
    for pattern in _KEY_COLUMNS if len(names) > 1 else _KEY_COLUMNS[:1]:
        if places := [place for place, name in enumerate(names) if pattern.fullmatch(name)]:
            return places
    return []


def _named(column: str) -> Callable[[list[str]], list[int]]:
    return lambda names: [place for place, name in enumerate(names) if name == _plain_name(column)]


def _refuse_name(first: Line, column: str) -> Table:
    raise ValueError(f"has no column {column!r}; line {first.number} is {first.text[:200]!r}")


def _by_position(first: Line, delimiter: str, place: int, is_inventory: bool) -> Table:
    cells = cells_of(first.text, delimiter)
    if not 0 <= place < len(cells):
        raise ValueError(f"has no column {place + 1}: they go from 1 to {len(cells)}")
    if any(pattern.fullmatch(_plain_name(cells[place])) for pattern in _KEY_COLUMNS):
        return Table(delimiter, place, first.number, cells)
    return Table(delimiter, place, is_inventory=is_inventory and place == 1)


def _is_inventory(rows: Sequence[Line], bucket: str) -> bool:
    """S3 Inventory's rows, and Batch Operations', have no header and begin with the bucket."""
    firsts = {cells_of(line.text, ",")[0] for line in rows}
    if len(firsts) > 1:
        return False
    (name,) = firsts
    try:
        parse_bucket_name(name)
    except ValueError:
        return False
    is_quoted = rows[0].text.startswith(f'"{name}","') and not _FILE_NAME.fullmatch(name)
    return name == bucket.rpartition(":")[2] or is_quoted


def _refuse_if_table(
    rows: Sequence[Line], delimiter: str, is_object: Callable[[str], bool]
) -> None:
    for line in rows[:2]:
        cells = cells_of(line.text, delimiter)
        for place, cell in enumerate(cells[:_HEADER_WITHIN], start=1):
            if (place < len(cells) and _FILE_NAME.fullmatch(cell)) or (cell and is_object(cell)):
                raise ValueError(
                    f"line {line.number}, {line.text[:200]!r}, names no object and looks like a "
                    "row, but no header says which column has the keys; give --column with its "
                    f"name or number, such as --column {place}, or --plain if each line is a key"
                )
