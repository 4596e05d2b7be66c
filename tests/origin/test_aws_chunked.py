"""The framing by itself."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.errors import RequestError
from proxy.origin.aws_chunked import ChunkEnd, Decoder, Encoder
from tests.support.payloads import payload

TRAILERS = {"x-amz-checksum-crc32": "AAAAAA=="}


def decode(body, length, step=2**16):
    decoder = Decoder(length)
    starts = range(0, len(body), step)
    events = [event for start in starts for event in decoder.feed(body[start : start + step])]
    signatures = [event.signature for event in events if isinstance(event, ChunkEnd)]
    content = b"".join(event for event in events if not isinstance(event, ChunkEnd))
    return content, signatures, decoder.finish()


@given(st.lists(st.binary(min_size=1) | st.just(b"\r\n0\r\n\r\n")), st.integers(1, 40))
def test_the_payload_does_not_depend_on_how_the_body_is_split(chunks, step):
    body = b"".join(b"%X;chunk-signature=ab\r\n%b\r\n" % (len(each), each) for each in chunks)
    body += b"0;chunk-signature=cd\r\nX-Amz-Checksum-CRC32: AAAAAA==\r\n\r\n"
    whole = b"".join(chunks)
    assert decode(body, len(whole), step) == (whole, ["ab"] * len(chunks) + ["cd"], TRAILERS)


@given(st.integers(0, 20), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_body_is_refused_or_gives_the_stated_length(at, cut, inserted):
    body = b"3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n"
    with contextlib.suppress(RequestError):
        assert len(decode(body[:at] + inserted + body[at + cut :], 5)[0]) == 5


@pytest.mark.parametrize("ending", [b"\r\n\r\n", b"\n\r\n\r\n", b"\r\n"])
def test_each_clients_way_of_ending_a_trailer_is_understood(ending):
    assert decode(b"0\r\nx-amz-checksum-crc32:AAAAAA==" + ending, 0)[2] == TRAILERS


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b"", "IncompleteBody"),
        (b"3\r\nabc\r\n", "IncompleteBody"),
        (b"2\r\nab\r\n0\r\n\r\n", "IncompleteBody"),
        (b"ffffffffffffffff\r\n", "IncompleteBody"),
        (b"3\r\nabcd\r\n0\r\n\r\n", "InvalidRequest"),
        (b"-3\r\nabc\r\n0\r\n\r\n", "InvalidRequest"),
        (b"0" * 300, "InvalidRequest"),
        (b"3\r\nabc\r\n0\r\n" + b"a" * 5000, "InvalidRequest"),
        (b"3\r\nabc\r\n0\r\na:1\r\nA:2\r\n\r\n", "MalformedTrailerError"),
        (b"3\r\nabc\r\n0\r\n\r\n\xff", "MalformedTrailerError"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_broken_framing_is_refused_with_its_cause(body, code):
    with pytest.raises(RequestError) as refusal:
        decode(body, 3)
    assert refusal.value.code == code


@pytest.mark.parametrize("size", [0, 1, 2**20 - 1, 2**20, 2**21 + 1])
def test_a_reframed_body_has_the_length_that_was_foretold(size):
    content, encoder = payload(size), Encoder(size)
    body = b"".join(encoder.feed(content[at : at + 99_999]) for at in range(0, size, 99_999))
    body += encoder.finish(TRAILERS)
    assert len(body) == encoder.framed_length(TRAILERS)
    assert decode(body, size)[::2] == (content, TRAILERS)
