"""Text files as people save them: with a byte-order mark, in UTF-16, with any line ending."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# What `surrogateescape` makes of a stray byte, and the null that no text file holds.
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")


def read_lines(path: Path) -> Iterator[str]:
    """Stream a file's lines, without their endings.

    Raises `OSError`, or `ValueError` for what is not Unicode: a code page is never guessed.
    """
    with path.open("rb") as binary:
        yield from lines_in(binary)


def lines_in(binary: io.BufferedReader) -> Iterator[str]:
    """The same of an open file, which it closes."""
    encoding = _encoding_of(binary.peek(4))
    with io.TextIOWrapper(binary, encoding, errors="surrogateescape") as text:
        try:
            for number, line in enumerate(text, start=1):
                if _NOT_TEXT.search(line):
                    raise ValueError(f"line {number} is not Unicode; save the file as UTF-8")
                # Files that were joined together have marks beyond the first line.
                yield line.lstrip("\ufeff").removesuffix("\n")
        except UnicodeError:
            raise ValueError(f"is broken {encoding.upper()}; save the file as UTF-8") from None


def _encoding_of(start: bytes) -> str:
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the null half of its first character.
    if start[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if start[1:2] == b"\0" else "utf-8"
