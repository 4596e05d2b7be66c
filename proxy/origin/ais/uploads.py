"""Checks an upload against the checksums in its headers, which a cluster ignores."""

from collections.abc import AsyncIterator
from dataclasses import replace

from proxy.origin.facade.bodies import Payload
from proxy.origin.protocol import Call, Headers

_CHECKSUM_HEADERS = ("content-md5", "x-amz-checksum-")
_FRAMING_HEADERS = (
    "content-length",
    "x-amz-content-sha256",
    "x-amz-decoded-content-length",
    "x-amz-trailer",
)


async def with_checked_body(call: Call) -> Call:
    """Raises `RequestError` for a wrong checksum: at once, or in place of a stream's end."""
    headers = {name.lower(): value for name, value in call.headers}
    if not any(name.startswith(_CHECKSUM_HEADERS) for name in headers):
        return call
    payload = Payload(call.body, headers)
    if isinstance(call.body, bytes):
        body = b"".join([piece async for piece in payload])
        return replace(call, headers=_unframed(call.headers, headers), body=body)
    return replace(call, headers=_unframed(call.headers, headers), body=_last_piece_held(payload))


def _unframed(given: Headers, by_name: dict[str, str]) -> Headers:
    """`Payload` takes off the framing of `aws-chunked`, so the headers must not announce it."""
    if not by_name.get("x-amz-content-sha256", "").startswith("STREAMING-"):
        return given
    kept = [(name, value) for name, value in given if name.lower() not in _FRAMING_HEADERS]
    return [*kept, ("Content-Length", by_name["x-amz-decoded-content-length"])]


async def _last_piece_held(payload: Payload) -> AsyncIterator[bytes]:
    """The cluster makes an object as soon as it has every byte."""
    held = b""
    async for piece in payload:
        if piece:
            yield held
            held = piece
    yield held
