"""Telling whether one read from a socket is exactly one simple read that may come in.

It refuses nobody. Whatever is not plainly allowed is left to the router, which says why.
"""

import itertools
import operator
import re
import time
from collections import OrderedDict
from functools import lru_cache
from typing import Any

from proxy.errors import S3Error
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant
from proxy.server.access.hosts import BROWSER_HEADERS
from proxy.server.access.stencils import Layout, Stencils
from proxy.server.limits import MAX_HEADER_BYTES
from proxy.server.object_read import OPTION_HEADERS, ObjectRead, ReadOptions, parse_options
from proxy.server.patterns import VERSION, Patterns, Values
from proxy.server.target import parse_path, parse_query
from proxy.store.catalog import ONE_IN

_REQUEST_LINE = re.compile(rb'(GET|HEAD) (/[!"$->@-~]*)(?:\?([!"$-~]*))?')
# A request with one of these has a body, changes the connection, may have come round a loop,
# or is a browser's.
_DECLINED_HEADERS = frozenset(
    {"content-length", "transfer-encoding", "expect", "upgrade", "proxy-connection"}
    | {"sec-websocket-key1", "via", *BROWSER_HEADERS}
)
_MAX_LINES = 2**14
_MAX_KEPT_BYTES = 512


class _Shape(Layout):
    """What follows from a request's header names."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        # Host twice, since `itemgetter` gives a tuple only for several names.
        self.option_names = ["host", "host", *({"connection", *OPTION_HEADERS} & set(names))]
        self.option_values = operator.itemgetter(*map(self.places.__getitem__, self.option_names))
        self.range = self.places.get("range")


@lru_cache(maxsize=256)
def _shape(names: tuple[str, ...]) -> _Shape | None:
    return _Shape(names) if "host" in names and _DECLINED_HEADERS.isdisjoint(names) else None


@lru_cache(maxsize=2**10)
def _options(
    method: bytes, query: bytes, latest: bool, shape: _Shape, values: Values
) -> ReadOptions | None:
    headers = dict(zip(shape.option_names, [v.decode().strip() for v in values], strict=True))
    if headers.get("connection", "keep-alive").lower() != "keep-alive":
        return None
    return parse_options(method.decode(), dict(parse_query(query.decode())), headers, latest=latest)


class Line:
    """A request line, with the headers that bear on it. It is the same object each time."""

    __slots__ = ("memo", "method", "path", "query", "read")

    def __init__(self, read: ObjectRead, method: bytes, path: bytes, query: bytes) -> None:
        self.read = read  # of the whole object
        self.method = method
        self.path = path
        self.query = query
        self.memo: Any = None  # for the lane


_LineKey = tuple[bytes, _Shape, Values]


class Recogniser:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._match = Patterns(_shape).match
        self._stencils = Stencils(gate.keyring) if gate.keyring else None
        self._host = lru_cache(maxsize=256)(self._parse_host)
        self._lines: OrderedDict[_LineKey, Line] = OrderedDict()
        self._turned_away = itertools.cycle(range(ONE_IN))

    def recognise(self, data: bytes) -> tuple[Line | None, ByteRange | None]:
        end = data.find(VERSION)
        if end < 0 or len(data) > MAX_HEADER_BYTES:
            return None, None
        shape, values = self._match(data, end)
        if shape is None:
            return None, None
        try:
            key = data[:end], shape, shape.option_values(values)
            line = self._lines.get(key) or self._learn(key)
            if self._stencils and line:
                grant = self._stencils.verify(
                    line.method, line.path, line.query, shape, values, time.time()
                )
                grant.require(line.read.ref.bucket, line.read.ref.key)
        except S3Error:
            return None, None
        if shape.range is None:
            return line, None
        return line, ByteRange.parse(values[shape.range].decode().strip())

    def _learn(self, key: _LineKey) -> Line | None:
        line = self._parse_line(*key)
        is_full = len(self._lines) >= _MAX_LINES
        if line and len(key[0]) <= _MAX_KEPT_BYTES and not (is_full and next(self._turned_away)):
            self._lines[key] = line
            if is_full:
                self._lines.popitem(last=False)
        return line

    def _parse_host(self, raw_host: bytes) -> tuple[str, Grant | None]:
        """The bucket that it names; and with no keys, where it alone decides, the grant."""
        host = raw_host.decode().strip()
        grant = None if self._stencils else self._gate.admit_anonymous(host)
        return self._gate.hosts.bucket_in(host), grant

    def _parse_line(self, line: bytes, shape: _Shape, option_values: Values) -> Line | None:
        match = _REQUEST_LINE.fullmatch(line)
        if not match:
            return None
        method, path, query = match.groups(b"")
        host_bucket, grant = self._host(option_values[0])
        bucket, key, latest = parse_path(path.decode(), host_bucket)
        options = _options(method, query, latest, shape, option_values)
        if options is None or not key:
            return None
        if grant:
            grant.require(bucket, key)
        ref = ObjectRef(bucket, key, options.version_id)
        return Line(ObjectRead(ref, None, options), method, path, query)
