"""The hit lane: plain hits, answered straight from the socket's callback.

aiohttp spends several times as long on a request as a hit takes. The lane sees each read from an
idle connection first. It takes only one that holds exactly one whole GET or HEAD, for bytes that
can be sent at once, and it answers by the same `parse_read` and `plan` as aiohttp's path. At the
least doubt it declines, having written nothing.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import httptools

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.cache.read import Read
from proxy.errors import S3Error
from proxy.server.limits import MAX_HEADER_BYTES, MAX_HEADERS
from proxy.server.object_read import READ_HEADERS, ObjectRead, parse_read
from proxy.server.reply import plan
from proxy.server.target import parse_target
from proxy.server.wire import Wire, end_of_head

# A request with one of these has a body, changes the connection, or may have come round a loop.
_DECLINED_HEADERS = frozenset(
    {
        "content-length",
        "transfer-encoding",
        "expect",
        "upgrade",
        "via",
        "proxy-connection",
        "sec-websocket-key1",
    }
)


class _Shape(NamedTuple):
    """What follows from a request's header names. A client sends the same ones time after time."""

    names: tuple[str, ...]  # of the headers that matter, in lower case
    values: Callable[[dict[bytes, bytes]], tuple[bytes, ...]]


@lru_cache(maxsize=256)
def _shape(raw_names: tuple[bytes, ...]) -> _Shape | None:
    by_name = {name.decode().lower(): name for name in raw_names}
    if len(by_name) < len(raw_names) or len(by_name) >= MAX_HEADERS or "host" not in by_name:
        return None
    if not _DECLINED_HEADERS.isdisjoint(by_name):
        return None
    # Host twice, since `itemgetter` gives a tuple only for several names.
    names = ("host", "host", *sorted(by_name.keys() & {"connection", *READ_HEADERS}))
    return _Shape(names, operator.itemgetter(*[by_name[name] for name in names]))


@lru_cache(maxsize=2**14)
def _parse(
    method: bytes, url: bytes, shape: _Shape, values: tuple[bytes, ...]
) -> ObjectRead | None:
    try:
        headers = {
            name: value.decode().strip() for name, value in zip(shape.names, values, strict=True)
        }
        if headers.get("connection", "keep-alive").lower() != "keep-alive":
            return None
        read = parse_read(method.decode(), parse_target(url.decode()), headers)
    except (S3Error, UnicodeError):
        return None
    return None if read is None or read.latest else read


class _Recogniser:
    """Parses one whole request at a time. The parser's callbacks are C functions, for speed."""

    def __init__(self) -> None:
        self.urls: list[bytes] = []
        self.headers: dict[bytes, bytes] = {}
        self.on_url = self.urls.append
        self.on_header = self.headers.__setitem__
        self.parser = httptools.HttpRequestParser(self)


class Lane:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._blocks = cache.store.blocks
        self._note_read = cache.store.volume.policy.on_read
        self._recogniser = _Recogniser()

    def serve(self, data: bytes, wire: Wire) -> bool | Read:
        """False if it declines, and True if it has answered; or else what is left to send."""
        read = self._recognise(data)
        if read is None:
            return False
        try:
            entry = self._cache.plain_hit(read.ref)
            if entry is None:
                return False
            head, span = plan(read, entry, Outcome.HIT)
        except S3Error:
            return False
        if not span.length:
            wire.send_now(head + end_of_head(), b"")
            return True
        piece = self._blocks.ready(entry, span) if entry.holds(span) else None
        if piece is None:
            return False
        self._note_read(entry)
        sent = span.start + wire.send_now(head + end_of_head(), piece)
        return sent == span.stop or self._cache.finish_hit(entry, span, sent)

    def _recognise(self, data: bytes) -> ObjectRead | None:
        if len(data) > MAX_HEADER_BYTES or not data.endswith(b"\r\n\r\n"):
            return None
        recogniser = self._recogniser
        parser, urls, headers = recogniser.parser, recogniser.urls, recogniser.headers
        urls.clear()
        headers.clear()
        try:
            parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._recogniser = _Recogniser()
            return None
        shape = _shape(tuple(headers))
        # A line for the request, one for each header and an empty one: no repeat, and no more.
        is_single = data.count(b"\n") == len(headers) + 2
        if not (shape and is_single and parser.get_http_version() == "1.1"):
            self._recogniser = _Recogniser()  # the parser may be inside a message
            return None
        read = _parse(parser.get_method(), urls[0], shape, shape.values(headers))
        if read is None:
            self._recogniser = _Recogniser()  # it refuses all that follows `Connection: close`
        return read
