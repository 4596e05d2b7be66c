"""Telling whether one read from a socket is exactly one simple read that may come in.

It refuses nobody. Whatever is not plainly allowed is left to the router, which says why.
"""

import operator
import re
import time
from collections import deque
from functools import lru_cache
from typing import Any

import msgspec

from proxy.errors import S3Error
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.server.access.gate import Gate
from proxy.server.access.hosts import BROWSER_HEADERS
from proxy.server.access.stencils import Layout, Stencils
from proxy.server.limits import MAX_HEADER_BYTES
from proxy.server.object_read import OPTION_HEADERS, ObjectRead, ReadOptions, parse_options
from proxy.server.patterns import VERSION, Patterns, Values
from proxy.server.target import parse_path, parse_query

_REQUEST_LINE = re.compile(rb'(GET|HEAD) (/[!"$->@-~]*)(?:\?([!"$-~]*))?')
# A request with one of these has a body, changes the connection, may have come round a loop,
# or is a browser's.
_DECLINED_HEADERS = frozenset(
    {"content-length", "transfer-encoding", "expect", "upgrade", "proxy-connection"}
    | {"sec-websocket-key1", "via", *BROWSER_HEADERS}
)
_MAX_KEPT = 2**14  # lines and manners together
_MAX_KEPT_BYTES = 512  # of each

# A named tuple's own constructor takes twice as long.
_make = tuple.__new__


class _Shape(Layout):
    """What follows from a request's header names."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        # Host twice, since `itemgetter` gives a tuple only for several names.
        self.option_names = ["host", "host", *({"connection", *OPTION_HEADERS} & set(names))]
        self.option_values = operator.itemgetter(*map(self.places.__getitem__, self.option_names))
        self.range = self.places.get("range")
        self.manners: dict[Values, _Manner] = {}


def _shape(names: tuple[str, ...]) -> _Shape | None:
    return _Shape(names) if "host" in names and _DECLINED_HEADERS.isdisjoint(names) else None


class _Manner:
    """What follows from the headers that bear on a read, and the lines that have come with them."""

    __slots__ = ("grant", "headers", "host_bucket", "is_kept", "lines", "ranges")

    def __init__(self, gate: Gate, names: list[str], values: Values) -> None:
        self.headers = dict(zip(names, [value.decode().strip() for value in values], strict=True))
        host = self.headers["host"]
        self.grant = None if gate.keyring else gate.admit_anonymous(host)
        self.host_bucket = gate.hosts.bucket_in(host)
        self.is_kept = sum(map(len, values)) <= _MAX_KEPT_BYTES
        self.lines: dict[bytes, Line] = {}
        self.ranges: dict[bytes, Line] = {}  # by the line, a line break and the Range header


@lru_cache(maxsize=2**10)
def _options(method: bytes, query: bytes, latest: bool, manner: _Manner) -> ReadOptions | None:
    headers = manner.headers
    if headers.get("connection", "keep-alive").lower() != "keep-alive":
        return None
    return parse_options(method.decode(), dict(parse_query(query.decode())), headers, latest=latest)


class Line(msgspec.Struct, eq=False):
    """A request line, with the headers that bear on it. Once kept, it is the same object."""

    read: ObjectRead  # of the whole object
    method: bytes
    path: bytes
    query: bytes
    text: bytes = b""
    manner: _Manner | None = None
    byte_range: ByteRange | None = None  # if it is kept for this range alone
    memo: Any = None  # these two are for the lane
    shortcut: Any = None


class Recogniser:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._match = Patterns(lru_cache(maxsize=256)(_shape)).match
        self._stencils = Stencils(gate.keyring) if gate.keyring else None
        self._kept: deque[tuple[dict[Any, Any], object]] = deque()

    def recognise(self, data: bytes) -> tuple[Line | None, ByteRange | None]:
        end = data.find(VERSION)
        if end < 0 or len(data) > MAX_HEADER_BYTES:
            return None, None
        shape, values = self._match(data, end)
        if shape is None:
            return None, None
        try:
            manner = shape.manners.get(shape.option_values(values)) or self._learn(shape, values)
            text = data[:end]
            line = byte_range = None
            if shape.range is not None:
                wanted = values[shape.range]
                line = manner.ranges.get(b"\r\n".join((text, wanted)))
                byte_range = line.byte_range if line else ByteRange.parse(wanted.decode().strip())
            line = line or manner.lines.get(text) or _parse_line(text, manner)
            if self._stencils and line:
                grant = self._stencils.verify(
                    line.method, line.path, line.query, shape, values, time.time()
                )
                grant.require(line.read.ref.bucket, line.read.ref.key)
        except S3Error:
            return None, None
        return line, byte_range

    def keep(self, line: Line) -> None:
        """Return this very line when it comes again, until newer ones crowd it out."""
        if (manner := _keeper(line)) and line.text not in manner.lines:
            self._keep(manner.lines, line.text, line)

    def keep_for_range(self, line: Line, byte_range: ByteRange) -> Line:
        """A line of its own for this range, which comes back with this very `byte_range`."""
        if line.byte_range is byte_range:
            return line
        narrowed = msgspec.structs.replace(line, manner=None, byte_range=byte_range)
        if manner := _keeper(line):
            key = b"\r\n".join((line.text, byte_range.header().encode()))
            self._keep(manner.ranges, key, narrowed)
        return narrowed

    def _learn(self, shape: _Shape, values: Values) -> _Manner:
        values = shape.option_values(values)
        manner = _Manner(self._gate, shape.option_names, values)
        if manner.is_kept:
            self._keep(shape.manners, values, manner)
        return manner

    def _keep(self, home: dict[Any, Any], key: object, value: Line | _Manner) -> None:
        home[key] = value
        self._kept.append((home, key))
        if len(self._kept) > _MAX_KEPT:
            home, key = self._kept.popleft()
            home.pop(key, None)


def _keeper(line: Line) -> _Manner | None:
    """The manner that may keep the line, unless either is too long."""
    is_short = line.manner and line.manner.is_kept and len(line.text) <= _MAX_KEPT_BYTES
    return line.manner if is_short else None


def _parse_line(text: bytes, manner: _Manner) -> Line | None:
    match = _REQUEST_LINE.fullmatch(text)
    if not match:
        return None
    method, path, query = match.groups(b"")
    bucket, key, latest = parse_path(path.decode(), manner.host_bucket)
    options = _options(method, query, latest, manner)
    if options is None or not key:
        return None
    if manner.grant:
        manner.grant.require(bucket, key)
    ref = _make(ObjectRef, (bucket, key, options.version_id))
    return Line(_make(ObjectRead, (ref, None, options)), method, path, query, text, manner)
