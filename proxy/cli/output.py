"""Text for people: sizes, times, tables, and other people's words made safe for a terminal."""

import json
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from enum import StrEnum
from itertools import chain, islice

from proxy.logs import printable

# A table's columns are as wide as its first rows need, so that a long one can be streamed.
_ROWS_MEASURED = 1000


class Units(StrEnum):
    IEC = "iec"
    SI = "si"
    RAW = "raw"


def say(line: str) -> None:
    print(printable(line), flush=True)


def note(line: str) -> None:
    """What is not the command's result goes to standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def warn(line: str) -> None:
    note(f"warmget: {line}")


def format_size(size: float, units: Units = Units.IEC) -> str:
    if units is Units.RAW:
        return str(round(size))
    base, suffix = (1024, "iB") if units is Units.IEC else (1000, "B")
    if size < base:
        return f"{round(size)}B"
    power = next((each for each in range(1, 5) if round(size / base**each, 2) < base), 5)
    return f"{size / base**power:.2f}{'KMGTP'[power - 1]}{suffix}"


def format_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).strftime("%F %T")


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_table(rows: Iterable[Sequence[str]]) -> None:
    remaining = ([printable(cell) for cell in row] for row in rows)
    first = list(islice(remaining, _ROWS_MEASURED))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for *cells, last in chain(first, remaining):
        line = "  ".join([*map(str.ljust, cells, widths), last])
        print(line if last else line.rstrip())


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def print_json_array(items: Iterable[object]) -> None:
    """One item a line, as they come. An array that was cut short is left open, and so invalid."""
    opening = "["
    for item in items:
        print(f"{opening}\n  {json.dumps(item)}", end="")
        opening = ","
    print("[]" if opening == "[" else "\n]")
