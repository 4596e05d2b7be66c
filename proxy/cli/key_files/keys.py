"""The keys in a file, in its order."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain, count, islice, tee
from urllib.parse import unquote_plus

from proxy.cli.control import ControlClient
from proxy.cli.errors import CommandError
from proxy.cli.key_files.layout import Line, Table, find_table, is_remark
from proxy.cli.key_files.source import lines_of
from proxy.cli.urls import Location, key_in

_SAMPLE_LINES = 100
# Each question is a HEAD. Past this many, `# text` is a comment and `#text` a key.
_MOST_COMMENTS_ASKED = 100
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


def keys_in_file(
    source: str, bucket: str, client: ControlClient, column: str | None, *, plain: bool
) -> Iterator[str]:
    @cache
    def is_object(entry: str) -> bool:
        try:
            return client.has_object(Location(bucket, key_in(_unquoted(entry), bucket)))
        except ValueError:
            return False

    try:
        lines, ahead = tee(map(Line, count(1), lines_of(source, client)))
        sample = list(islice((line for line in ahead if line.text.strip(" \t,;")), _SAMPLE_LINES))
        del ahead  # or it would hold on to every line
        if sample and not plain and (table := find_table(sample, bucket, column, is_object)):
            entries = _cells(lines, table, bucket)
        else:
            entries = _whole_lines(lines if plain else _without_comments(lines, is_object))
        for number, entry in entries:
            try:
                yield key_in(entry, bucket)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
    except OSError as error:
        raise CommandError(f"cannot read {source}: {error.strerror}") from None
    except ValueError as error:
        raise CommandError(f"{source}: {error}") from None


def _unquoted(entry: str) -> str:
    quoted = _QUOTED.fullmatch(entry)  # as a spreadsheet saves a cell
    return quoted[1].replace('""', '"') if quoted else entry


def _whole_lines(lines: Iterable[Line]) -> Iterator[Line]:
    for number, text in lines:
        if entry := text.strip():
            yield Line(number, _unquoted(entry))


def _without_comments(lines: Iterable[Line], is_object: Callable[[str], bool]) -> Iterator[Line]:
    comments = count()
    for line in lines:
        if (entry := line.text.strip()).startswith("#"):
            may_ask = next(comments) < _MOST_COMMENTS_ASKED
            if not (is_object(entry) if may_ask else entry[1:2].strip()):
                continue
        yield line


def _cells(lines: Iterable[Line], table: Table, bucket: str) -> Iterator[Line]:
    for number, cells in _rows(lines, table):
        if not any(cells) or cells == table.header:  # files that were joined repeat it
            continue
        if table.header and any(cells[len(table.header) :]):
            raise ValueError(f"line {number} has more cells than the header; quote the key")
        if not (entry := "".join(cells[table.column : table.column + 1])):
            raise ValueError(f"line {number} has no key in column {table.column + 1}")
        if table.bucket_column is not None and table.bucket_column < len(cells):
            _check_bucket(number, cells[table.bucket_column], bucket, table)
        if not table.is_inventory:
            yield Line(number, entry)
        elif _is_current(cells):
            yield Line(number, unquote_plus(entry, errors="strict"))


def _rows(lines: Iterable[Line], table: Table) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell keeps its spaces, and may run over several lines."""
    rest = (line for line in lines if line.number > table.starts_after)
    for number, text in rest:
        if is_remark(text) and (text.lstrip(' "')[1:2] == " " or table.delimiter not in text):
            continue
        if '"' not in text:
            yield number, [cell.strip() for cell in text.split(table.delimiter)]
            continue
        texts = (f"{each}\n" for each in chain([text.rstrip(" ")], (line.text for line in rest)))
        reader = csv.reader(texts, delimiter=table.delimiter, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise ValueError(f"line {number} has a stray quote ({error})") from None
        yield number, [cell if f'"{cell}"' in text else cell.strip() for cell in cells]


def _check_bucket(number: int, name: str, bucket: str, table: Table) -> None:
    if name.removeprefix("s3://") != bucket.rpartition(":")[2]:
        raise ValueError(
            f"line {number} is about the bucket {name!r}, and not {Location(bucket)}; "
            f"to take its keys all the same, give --column {table.column + 1}"
        )


def _is_current(cells: list[str]) -> bool:
    """An inventory of all versions has VersionId, IsLatest and IsDeleteMarker after the key."""
    flags = cells[3:5]
    has_versions = len(flags) == 2 and {*flags} <= {"true", "false"} and not cells[2].isdecimal()
    return not has_versions or flags == ["true", "false"]
