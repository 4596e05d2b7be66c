"""Targets for the parsers that are fed a stream: an upload's chunks, and an origin's answer."""

import contextlib
import io
import re

import httptools

from proxy.errors import RequestError
from proxy.origin.aws_chunked import ChunkEnd, Decoder
from proxy.origin.http.response import MalformedResponseError, Response
from tests.fuzz.splitting import splittings

_PAYLOAD_BYTES = 12
# Taken off first, since llhttp reads nothing after a 1xx answer that is not keep-alive.
_INTERIM = re.compile(rb"(?:HTTP/\S+ 1.*?\r\n\r\n)*", re.DOTALL)
_OK = b"HTTP/1.1 200 OK\r\n"

UPLOADS = [
    b"c\r\nhello, world\r\n0\r\n\r\n",
    b"7\r\n\r\n0\r\n\r\n\r\n5\r\nhello\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n",
    b"C;chunk-signature=ab\r\nhello, world\r\n0;chunk-signature=cd\r\na:1\nb: 2\r\n\r\n",
]
ANSWERS = [
    _OK + b'ETag: "a"\r\nContent-Length: 5\r\n\r\nhello',
    _OK + b"Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3;x=y\r\nllo\r\n0\r\nA: b\r\n\r\n",
    b"HTTP/1.1 100 Continue\r\n\r\n" + _OK + b"Connection: close\r\n\r\nhello",
    b"HTTP/1.0 304 Not Modified\r\nContent-Length: 5\r\n\r\n",
]


def _however_split(parse, data):
    first, *others = map(parse, splittings(data))
    assert others == [first] * len(others)
    return first


def _decode(pieces):
    decoder = Decoder(_PAYLOAD_BYTES)
    try:
        events = [event for piece in pieces for event in decoder.feed(piece)]
        trailers = decoder.finish()
    except RequestError:
        return None
    ends = [event for event in events if isinstance(event, ChunkEnd)]
    return b"".join(event for event in events if not isinstance(event, ChunkEnd)), ends, trailers


def _plainly_decoded(data):
    stream, content = io.BytesIO(data), b""
    while size := int(stream.readline().partition(b";")[0], 16):
        content += stream.read(size)
        assert stream.read(2) == b"\r\n"
    return content


def aws_chunked(data):
    """A body is refused, or gives the bytes that its chunks hold, at the stated length."""
    if decoded := _however_split(_decode, data):
        assert decoded[0] == _plainly_decoded(data)
        assert len(decoded[0]) == _PAYLOAD_BYTES
    return bool(decoded)


def _receive(pieces):
    response = Response("GET")
    try:
        for piece in pieces:
            response.feed(piece)
    except MalformedResponseError:
        return None
    reusable = response.complete and response.reusable
    response.feed_end()
    body = b"".join(iter(response.take, b""))
    return (response.status, body, response.raw_headers, reusable) if response.complete else None


class _FinalAnswer:
    """As llhttp reads it, with none of our fast paths."""

    def __init__(self, data):
        self.status, self.body, self._is_over = None, b"", False
        self._parser = httptools.HttpResponseParser(self)
        with contextlib.suppress(httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._parser.feed_data(data[_INTERIM.match(data).end() :])

    def on_headers_complete(self):
        if not self._is_over:
            self.status = self._parser.get_status_code()

    def on_body(self, piece):
        if not self._is_over:
            self.body += piece

    def on_message_complete(self):
        self._is_over = True


def origin_response(data):
    """An answer is refused or incomplete, or has the status and body that llhttp finds."""
    if received := _however_split(_receive, data):
        expected = _FinalAnswer(data)
        assert received[:2] == (expected.status, expected.body)
    return bool(received)
