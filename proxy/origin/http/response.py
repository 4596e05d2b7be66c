"""One response, put together from a connection's bytes. No I/O."""

import httptools

RawHeaders = list[tuple[bytes, bytes]]

# S3's 2 KB of user metadata can be several hundred headers.
_MAX_HEAD_BYTES = 2**17


class MalformedResponseError(Exception):
    """What came is not HTTP."""


class Response:
    def __init__(self, method: str) -> None:
        self.method = method
        self.status = 0  # until the head has come
        self.raw_headers: RawHeaders = []
        self.length: int | None = None  # as Content-Length states it
        self.complete = False
        self.reusable = False  # whether the connection may carry another exchange
        self.buffered = 0
        self._by_name: dict[bytes, bytes] = {}
        self._head = b""
        self._chunks: list[bytes] = []
        self._remaining: int | None = None
        self._parser: httptools.HttpResponseParser | None = None  # kept only for a chunked body

    def header(self, name: str) -> str | None:
        value = self._by_name.get(name.lower().encode())
        return None if value is None else value.decode(errors="surrogateescape")

    def take(self) -> bytes:
        """The part of the body that has come since the last call."""
        chunks, self._chunks, self.buffered = self._chunks, [], 0
        return b"".join(chunks)

    def feed(self, data: bytes) -> None:
        try:
            while not self.status and data:
                data = self._feed_head(data)
            if data:
                self._feed_body(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise MalformedResponseError from error

    def feed_end(self) -> None:
        """The connection was closed in good order, which ends a body of no stated length."""
        self.reusable = False
        if self.status and self._remaining is None and self._parser is None:
            self.complete = True

    def _feed_head(self, data: bytes) -> bytes:
        head, blank_line, rest = (self._head + data).partition(b"\r\n\r\n")
        if len(head) > _MAX_HEAD_BYTES or not b"HTTP/".startswith(head[:5]):
            raise MalformedResponseError
        self._head = b"" if blank_line else head
        if blank_line:
            callbacks = _Callbacks()
            parser = httptools.HttpResponseParser(callbacks)
            parser.feed_data(head + blank_line)
            if parser.get_status_code() >= 200:  # the others only precede the answer
                self._begin_body(parser, callbacks)
        return rest

    def _begin_body(self, parser: httptools.HttpResponseParser, callbacks: "_Callbacks") -> None:
        self.status = parser.get_status_code()
        self.raw_headers = [(name, value.rstrip(b" \t")) for name, value in callbacks.headers]
        by_name = self._by_name = {name.lower(): value for name, value in self.raw_headers}
        if length := by_name.get(b"content-length"):
            self.length = int(length)
        closes = b"close" in by_name.get(b"connection", b"").lower()
        self.reusable = parser.get_http_version() == "1.1" and not closes
        if self.method == "HEAD" or self.status in (204, 304) or self.length == 0:
            self.complete = True
        elif b"chunked" in by_name.get(b"transfer-encoding", b"").lower():
            self._parser, self._callbacks = parser, callbacks
        else:
            self._remaining = self.length

    def _feed_body(self, data: bytes) -> None:
        if self.complete:
            self.reusable = False  # more came than was promised
        elif self._parser is not None:
            self._parser.feed_data(data)
            while self._callbacks.chunks:
                self._keep(self._callbacks.chunks.pop(0))
            self.complete = self._callbacks.complete
        elif self._remaining is None:
            self._keep(data)
        else:
            self._keep(data[: self._remaining])
            self._remaining -= len(data)
            self.complete = self._remaining <= 0
            self.reusable &= self._remaining >= 0

    def _keep(self, data: bytes) -> None:
        self._chunks.append(data)
        self.buffered += len(data)


class _Callbacks:
    """Apart from the response, so that no reference cycle keeps a body in memory."""

    def __init__(self) -> None:
        self.headers: RawHeaders = []
        self.chunks: list[bytes] = []
        self.complete = False
        self.on_body = self.chunks.append

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_message_complete(self) -> None:
        self.complete = True
