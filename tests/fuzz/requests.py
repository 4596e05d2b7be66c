"""Targets that hold the lane's reading of a request against aiohttp's, signed or not."""

import asyncio
import contextlib
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest import mock

from aiohttp.http import HttpProcessingError, HttpRequestParser
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from proxy.config.settings import KeySettings, Settings
from proxy.errors import S3Error
from proxy.server.access.claim import Message
from proxy.server.access.gate import Gate
from proxy.server.access.operations import authorise
from proxy.server.http.framing import Framing
from proxy.server.http.limits import MAX_HEADER_BYTES, MAX_HEADERS
from proxy.server.http.target import is_own_route, parse_query, parse_target
from proxy.server.lane import recogniser
from proxy.server.router import _by_lower_name
from proxy.server.s3.object_read import parse_read
from tests.fuzz.splitting import splittings
from tests.support.raw import raw_request
from tests.support.signing import KEYS, signed

_URL = "http://127.0.0.1"
_NOW = datetime(2025, 1, 1, tzinfo=UTC)
_CLOCK = SimpleNamespace(time=_NOW.timestamp, monotonic=_NOW.timestamp)
_LOOP = mock.Mock(asyncio.AbstractEventLoop)
_PROTOCOL = SimpleNamespace(pause_reading=lambda: None, resume_reading=lambda *_, **__: None)
_PROBE = raw_request("/data/probe")
_OPEN_GATE = Gate(Settings(), on_loopback=True)
_KEYED_GATE = Gate(Settings(keys={"admin": KeySettings(**KEYS["admin"])}), on_loopback=True)


def _signed(target, headers):
    headers = signed(_URL, "GET", target, headers)
    return raw_request(target, {name: text for name, text in headers.items() if name != "Host"})


def _presigned(target):
    request = AWSRequest("GET", _URL + target)
    S3SigV4QueryAuth(Credentials("admin", "admin-secret"), "s3", "us-east-1").add_auth(request)
    return raw_request(request.url.removeprefix(_URL))


# Each list has a pair that differs only in a value, which makes a hole in a pattern.
READS = [
    raw_request("/data/key", {"Range": "bytes=0-9", "User-Agent": "a" * 24}),
    raw_request("/data/key", {"Range": "bytes=1-8", "User-Agent": "b" * 24}),
    raw_request("/_/latest/data/a%20b?versionId=1", {"Connection": "keep-alive"}, "HEAD"),
    raw_request("/data/key?latest=no&response-expires=0", {"If-None-Match": '"a", W/"b"'}),
    raw_request("/data/key", {"If-Modified-Since": "Sun, 06 Nov 1994 08:49:37 GMT"}),
]
STREAMS = [
    READS[0] + b"\r\n" + READS[2],
    raw_request("/data/key", method="PUT", body=_PROBE) + _PROBE,
    raw_request("/data/key", {"Transfer-Encoding": "chunked"}) + b"1;a\r\nx\r\n0\r\nA: b\r\n\r\n",
    raw_request("/data/key", {"Connection": "upgrade", "Upgrade": "websocket"}) + _PROBE,
    raw_request("/data/key", {"Connection": "keep-alive"}, version="1.0") + _PROBE,
]
with mock.patch("botocore.auth.get_current_datetime", return_value=_NOW):
    SIGNED = [
        _signed("/data/key", {"Range": "bytes=0-9"}),
        _signed("/data/key", {"Range": "bytes=1-8"}),
        _signed("/data/a%20b?versionId=1", {"Range": "bytes=-5", "x-amz-meta-a": "b  c"}),
        _presigned("/data/presigned?versionId=2"),
    ]


def _aiohttp_parser():
    limits = {"max_line_size": MAX_HEADER_BYTES, "max_field_size": MAX_HEADER_BYTES}
    return HttpRequestParser(
        _PROTOCOL, _LOOP, 2**20, max_headers=MAX_HEADERS, auto_decompress=False, **limits
    )


def _assert_at_a_boundary(parser):
    [(probe, _)], _, _ = parser.feed_data(_PROBE)
    assert (probe.method, probe.path) == ("GET", "/data/probe")


def _routed(gate, head):
    """The read that the router makes of a request, or None. Raises its refusal."""
    headers = _by_lower_name(head)
    host_bucket = gate.hosts.bucket_in(headers.get("host", ""))
    if not host_bucket and is_own_route(head.path):
        return None
    path, _, query = head.path.partition("?")
    message = Message(head.method, path, parse_query(query), headers)
    target = parse_target(head.path, host_bucket)
    grant = gate.admit(message, _NOW.timestamp()).grant
    authorise(grant, head.method, target, message.query, head.headers.items())
    return parse_read(head.method, target, headers)


def _check_recognition(gate, lessons, data):
    recognise = recogniser.Recogniser(gate).recognise
    with mock.patch.object(recogniser, "time", _CLOCK):
        assert all(recognise(lesson)[0] for lesson in lessons)
        line, byte_range = recognise(data)
    if line:
        parser = _aiohttp_parser()
        [(head, body)], upgraded, _ = parser.feed_data(data)
        assert body.at_eof() and not (upgraded or head.should_close)
        _assert_at_a_boundary(parser)
        assert _routed(gate, head) == line.read._replace(byte_range=byte_range)
    return bool(line)


def lane(data):
    """What the lane takes is, to aiohttp, exactly one request for the same read."""
    return _check_recognition(_OPEN_GATE, READS, data)


def framing(data):
    """Wherever the lane would get a connection back, aiohttp is between two requests."""
    rests = 0
    for pieces in splittings(data):
        counter, parser, requests = Framing(), _aiohttp_parser(), []
        for piece in pieces:
            counter.feed(piece)
            try:
                requests += parser.feed_data(piece)[0]
            except HttpProcessingError:
                break  # aiohttp answers 400, and hangs up
            if any(head.should_close for head, _ in requests):
                break
            counter.answered = len(requests)
            if counter.at_rest:
                assert all(body.is_eof() for _, body in requests)
                _assert_at_a_boundary(parser)
                rests += 1
    return rests > 0


def _admitted(data):
    with contextlib.suppress(HttpProcessingError, S3Error):
        for head, _ in _aiohttp_parser().feed_data(data)[0]:
            return _routed(_KEYED_GATE, head)
    return None


def sigv4(data):
    """Both paths refuse cleanly, or let in only an object and a range that were signed for."""
    _check_recognition(_KEYED_GATE, SIGNED[:2], data)
    if read := _admitted(data):
        *ranged, presigned = map(_admitted, SIGNED)
        assert read.ref == presigned.ref or read[:2] in [each[:2] for each in ranged]
    return bool(read)
