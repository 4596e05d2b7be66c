"""Where a file of keys comes from: a path, standard input, or an object."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, cast

from proxy.cli.control import ControlClient
from proxy.cli.urls import is_url, parse_object
from proxy.config.text_files import lines_in

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "is a zip file or a workbook; save it as CSV",
    b"PAR1": "is Parquet; save its column of keys as CSV",
}


class _Download(io.RawIOBase):
    """An object as a file. It is not saved first, since a container may have nowhere to write."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def lines_of(source: str, client: ControlClient) -> Iterator[str]:
    """Raises `OSError` or `ValueError`."""
    with ExitStack() as stack:
        file: io.BufferedReader[Any]
        if is_url(source):
            file = io.BufferedReader(_Download(client.read_object(parse_object(source))))
        else:  # not by /dev/stdin, which a user who does not own the pipe cannot open
            file = stack.enter_context(open(os.dup(0) if source == "-" else source, "rb"))
        if file.peek(2).startswith(_GZIP):
            file = io.BufferedReader(cast(io.RawIOBase, gzip.GzipFile(fileobj=file)))
        try:
            if complaint := _OTHER_FORMATS.get(file.peek(4)[:4]):
                raise ValueError(complaint)
            yield from lines_in(file)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"is not a whole gzip file ({error})") from None
