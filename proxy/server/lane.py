"""The hit lane: simple reads, taken straight from the socket's callback.

aiohttp spends several times as long on a request as a hit takes. So the lane sees each read from
an idle connection first, and takes it if it holds exactly one whole GET or HEAD of an object. A
plain hit is answered at once, with no task; any other read by the same `answer_read` as on
aiohttp's path. At the least doubt the lane declines, having written nothing. So it refuses
nobody: a request that may not come in is declined, and the router says why.
"""

import operator
import time
from collections.abc import Coroutine
from functools import lru_cache

import httptools

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant
from proxy.server.access.hosts import BROWSER_HEADERS
from proxy.server.access.stencils import Layout, Stencils
from proxy.server.limits import MAX_HEADER_BYTES, MAX_HEADERS
from proxy.server.object_read import OPTION_HEADERS, ObjectRead, ReadOptions, parse_options
from proxy.server.reads import answer_read, send_body
from proxy.server.reply import plan
from proxy.server.target import parse_path, parse_query
from proxy.server.wire import Wire, end_of_head
from proxy.store.entry import Entry

# What is left to do for a request that the lane has taken. It may raise `ConnectionError`.
Rest = Coroutine[None, None, None]

# A request with one of these has a body, changes the connection, may have come round a loop,
# or is a browser's.
_DECLINED_HEADERS = frozenset(
    {"content-length", "transfer-encoding", "expect", "upgrade", "proxy-connection"}
    | {"sec-websocket-key1", "via", *BROWSER_HEADERS}
)
_HIT = Outcome.HIT


class _Shape(Layout):
    """What follows from a request's header names. A client sends the same ones time after time."""

    def __init__(self, spellings: dict[str, bytes]) -> None:
        super().__init__(spellings)
        # Host twice, since `itemgetter` gives a tuple only for several names.
        self.names = ["host", "host", *spellings.keys() & {"connection", *OPTION_HEADERS}]
        self.values = operator.itemgetter(*[spellings[name] for name in self.names])
        self.host = spellings["host"]
        self.range = spellings.get("range")
        self.line_count = len(spellings) + 2  # with the request line, and the empty one


@lru_cache(maxsize=256)
def _shape(names: tuple[bytes, ...]) -> _Shape | None:
    spellings = {name.decode().lower(): name for name in names}
    is_plain = len(spellings) == len(names) < MAX_HEADERS and "host" in spellings
    return _Shape(spellings) if is_plain and _DECLINED_HEADERS.isdisjoint(spellings) else None


@lru_cache(maxsize=2**12)
def _options(
    method: bytes, query: bytes, latest: bool, shape: _Shape, values: tuple[bytes, ...]
) -> ReadOptions | None:
    headers = dict(zip(shape.names, [value.decode().strip(" \t") for value in values], strict=True))
    if headers.get("connection", "keep-alive").lower() != "keep-alive":
        return None
    return parse_options(method.decode(), dict(parse_query(query.decode())), headers, latest=latest)


class _Parser:
    """Its callbacks are C functions, for speed."""

    def __init__(self) -> None:
        self.urls: list[bytes] = []
        self.headers: dict[bytes, bytes] = {}
        self.on_url = self.urls.append
        self.on_header = self.headers.__setitem__
        self.http = httptools.HttpRequestParser(self)


class Lane:
    def __init__(self, cache: Cache, gate: Gate) -> None:
        self._cache = cache
        self._gate = gate
        self._stencils = Stencils(gate.keyring) if gate.keyring else None
        self._host = lru_cache(maxsize=256)(self._parse_host)
        self._target = lru_cache(maxsize=2**14)(self._parse_target)
        self._blocks = cache.store.blocks
        self._note_read = cache.store.volume.policy.on_read
        self._counts = cache.buckets.traffic.cells
        self._hit_places = cache.buckets.traffic.hit_places
        self._parser = _Parser()

    def serve(self, data: bytes, wire: Wire) -> bool | Rest:
        """False if it declines, and True if it has answered; or else what is left to do."""
        if len(data) > MAX_HEADER_BYTES or not data.endswith(b"\r\n\r\n"):
            return False
        try:
            read = self._recognise(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade, S3Error, UnicodeError):
            read = None
        if read is None:
            self._parser = _Parser()  # the old one may be inside a message, or past its last
            return False
        try:
            answer = self._hit(wire, *read)
        except S3Error:
            answer = False
        return answer or answer_read(self._cache, wire, ObjectRead(*read))

    def _recognise(self, data: bytes) -> tuple[ObjectRef, ByteRange | None, ReadOptions] | None:
        parser = self._parser
        http, headers = parser.http, parser.headers
        headers.clear()
        http.feed_data(data)
        shape = _shape(tuple(headers))
        # With no line to spare, no header is repeated and nothing follows the request.
        if not shape or data.count(b"\n") != shape.line_count or http.get_http_version() != "1.1":
            return None
        method = http.get_method()
        ref, path, query, latest = self._target(parser.urls.pop(), headers[shape.host])
        options = _options(method, query, latest, shape, shape.values(headers))
        if options is None or not ref.key:
            return None
        if self._stencils:
            grant = self._stencils.verify(method, path, query, shape, headers, time.time())
            grant.require(ref.bucket, ref.key)
        if options.version_id:
            ref = ref._replace(version_id=options.version_id)
        if shape.range is None:
            return ref, None, options
        return ref, ByteRange.parse(headers[shape.range].decode().strip(" \t")), options

    def _parse_host(self, raw_host: bytes) -> tuple[str, Grant | None]:
        """The bucket that it names; and with no keys, where it alone decides, the grant."""
        host = raw_host.decode().strip(" \t")
        grant = None if self._stencils else self._gate.admit_anonymous(host)
        return self._gate.hosts.bucket_in(host), grant

    def _parse_target(self, url: bytes, host: bytes) -> tuple[ObjectRef, bytes, bytes, bool]:
        host_bucket, grant = self._host(host)
        path, _, query = url.partition(b"?")
        bucket, key, latest = parse_path(path.decode(), host_bucket)
        if grant:
            grant.require(bucket, key)
        return ObjectRef(bucket, key), path, query, latest

    def _hit(
        self, wire: Wire, ref: ObjectRef, byte_range: ByteRange | None, options: ReadOptions
    ) -> bool | Rest:
        if options.latest or (entry := self._cache.plain_hit(ref)) is None:
            return False
        if byte_range is not None:
            head, span = plan(options, byte_range, entry, _HIT)
        elif entry.reply is not None and entry.reply[0] is options:
            _, head, span = entry.reply
        else:
            head, span = plan(options, None, entry, _HIT)
            entry.reply = options, head, span
        start, stop = span
        piece = b"" if start == stop else self._blocks.ready(entry, span)
        if piece is None:
            return False
        if options.has_body:
            self._note_read(entry)
        requests, served_bytes = self._hit_places(ref.bucket)
        self._counts[requests] += 1
        self._counts[served_bytes] += stop - start
        sent = start + wire.send_now(head + end_of_head(), piece)
        return sent == stop or self._finish_hit(wire, entry, span, sent)

    async def _finish_hit(self, wire: Wire, entry: Entry, span: Span, sent: int) -> None:
        with self._cache.finish_hit(entry, span, sent) as read:
            await send_body(wire, b"", read, read.span)
