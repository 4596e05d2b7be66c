"""Stores and objects that answer otherwise than a plain S3 bucket, read through the proxy."""

import gzip
import math

import pytest

from tests.support.payloads import payload
from tests.support.script import Chunked, IgnoreRange

PAYER = {"x-amz-request-payer": "requester"}


@pytest.mark.parametrize("first", ["GET", "HEAD", "range"])
def test_a_gzip_object_at_gcs_is_served_as_stored(world, first):
    stored = gzip.compress(payload(1000) * 5)
    world.put("key", stored, {"Content-Encoding": "gzip", "x-goog-stored-content-encoding": "gzip"})
    if first == "HEAD":
        assert world.head("key").headers["Content-Length"] == str(len(stored))
    elif first == "range":
        assert world.get_range("key", 5, 50).body == stored[5:50]
    response = world.get("key")
    assert (response.body, response.headers["Content-Encoding"]) == (stored, "gzip")
    assert world.get("key").served == ("HIT", stored)


@pytest.mark.parametrize("size", [0, 1, 300_000])
@pytest.mark.parametrize("takes_ranges", [True, False])
def test_an_origin_that_never_states_a_length_is_served_and_cached(world, size, takes_ranges):
    world.put("key", body := payload(size))
    world.origin.fail(Chunked(), times=math.inf)
    if not takes_ranges:
        world.origin.fail(IgnoreRange(), times=math.inf)
    assert world.head("key").headers["Content-Length"] == str(size)
    assert world.get("key").served == ("MISS", body)
    assert world.get("key").served == ("HIT", body)


@pytest.mark.parametrize("hit_lane", [True, False])
def test_a_head_sees_a_restore_begin_and_end(make_world, hit_lane):
    world = make_world(server={"hit_lane": hit_lane})
    stored = world.warm("key", b"body", {"x-amz-storage-class": "GLACIER"})
    states = ['ongoing-request="true"', 'ongoing-request="false", expiry-date="some day"']
    for stored.headers["x-amz-restore"] in states:
        for query in ("", "", "", "latest=true", ""):  # a validation stores the header
            restore = world.head("key", query).headers["x-amz-restore"]
            assert restore == stored.headers["x-amz-restore"]
    assert world.get("key").served == ("HIT", b"body")


def test_a_class_that_needs_no_restore_is_a_plain_hit(world):
    world.warm("key", b"body", {"x-amz-storage-class": "GLACIER_IR"})
    assert (world.head("key").status, world.origin.calls) == (200, [])


def test_checksum_mode_can_be_turned_off(make_world):
    world = make_world(origin={"checksum_mode": False})
    world.put("key", b"body")
    assert world.get("key", headers={"x-amz-checksum-mode": "ENABLED"}).body == b"body"
    assert world.head("key", "latest=true").status == 200
    assert [call.headers["x-amz-checksum-mode"] for call in world.origin.calls] == [None, None]


@pytest.mark.parametrize("headers", [{}, PAYER], ids=["plain", "client pays too"])
def test_a_requester_pays_bucket_is_cached_if_we_accept_the_charges(make_world, headers):
    world = make_world(origin={"requester_pays": True})
    world.put("key", b"body")
    world.origin.buckets["data"].requester_pays = True
    outcomes = [world.get("key", headers=headers).served for _ in range(2)]
    assert outcomes == [("MISS", b"body"), ("HIT", b"body")]
    assert world.request("GET", "/data?list-type=2", headers).status == 200
    for call in world.origin.calls:
        assert call.headers.get_all("x-amz-request-payer") == ["requester"]
        assert "x-amz-request-payer" in call.headers["Authorization"]


def test_no_charge_is_accepted_by_default(world):
    world.put("key", b"body")
    world.origin.buckets["data"].requester_pays = True
    assert world.get("key", headers=PAYER).body == b"body"
    assert world.get("key").error == (403, "AccessDenied")
