"""The status, headers and span that answer a read. No I/O: the lane and aiohttp both use it."""

from typing import NamedTuple

from proxy.cache.outcome import Outcome
from proxy.errors import RequestError
from proxy.origin.ranges import Span
from proxy.server.conditions import Validators
from proxy.server.object_read import ObjectRead
from proxy.store.description import Description, header_lines

_NOTHING = Span(0, 0)
_KEPT_IN_304 = ("etag", "last-modified", "cache-control", "expires", "x-amz-version-id")
_X_CACHE = {outcome: f"X-Cache: {outcome}\r\n".encode() for outcome in Outcome}


class Reply(NamedTuple):
    head: bytes  # the status line and headers, less the date and the empty line
    span: Span  # the bytes that follow


def plan(read: ObjectRead, description: Description, outcome: Outcome) -> Reply:
    """Raises `RequestError` for a failed precondition or a range outside the object."""
    lines = description.lines
    if read.conditions and _is_unchanged(read, description):
        kept = [header for header in description.headers if header[0].lower() in _KEPT_IN_304]
        head = b"HTTP/1.1 304 Not Modified\r\n" + header_lines(kept) + _X_CACHE[outcome]
        return Reply(head, _NOTHING)
    if read.overrides:
        replaced = {name.lower() for name in read.overrides}
        kept = [header for header in description.headers if header[0].lower() not in replaced]
        lines = header_lines([*kept, *read.overrides.items()])

    size = description.size
    span = _span(read, size)
    if read.byte_range and span.length:
        status = b"206 Partial Content\r\nContent-Range: bytes %d-%d/%d" % (
            span.start,
            span.stop - 1,
            size,
        )
    else:
        status = b"200 OK"
    if span.length == size:
        lines += description.whole_lines
        if read.wants_checksums:
            lines += description.checksum_lines
    head = b"HTTP/1.1 %b\r\nContent-Length: %d\r\nAccept-Ranges: bytes\r\n%b%b" % (
        status,
        span.length,
        lines,
        _X_CACHE[outcome],
    )
    return Reply(head, span if read.has_body else _NOTHING)


def needs_bytes(read: ObjectRead, description: Description) -> bool:
    try:
        return not (read.conditions and _is_unchanged(read, description))
    except RequestError:
        return False


def _is_unchanged(read: ObjectRead, description: Description) -> bool:
    assert read.conditions is not None
    headers = {name.lower(): value for name, value in description.headers}
    current = Validators(headers.get("etag"), headers.get("last-modified"))
    if failure := read.conditions.failure(current):
        raise failure
    return read.conditions.not_modified(current)


def _span(read: ObjectRead, size: int) -> Span:
    if read.byte_range is None:
        return Span(0, size)
    span = read.byte_range.within(size)
    if span is None:
        raise RequestError(
            416,
            "InvalidRange",
            "The requested range is not satisfiable",
            details={"ActualObjectSize": str(size)},
            headers={"Content-Range": f"bytes */{size}"},
        )
    return span
