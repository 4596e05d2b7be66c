"""However an origin's answer is split into reads, it comes out the same."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.origin.http.response import MalformedResponseError, Response

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3;x=y\r\nllo\r\n0\r\n\r\n"


def received(data, cuts=(), method="GET"):
    response = Response(method)
    bounds = [0, *sorted(cut % len(data) for cut in cuts), len(data)]
    for start, stop in itertools.pairwise(bounds):
        response.feed(data[start:stop])
    return response


@pytest.mark.parametrize(
    ("data", "reusable"),
    [
        (OK + b"Content-Length: 5\r\n\r\nhello", True),
        (OK + CHUNKED, True),
        (b"HTTP/1.1 100 Continue\r\n\r\n" + OK + b"Content-Length: 5\r\n\r\nhello", True),
        (OK + b"Connection: close\r\nContent-Length: 5\r\n\r\nhello", False),
        (OK + b"Content-Length: 5\r\n\r\nhello, and more", False),
        (OK + CHUNKED + OK + b"Content-Length: 4\r\n\r\nmore", False),
        (OK + CHUNKED + b"\n", False),
        (OK + CHUNKED + b"not HTTP", False),
    ],
)
@given(cuts=st.lists(st.integers(0), max_size=6))
def test_a_body_ends_where_its_framing_says(data, reusable, cuts):
    response = received(data, cuts)
    body = b"".join(iter(response.take, b""))
    assert (response.status, body, response.complete) == (200, b"hello", True)
    assert response.reusable == reusable


def test_the_answer_to_a_head_has_a_length_and_no_body():
    response = received(OK + b"Content-Length: 5\r\n\r\n", method="HEAD")
    assert (response.length, response.complete, response.reusable) == (5, True, True)


@pytest.mark.parametrize(
    ("data", "complete"),
    [
        (OK + b"\r\nhello", True),
        (OK + b"Content-Length: 6\r\n\r\nhello", False),
        (OK + CHUNKED[:-5], False),
    ],
)
def test_a_closed_connection_ends_only_a_body_of_no_stated_length(data, complete):
    response = received(data)
    response.feed_end()
    assert response.complete == complete


@pytest.mark.parametrize(
    "data",
    [
        b"SSH-2.0-OpenSSH\r\n",
        OK + b"Content-Length: 5\r\nContent-Length: 6\r\n\r\n",
        OK + b"Content-Length: 5\r\n" + CHUNKED,
        OK + b"Name: bare\nline: feed\r\n\r\n",
        OK + b"Name: folded\r\n line\r\n\r\n",
        OK + b"Name: " + b"x" * 2**17,
        b"\r\n\r\n" + OK + b"\r\n",
        OK + b"Content-Length: " + b"0" * 5000 + b"\r\n\r\n",
        b"HTTP/1.1 010 Odd\r\n\r\n" + OK + b"\r\n",
    ],
    ids=range(9),
)
def test_what_is_not_clearly_http_is_refused(data):
    with pytest.raises(MalformedResponseError):
        received(data)


@given(cuts=st.lists(st.integers(0), max_size=6))
def test_a_body_is_taken_whole_only_once_all_of_it_has_come(cuts):
    response = received(OK + b"Content-Length: 5\r\n\r\nhell", cuts)
    assert response.take_whole() is None
    response.feed(b"o")
    assert (response.take_whole(), response.take()) == (b"hello", b"")


def test_a_body_that_has_been_begun_or_has_no_length_is_not_taken_whole():
    response = received(OK + b"Content-Length: 5\r\n\r\nhe")
    assert response.take() == b"he"
    response.feed(b"llo")
    assert (response.take_whole(), response.take()) == (None, b"llo")
    assert received(OK + CHUNKED).take_whole() is None


def test_header_values_lose_the_blanks_around_them_and_nothing_else():
    lines = b"A:\t x: y \t\r\nEmpty:\r\nBlank:  \r\nRaw:\xff\xc2\xa0\r\nA: again\r\n"
    response = received(OK + lines + b"\r\n")
    assert response.raw_headers == [
        (b"A", b"x: y"),
        (b"Empty", b""),
        (b"Blank", b""),
        (b"Raw", b"\xff\xc2\xa0"),
        (b"A", b"again"),
    ]
