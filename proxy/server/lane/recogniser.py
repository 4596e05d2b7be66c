"""Telling whether one read from a socket is exactly one simple read that is allowed.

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
from proxy.server.http.target import name_in, parse_path, parse_query, snapshot_in
from proxy.server.lane.patterns import Pattern, Patterns, Values
from proxy.server.lane.signatures import Layout, SignatureChecker
from proxy.server.s3.object_read import OPTION_HEADERS, ObjectRead, ReadOptions, parse_options

PATH_CHARACTER = rb'[!"$->@-~]'
_REQUEST_LINE = re.compile(
    rb'(GET|HEAD) (?:https?://([a-z0-9.-]+)(?::([0-9]{1,5}))?)?(/%b*)(?:\?([!"$-~]*))?'
    % PATH_CHARACTER
)
# A request with one of these has a body, changes the connection, may have come round a loop,
# counts as a write, or is a browser's.
_DECLINED_HEADERS = frozenset(
    {"content-length", "transfer-encoding", "expect", "upgrade", "proxy-connection"}
    | {"sec-websocket-key1", "via", "x-http-method-override", *BROWSER_HEADERS}
)
_READ_HEADERS = frozenset({"host", "connection", *OPTION_HEADERS})
_MAX_PORT = 65535
_MAX_KEPT = 2**14  # lines and sets of read headers together
_MAX_KEPT_BYTES = 512  # of each

# A named tuple's own constructor takes twice as long.
new_tuple = tuple.__new__


class Shape(Layout):
    """What follows from a request's header names."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__(names)
        # Host twice, since `itemgetter` gives a tuple only for several names.
        self.option_names = ["host", *(_READ_HEADERS & set(names))]
        self.option_values = operator.itemgetter(*map(self.places.__getitem__, self.option_names))
        self.range = self.places.get("range")
        self.known_headers: dict[Values, ReadHeaders] = {}


def _shape(names: tuple[str, ...]) -> Shape | None:
    return Shape(names) if "host" in names and _DECLINED_HEADERS.isdisjoint(names) else None


class ReadHeaders:
    """What follows from the headers that bear on a read, and the lines that have come with them."""

    __slots__ = ("grant", "headers", "host_bucket", "host_name", "is_kept", "lines")

    def __init__(self, gate: Gate, names: list[str], values: Values) -> None:
        self.headers = dict(zip(names, [value.decode().strip() for value in values], strict=True))
        host = self.headers["host"]
        self.grant = None if gate.keyring else gate.admit_anonymous(host)
        self.host_bucket = gate.hosts.bucket_in(host)
        self.host_name = name_in(host)
        self.is_kept = sum(map(len, values)) <= _MAX_KEPT_BYTES
        self.lines: dict[bytes, Line] = {}


@lru_cache(maxsize=2**10)
def _options(
    method: bytes, query: bytes, latest: bool, snapshot: str, read_headers: ReadHeaders
) -> ReadOptions | None:
    headers = read_headers.headers
    if headers.get("connection", "keep-alive").lower() != "keep-alive":
        return None
    parameters = dict(parse_query(query.decode()))
    return parse_options(method.decode(), parameters, headers, latest=latest, snapshot=snapshot)


class Line(msgspec.Struct, eq=False):
    """A request line, with the headers that bear on it. Once kept, it is the same object."""

    read: ObjectRead  # of the whole object
    method: bytes
    path: bytes
    query: bytes
    text: bytes = b""
    read_headers: ReadHeaders | None = None
    memo: Any = None  # the lane's planned `Hit`, if it has one


class Recogniser:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self.patterns = Patterns(lru_cache(maxsize=256)(_shape), _READ_HEADERS | {"range"})
        self._signatures = SignatureChecker(gate.keyring) if gate.keyring else None
        self._kept: deque[tuple[dict[Any, Any], object]] = deque()

    def recognise(self, data: bytes) -> tuple[Line | None, ByteRange | None]:
        """`Patterns.find` and then `read`. The lane looks for a cached response between them."""
        pattern, holes, request_key = self.patterns.find(data)
        line, wanted = self.read(pattern, holes, request_key) if pattern else (None, None)
        return line, parse_range(wanted)

    def read(
        self, pattern: Pattern[Shape], holes: Values, request_key: bytes
    ) -> tuple[Line | None, bytes | None]:
        """The line and the Range header of what `patterns` has found, if it may come in."""
        shape, values = pattern.meaning, holes + pattern.constants
        if shape is None:
            return None, None
        text = request_key[: len(request_key) - pattern.significant_bytes]
        try:
            known = shape.known_headers.get(shape.option_values(values))
            read_headers = known or self._learn(shape, values)
            line = read_headers.lines.get(text) or _parse_line(text, read_headers)
        except S3Error:
            return None, None
        if line is None or (self._signatures and not self.admits(line, pattern, holes)):
            return None, None
        return line, None if shape.range is None else values[shape.range]

    def admits(self, line: Line, pattern: Pattern[Shape], holes: Values) -> bool:
        """Where keys are in use: whether it is signed by one that may read the line's object."""
        shape, values = pattern.meaning, holes + pattern.constants
        assert shape is not None and self._signatures is not None
        try:
            now = time.time()
            grant = self._signatures.verify(line.method, line.path, line.query, shape, values, now)
            grant.require(line.read.ref.bucket, line.read.ref.key)
        except S3Error:
            return False
        return True

    def keep(self, line: Line) -> bool:
        """Return this very line when it comes again, until newer ones displace it.

        False if it, or the headers that bear on it, are too long for that.
        """
        read_headers = line.read_headers
        if read_headers is None or not read_headers.is_kept or len(line.text) > _MAX_KEPT_BYTES:
            return False
        if line.text not in read_headers.lines:
            self._keep(read_headers.lines, line.text, line)
        return True

    def _learn(self, shape: Shape, values: Values) -> ReadHeaders:
        values = shape.option_values(values)
        read_headers = ReadHeaders(self._gate, shape.option_names, values)
        if read_headers.is_kept:
            self._keep(shape.known_headers, values, read_headers)
        return read_headers

    def _keep(self, home: dict[Any, Any], key: object, value: Line | ReadHeaders) -> None:
        home[key] = value
        self._kept.append((home, key))
        if len(self._kept) > _MAX_KEPT:
            oldest = forget(*self._kept.popleft())
            if isinstance(oldest, ReadHeaders):
                oldest.is_kept = False


def forget(home: dict[Any, Any], key: object) -> object:
    forgotten = home.pop(key, None)
    if not home:
        home.clear()  # an empty dict keeps its table's memory until it is cleared
    return forgotten


def parse_range(wanted: bytes | None) -> ByteRange | None:
    return None if wanted is None else ByteRange.parse(wanted.decode().strip())


def _parse_line(text: bytes, read_headers: ReadHeaders) -> Line | None:
    match = _REQUEST_LINE.fullmatch(text)
    if not match:
        return None
    method, host, port, path, query = match.groups(b"")
    # A whole URL overrules a Host header that names another host, and the router sees to that.
    if host and (host.decode() != read_headers.host_name or int(port or 0) > _MAX_PORT):
        return None
    snapshot, rest = snapshot_in(path.decode())
    bucket, key, latest = parse_path(rest, read_headers.host_bucket)
    options = _options(method, query, latest, snapshot, read_headers)
    if options is None or not key:
        return None
    if read_headers.grant:
        read_headers.grant.require(bucket, key)
    ref = new_tuple(ObjectRef, (bucket, key, options.version_id))
    return Line(
        new_tuple(ObjectRead, (ref, None, options)), method, path, query, text, read_headers
    )
