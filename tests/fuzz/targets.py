"""Every fuzz target. A check takes any bytes, and says whether its parser accepted them."""

from collections.abc import Callable
from typing import NamedTuple

from tests.fuzz import bodies, requests, shards, texts


class Target(NamedTuple):
    check: Callable[[bytes], bool]
    seeds: list[bytes]


TARGETS = {
    "lane": Target(requests.lane, requests.READS),
    "framing": Target(requests.framing, requests.STREAMS),
    "sigv4": Target(requests.sigv4, requests.SIGNED),
    "aws_chunked": Target(bodies.aws_chunked, bodies.UPLOADS),
    "origin_response": Target(bodies.origin_response, bodies.ANSWERS),
    "tar": Target(shards.tar, shards.TARS),
    "zip": Target(shards.zip_, shards.ZIPS),
    "range": Target(texts.byte_range, texts.RANGES),
    "template": Target(texts.template, texts.TEMPLATES),
}

# What random bytes would take long to spell.
TOKENS = [
    *(bytes([byte]) for byte in b"\r\n\t\0\x7f\xff :;,%?#&=/-{}019"),
    *(b"\r\n", b"\r\n\r\n", b"..", b"//", b"%2F", b"%ff", b"%00", b"/_/", b"9" * 19, b"{1..2}"),
    *(b"Content-Length: 1\r\n", b"Transfer-Encoding: chunked\r\n", b"Connection: close\r\n"),
    *(b"Host: data.localhost\r\n", b"Expect: 100-continue\r\n", b"Range: bytes=2-3\r\n"),
    *(b"Content-Encoding: gzip\r\n", b"x-amz-copy-source: a/b\r\n", b"Origin: null\r\n"),
]
