"""One response, put together from a connection's bytes. No I/O."""

import ctypes
import re

import httptools

from proxy.origin.protocol import Chunk, Headers

RawHeaders = list[tuple[bytes, bytes]]

# S3's 2 KB of user metadata can be several hundred headers.
_MAX_HEAD_BYTES = 2**17
# How far a download runs ahead of its reader. Fills are the cheaper for taking this much at once.
READ_AHEAD_BYTES = 2**21
# Less than this is not worth a buffer of its own.
_LEAST_ROOM = READ_AHEAD_BYTES // 4
_NO_ROOM = memoryview(b"")

# A header's name and value, in a head that the parser has found well formed. Taking them from its
# callbacks costs more.
_HEADER = re.compile(r"\r\n([^:]*):[ \t]*([^\r]*[^\r \t]|)")

# `bytearray(n)` fills itself with zeros, which is a sixteenth of a large download's work. No byte
# of such a buffer is handed on before it has been received into.
_unzeroed = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


class MalformedResponseError(Exception):
    """What came is not HTTP."""


class Response:
    continued = False  # whether 100 Continue has come

    def __init__(self, method: str) -> None:
        self.method = method
        self.status = 0  # until the head has come
        self.headers: Headers = ()
        self.length: int | None = None  # as Content-Length states it
        self.complete = False
        self.reusable = False  # whether the connection may carry another exchange
        self.buffered = 0
        self._by_name: dict[str, str] = {}
        self._head = b""
        self._chunks: list[Chunk] = []
        self._room = _NO_ROOM  # for a long body to be received into, which saves two copies
        self._room_used = 0
        self._remaining: int | None = None
        self._chunked: _ChunkedBody | None = None

    @property
    def raw_headers(self) -> RawHeaders:
        return [(n.encode(), text.encode(errors="surrogateescape")) for n, text in self.headers]

    def header(self, name: str) -> str | None:
        return self._by_name.get(name.lower())

    def take(self) -> Chunk:
        """The first of what has come of the body, and has not been taken yet."""
        self._close_room()
        chunk = self._chunks.pop(0) if self._chunks else b""
        self.buffered -= len(chunk)
        return chunk

    def take_whole(self) -> bytes | None:
        """The body, if all of its stated length has come and none of it has been taken."""
        if self.buffered != self.length or self._room_used:
            return None
        body = b"".join(self._chunks)
        self._chunks, self.buffered = [], 0
        return body

    def room(self) -> memoryview | None:
        """Where to put the connection's next bytes, if they need not go through `feed`."""
        if self._room_used == len(self._room):
            if self._room_used:
                self._close_room()
            if self.complete or (self._remaining or 0) < _LEAST_ROOM:
                return None
            self._room = memoryview(_unzeroed(None, min(self._remaining or 0, READ_AHEAD_BYTES)))
        return self._room[self._room_used :]

    def room_filled(self, count: int) -> None:
        assert self._remaining is not None
        self._room_used += count
        self.buffered += count
        self._remaining -= count
        self.complete = not self._remaining

    def _close_room(self) -> None:
        if used := self._room_used:
            self._chunks.append(self._room[:used])
            self._room, self._room_used = self._room[used:], 0

    def feed(self, data: bytes) -> None:
        try:
            while not self.status and data:
                data = self._feed_head(data)
            if data:
                self._feed_body(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade, ValueError) as error:
            raise MalformedResponseError from error

    def feed_end(self) -> None:
        """The connection was closed in good order, which ends a body of no stated length."""
        self.reusable = False
        if self.status and self._remaining is None and self._chunked is None:
            self.complete = True

    def _feed_head(self, data: bytes) -> bytes:
        data = self._head + data
        head, blank_line, rest = data.partition(b"\r\n\r\n")
        if len(head) > _MAX_HEAD_BYTES or not b"HTTP/".startswith(data[:5]):
            raise MalformedResponseError
        self._head = b"" if blank_line else head
        if blank_line:
            parser = httptools.HttpResponseParser(None)
            parser.feed_data(head + blank_line)
            if (status := parser.get_status_code()) < 100:
                raise MalformedResponseError
            if status >= 200:  # the others only precede the answer
                self.status = status
                self._begin_body(head, parser)
            elif status == 100:
                self.continued = True
        return rest

    def _begin_body(self, head: bytes, parser: httptools.HttpResponseParser) -> None:
        self.headers = _HEADER.findall(head.decode("utf-8", "surrogateescape"))
        by_name = self._by_name = {name.lower(): value for name, value in self.headers}
        if length := by_name.get("content-length"):
            self.length = int(length)
        closes = "close" in by_name.get("connection", "").lower()
        self.reusable = parser.get_http_version() == "1.1" and not closes
        if self.method == "HEAD" or self.status in (204, 304) or self.length == 0:
            self.complete = True
        elif "chunked" in by_name.get("transfer-encoding", "").lower():
            self._chunked = _ChunkedBody(head)
        else:
            self._remaining = self.length

    def _feed_body(self, data: bytes) -> None:
        if self.complete:
            self.reusable = False  # more came than was promised
        elif self._chunked is not None:
            self._keep(self._chunked.feed(data))
            self.complete = self._chunked.complete
            self.reusable &= not self._chunked.overran
        elif self._remaining is None:
            self._keep(data)
        else:
            self._keep(data[: self._remaining])
            self._remaining -= len(data)
            self.complete = self._remaining <= 0
            self.reusable &= self._remaining >= 0

    def _keep(self, data: bytes) -> None:
        if data:
            self._chunks.append(data)
        self.buffered += len(data)


class _ChunkedBody:
    def __init__(self, head: bytes) -> None:
        self.complete = False
        self.overran = False
        self._pieces: list[bytes] = []
        self._parser = httptools.HttpResponseParser(self)
        self._parser.feed_data(head + b"\r\n\r\n")

    def on_body(self, piece: bytes) -> None:
        if not self.complete:
            self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self.complete = True

    def feed(self, data: bytes) -> bytes:
        try:
            # The parser does not say where a message ended. Holding back a byte shows any excess.
            self._parser.feed_data(memoryview(data)[:-1])
            self.overran = self.complete
            self._parser.feed_data(data[-1:])
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if not self.complete:
                raise
            self.overran = True
        payload = b"".join(self._pieces)
        self._pieces.clear()
        return payload
