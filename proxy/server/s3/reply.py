"""The status, headers and span that answer a read. No I/O: the lane and aiohttp both use it."""

from http.client import responses

from proxy.cache.outcome import Outcome
from proxy.errors import RequestError, S3Error
from proxy.origin.ranges import ByteRange, Span
from proxy.server.http.responses import error_document
from proxy.server.s3.conditions import Validators
from proxy.server.s3.object_read import ReadOptions
from proxy.store.model.description import Outline, header_lines, parse_lines

_NOTHING = Span(0, 0)
_COMMON = b"Accept-Ranges: bytes\r\n%b%b"
_WHOLE = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n" + _COMMON
_PART_START = (
    b"HTTP/1.1 206 Partial Content\r\nContent-Range: bytes %d-%d/%d\r\nContent-Length: %d\r\n"
)
_PART = _PART_START + _COMMON
_KEPT_IN_304 = ("etag", "last-modified", "cache-control", "expires", "x-amz-version-id")
_X_CACHE = {outcome: f"X-Cache: {outcome}\r\n".encode() for outcome in Outcome}


def plan(
    options: ReadOptions, byte_range: ByteRange | None, description: Outline, outcome: Outcome
) -> tuple[bytes, Span]:
    """The head, less its date and its empty line, and the bytes that follow it.

    Raises `RequestError` for a failed precondition or a range outside the object.
    """
    lines = description.lines
    if options.conditions and _is_unchanged(options, description):
        kept = [header for header in parse_lines(lines) if header[0].lower() in _KEPT_IN_304]
        head = b"HTTP/1.1 304 Not Modified\r\n" + header_lines(kept) + _X_CACHE[outcome]
        return head, _NOTHING
    if options.overrides:
        replaced = {name.lower() for name in options.overrides}
        kept = [header for header in parse_lines(lines) if header[0].lower() not in replaced]
        lines = header_lines([*kept, *options.overrides.items()])

    size = description.size
    start, stop = span = _satisfy(byte_range, size) if byte_range else Span(0, size)
    if stop - start == size:
        lines += description.whole_lines
        if options.wants_checksums:
            lines += description.checksum_lines
    if byte_range is None or not size:
        head = _WHOLE % (size, lines, _X_CACHE[outcome])
    else:
        head = _PART % (start, stop - 1, size, stop - start, lines, _X_CACHE[outcome])
    return head, span if options.has_body else _NOTHING


def plan_whole(options: ReadOptions, description: Outline, outcome: Outcome) -> bytes:
    """The head of the answer to a read with no range."""
    return plan(options, None, description, outcome)[0]


def plan_parts(options: ReadOptions, description: Outline, outcome: Outcome) -> bytes | None:
    """The head that `plan` gives any range short of the whole; None if none would be sent.

    It has places for the range's first byte, its last and its length.
    """
    if description.size < 2 or not options.has_body:
        return None
    head, span = plan(options, ByteRange(0, 1), description, outcome)
    rest = head.removeprefix(_PART_START % (0, 0, description.size, 1))
    start = _PART_START.replace(b"/%d", b"/%d" % description.size)
    return start + rest.replace(b"%", b"%%") if span.length else None


def plan_error(error: S3Error) -> tuple[bytes, bytes]:
    """The head, as `plan` gives it, and the body."""
    body = error_document(error)
    status = f"HTTP/1.1 {error.status} {responses.get(error.status, 'Error')}\r\n".encode()
    headers = {**error.headers, "Content-Type": "application/xml", "Content-Length": str(len(body))}
    return status + header_lines(list(headers.items())), body


def needs_bytes(options: ReadOptions, description: Outline) -> bool:
    try:
        return not (options.conditions and _is_unchanged(options, description))
    except RequestError:
        return False


def _is_unchanged(options: ReadOptions, description: Outline) -> bool:
    assert options.conditions is not None
    headers = {name.lower(): value for name, value in parse_lines(description.lines)}
    current = Validators(headers.get("etag"), headers.get("last-modified"))
    if failure := options.conditions.failure(current):
        raise failure
    return options.conditions.not_modified(current)


def _satisfy(byte_range: ByteRange, size: int) -> Span:
    span = byte_range.within(size)
    if span is None:
        raise RequestError(
            416,
            "InvalidRange",
            "The requested range is not satisfiable",
            details={"ActualObjectSize": str(size)},
            headers={"Content-Range": f"bytes */{size}"},
        )
    return span
