"""The `aws-chunked` framing of an upload, taken off and put on. No I/O.

    SIZE[;chunk-signature=SIGNATURE] CRLF BYTES CRLF      any number of times
    0[;chunk-signature=SIGNATURE] CRLF
    NAME:VALUE CRLF                                       for each trailer
    CRLF

The decoder holds at most one size line or the trailers, whatever sizes the chunks claim.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from proxy.errors import RequestError

# SigV4A pads its signatures with asterisks.
_SIZE_LINE = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-fA-F*]{1,200}))?\r\n")
_TRAILER_LINE = re.compile(rb"([A-Za-z0-9-]+):[ \t]*([!-~]+)[ \t]*")
_MAX_LINE_BYTES = 256
_MAX_TRAILER_BYTES = 4096
# Above the 8 KiB that S3 demands of a chunk, and under the 16 MiB that MinIO allows.
_CHUNK_BYTES = 2**20


class ChunkEnd(NamedTuple):
    """Follows the bytes of each chunk, the final empty one included."""

    signature: str  # empty if it has none


class Decoder:
    """Its methods raise `RequestError`, after which it is of no more use."""

    def __init__(self, length: int) -> None:
        self._unclaimed = length  # of the payload, by the size lines so far
        self._remaining = 0  # of this chunk
        self._open_chunk: ChunkEnd | None = None
        self._held = b""
        self._in_trailers = False

    def feed(self, data: bytes) -> Iterator[memoryview | ChunkEnd]:
        position = 0
        while position < len(data):
            if self._in_trailers:
                self._hold(data, position, len(data), _MAX_TRAILER_BYTES)
                return
            if self._remaining:
                piece = memoryview(data)[position : position + self._remaining]
                self._remaining -= len(piece)
                position += len(piece)
                yield piece
                continue
            stop = data.find(b"\n", position) + 1 or len(data)
            self._hold(data, position, stop, _MAX_LINE_BYTES)
            position = stop
            if self._held.endswith(b"\n") and (ended := self._take_line()):
                yield ended

    def finish(self) -> dict[str, str]:
        """Call at the end of the body. Returns the trailers, by their names in lower case."""
        if not self._in_trailers:
            raise incomplete_body("The body ends before its final chunk.")
        trailers: dict[str, str] = {}
        # Clients differ in their line ends here, and in the blank lines that they add.
        for line in filter(None, self._held.splitlines()):
            match = _TRAILER_LINE.fullmatch(line)
            if not match or (name := match[1].decode().lower()) in trailers:
                raise malformed_trailer("A trailer is repeated, or is not NAME:VALUE.")
            trailers[name] = match[2].decode()
        return trailers

    def _hold(self, data: bytes, start: int, stop: int, limit: int) -> None:
        if len(self._held) + stop - start > limit:
            raise _malformed("a size line or the trailers are too long")
        self._held += data[start:stop]

    def _take_line(self) -> ChunkEnd | None:
        line, self._held = self._held, b""
        ended, self._open_chunk = self._open_chunk, None
        if ended is None:
            return self._begin_chunk(line)
        if line != b"\r\n":
            raise _malformed("a chunk is longer than its size line says")
        return ended

    def _begin_chunk(self, line: bytes) -> ChunkEnd | None:
        match = _SIZE_LINE.fullmatch(line)
        if not match:
            raise _malformed("a chunk does not begin with its size")
        size, end = int(match[1], 16), ChunkEnd((match[2] or b"").decode())
        if size > self._unclaimed or (self._unclaimed and not size):
            raise incomplete_body("The chunks do not add up to x-amz-decoded-content-length.")
        if not size:
            self._in_trailers = True
            return end
        self._unclaimed -= size
        self._remaining, self._open_chunk = size, end
        return None


class Encoder:
    """Frames a payload as unsigned chunks of one size, so that the total is known beforehand."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._position = 0

    def framed_length(self, trailers: dict[str, str]) -> int:
        whole, rest = divmod(self._length, _CHUNK_BYTES)
        framing = whole * len(b"%x\r\n\r\n" % _CHUNK_BYTES)
        if rest:
            framing += len(b"%x\r\n\r\n" % rest)
        return self._length + framing + len(self.finish(trailers))

    def feed(self, data: bytes) -> bytes:
        parts: list[bytes | memoryview] = []
        rest = memoryview(data)
        while rest:
            into_chunk = self._position % _CHUNK_BYTES
            if not into_chunk:
                parts.append(b"%x\r\n" % min(_CHUNK_BYTES, self._length - self._position))
            piece, rest = rest[: _CHUNK_BYTES - into_chunk], rest[_CHUNK_BYTES - into_chunk :]
            parts.append(piece)
            self._position += len(piece)
            if self._position == self._length or not self._position % _CHUNK_BYTES:
                parts.append(b"\r\n")
        return b"".join(parts)

    @staticmethod
    def finish(trailers: dict[str, str]) -> bytes:
        lines = "".join(f"{name}:{value}\r\n" for name, value in trailers.items())
        return f"0\r\n{lines}\r\n".encode()


def incomplete_body(message: str) -> RequestError:
    return RequestError(400, "IncompleteBody", message)


def malformed_trailer(message: str) -> RequestError:
    return RequestError(400, "MalformedTrailerError", message)


def _malformed(reason: str) -> RequestError:
    return RequestError(400, "InvalidRequest", f"The aws-chunked body is malformed: {reason}.")
