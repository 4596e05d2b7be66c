"""Ranges and conditional headers, which answer alike cold and warm."""

import pytest

from tests.support.cold_and_warm import cold_and_warm
from tests.support.memory_s3 import LAST_MODIFIED
from tests.support.payloads import checksum_headers, payload
from tests.support.world import BLOCK

SIZE = 2 * BLOCK + 100
BODY = payload(SIZE)
ETAG, OTHER = '"current"', '"other"'
EARLIER, LATER = "Tue, 31 Dec 2024 12:00:00 GMT", "Thu, 02 Jan 2025 12:00:00 GMT"

both_methods = pytest.mark.parametrize("method", ["GET", "HEAD"])


@both_methods
def test_a_single_range_is_a_206_with_just_its_bytes(world, method):
    for wanted, start, stop in [
        ("0-0", 0, 1),
        ("10-19", 10, 20),
        (f"{BLOCK - 1}-{BLOCK}", BLOCK - 1, BLOCK + 1),
        (f"{BLOCK}-{2 * BLOCK - 1}", BLOCK, 2 * BLOCK),
        ("0-", 0, SIZE),
        (f"{SIZE - 1}-", SIZE - 1, SIZE),
        (f"5-{10 * SIZE}", 5, SIZE),
        (f"5-{2**63 - 1}", 5, SIZE),
        ("-1", SIZE - 1, SIZE),
        (f"-{BLOCK + 1}", SIZE - BLOCK - 1, SIZE),
        (f"-{10 * SIZE}", 0, SIZE),
    ]:
        world.put(wanted, BODY)
        response = cold_and_warm(world, wanted, "", {"Range": f"bytes={wanted}"}, method)
        assert response.status == 206
        assert response.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{SIZE}"
        assert response.headers["Content-Length"] == str(stop - start)
        assert response.body == (BODY[start:stop] if method == "GET" else b"")


@pytest.mark.parametrize(
    ("size", "wanted"), [(SIZE, f"{SIZE}-"), (SIZE, f"{9 * SIZE}-"), (SIZE, "-0"), (0, "0-0")]
)
def test_a_range_past_the_end_is_a_416(world, size, wanted):
    world.put("key", BODY[:size])
    response = cold_and_warm(world, "key", headers={"Range": f"bytes={wanted}"})
    assert response.error == (416, "InvalidRange")


def test_a_malformed_or_multiple_range_is_ignored_as_s3_does(world):
    for wanted in ("bytes=0-1,5-6", "bytes=9-2", "bytes=a-b", "bytes=-", "lines=0-1"):
        world.put(wanted, BODY)
        response = cold_and_warm(world, wanted, headers={"Range": wanted})
        assert (response.status, response.body) == (200, BODY)


def test_only_a_whole_body_carries_the_objects_checksum(world):
    checksums = checksum_headers("crc32c", BODY)
    asking = {"x-amz-checksum-mode": "ENABLED"}
    for key in ("whole", "part", "unasked"):
        world.put(key, BODY, checksums)
    whole = cold_and_warm(world, "whole", headers=asking)
    assert {name: whole.headers[name] for name in checksums} == checksums
    part = cold_and_warm(world, "part", headers=asking | {"Range": "bytes=0-9"})
    assert "x-amz-checksum-crc32c" not in part.headers
    assert "x-amz-checksum-crc32c" not in cold_and_warm(world, "unasked").headers


CONDITIONS = [
    ({"If-Match": ETAG}, 200),
    ({"If-Match": ETAG.strip('"')}, 200),
    ({"If-Match": f"{OTHER}, {ETAG}"}, 200),
    ({"If-Match": "*"}, 200),
    ({"If-Match": OTHER}, 412),
    ({"If-None-Match": ETAG}, 304),
    ({"If-None-Match": f"{OTHER}, W/{ETAG}"}, 304),
    ({"If-None-Match": "*"}, 304),
    ({"If-None-Match": OTHER}, 200),
    ({"If-Modified-Since": EARLIER}, 200),
    ({"If-Modified-Since": LAST_MODIFIED}, 304),
    ({"If-Modified-Since": LATER}, 304),
    ({"If-Modified-Since": "not a date"}, 200),
    ({"If-Unmodified-Since": EARLIER}, 412),
    ({"If-Unmodified-Since": LAST_MODIFIED}, 200),
    ({"If-Unmodified-Since": "not a date"}, 200),
    # An ETag condition silences the date that goes with it, and a 412 comes before a 304.
    ({"If-Match": ETAG, "If-Unmodified-Since": EARLIER}, 200),
    ({"If-Match": OTHER, "If-Unmodified-Since": LATER}, 412),
    ({"If-None-Match": ETAG, "If-Modified-Since": EARLIER}, 304),
    ({"If-None-Match": OTHER, "If-Modified-Since": LATER}, 200),
    ({"If-Match": OTHER, "If-None-Match": ETAG}, 412),
    ({"If-Match": ETAG, "Range": "bytes=0-1"}, 206),
    ({"If-Match": OTHER, "Range": "bytes=0-1"}, 412),
    ({"If-None-Match": ETAG, "Range": "bytes=0-1"}, 304),
]


@both_methods
def test_conditional_headers_follow_s3s_precedence(world, method):
    answered = []
    for number, (headers, _) in enumerate(CONDITIONS):
        world.put(f"key-{number}", b"body", {"ETag": ETAG})
        answered.append(
            (headers, cold_and_warm(world, f"key-{number}", "", headers, method).status)
        )
    assert answered == CONDITIONS


def test_a_304_has_the_validators_and_a_412_has_s3s_code(world):
    world.warm("key", b"body", {"ETag": ETAG})
    unchanged = world.get("key", headers={"If-None-Match": ETAG})
    assert (unchanged.headers["ETag"], unchanged.headers["Last-Modified"]) == (ETAG, LAST_MODIFIED)
    assert world.get("key", headers={"If-Match": OTHER}).error == (412, "PreconditionFailed")


def test_conditions_on_a_validated_read_are_judged_by_the_new_version(world):
    old = world.warm("key", b"old")
    world.put("key", b"new")
    assert world.get("key", "latest", {"If-None-Match": old.etag}).served[1] == b"new"
    world.put("key", b"newest")
    assert world.get("key", "latest", {"If-Match": old.etag}).status == 412


def test_a_range_on_a_validated_read_is_judged_by_the_new_size(world):
    world.warm("key", b"short")
    world.put("key", BODY)
    assert world.get_range("key", 100, 110, "latest").served[1] == BODY[100:110]
