"""Where a file of keys comes from: a path, standard input, or an object."""

import gzip
import io
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from proxy.cli.control import ControlClient
from proxy.cli.urls import is_url, parse_object
from proxy.config.text_files import lines_in

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "is a zip file or a workbook; save it as CSV",
    b"PAR1": "is Parquet; save its column of keys as CSV",
}


def lines_of(source: str, client: ControlClient) -> Iterator[str]:
    """Raises `OSError` or `ValueError`."""
    with ExitStack() as stack:
        if is_url(source):
            # Whole, so that a slow upload of its keys does not leave the download waiting.
            file = cast(io.BufferedReader, stack.enter_context(tempfile.TemporaryFile()))
            file.writelines(client.read_object(parse_object(source)))
            file.seek(0)
        else:
            file = stack.enter_context(Path("/dev/stdin" if source == "-" else source).open("rb"))
        if file.peek(2).startswith(_GZIP):
            file = io.BufferedReader(cast(io.RawIOBase, gzip.GzipFile(fileobj=file)))
        try:
            if complaint := _OTHER_FORMATS.get(file.peek(4)[:4]):
                raise ValueError(complaint)
            yield from lines_in(file)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"is not a whole gzip file ({error})") from None
