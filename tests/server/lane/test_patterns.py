"""What a pattern accepts, an HTTP parser reads in just the same way."""

import httptools
from hypothesis import given
from hypothesis import strategies as st

from proxy.server.lane.patterns import VERSION, Patterns

LINE = b"GET /data/key"


def request(signature, extra=b""):
    return b"%b%bHost: localhost\r\nAuthorization: %b\r\n%b\r\n" % (LINE, VERSION, signature, extra)


def matched(patterns, data):
    names, values = patterns.match(data, len(LINE))
    return names and dict(zip(names, (value.strip() for value in values), strict=True))


class Parsed:
    def __init__(self, data):
        self.headers, self.heads = [], 0
        httptools.HttpRequestParser(self).feed_data(data)

    def on_header(self, name, value):
        self.headers.append((name.decode().lower(), value.strip()))

    def on_headers_complete(self):
        self.heads += 1


def trained():
    patterns = Patterns(lambda names: names)
    for signature in (b"a" * 16, b"b" * 16):
        assert matched(patterns, request(signature))
    return patterns


def test_a_value_that_varies_is_read_from_its_hole():
    headers = matched(trained(), request(b"c" * 16))
    assert headers == {"host": b"localhost", "authorization": b"c" * 16}


def test_a_header_hidden_in_a_hole_is_not_taken_for_a_value():
    assert not matched(trained(), request(b"c\r\nExpect: cccccc"[:16]))


def test_a_repeated_header_is_left_to_the_parser():
    assert not matched(trained(), request(b"a", b"HOST: other\r\n"))


@given(
    place=st.integers(0, 47), junk=st.text("\r\n: \t\0\x7fxH", max_size=4), cut=st.integers(0, 4)
)
def test_a_damaged_request_is_declined_or_read_as_a_parser_reads_it(place, junk, cut):
    data, place = request(b"c" * 16), len(LINE + VERSION) + place
    data = data[:place] + junk.encode() + data[place + cut :]
    if headers := matched(trained(), data):
        parsed = Parsed(data)
        assert (parsed.heads, sorted(parsed.headers)) == (1, sorted(headers.items()))
