"""A copy is checked before it answers 412 or 416, since the client may know of a newer version."""

import math

import pytest

from proxy.cache import cache
from proxy.cache.validation import rechecks
from tests.support.payloads import payload
from tests.support.script import Stall, Status
from tests.support.world import BLOCK, range_header

OLD, NEW = b"abc", b"0123456789"


@pytest.fixture(params=[True, False], ids=["lane", "aiohttp"])
def world(request, make_world, monkeypatch):
    monkeypatch.setattr(rechecks, "_PERIOD_NS", 3600 * 10**9)
    return make_world(server={"hit_lane": request.param})


def test_a_range_past_the_copys_end_is_served_from_the_new_version(world):
    world.warm("key", OLD)
    world.put("key", NEW)
    response = world.get_range("key", 8, 10)
    assert (response.status, response.body) == (206, b"89")


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_an_if_match_that_names_the_new_version_gets_it(world, method):
    world.warm("key", OLD)
    new = world.put("key", NEW)
    response = world.request(method, world.path("key"), {"If-Match": new.etag})
    assert (response.status, response.headers["ETag"]) == (200, new.etag)
    assert world.get("key").body == NEW


def test_a_partly_cached_copy_is_checked_too(world):
    world.put("key", payload(40 * BLOCK, 1))
    world.get_range("key", 0, 1)
    new = world.put("key", payload(40 * BLOCK, 2))
    for block in range(2, 40, 4):  # so scattered that some are not stored
        start = block * BLOCK
        response = world.get("key", "", range_header(start, start + 1) | {"If-Match": new.etag})
        assert response.served[1] == new.body[start : start + 1]


def test_readers_who_come_during_the_check_all_get_the_new_version(world):
    world.warm("key", OLD)
    new = world.put("key", NEW)
    gate = world.origin.hold_answer(method="HEAD")
    readers = [
        world.begin_get("key", "", range_header(at, at + 1) | {"If-Match": new.etag})
        for at in range(10)
    ]
    gate.wait_until_reached()
    world.catch_up()
    gate.release()
    assert b"".join(reader.finish().served[1] for reader in readers) == NEW


def test_reading_past_the_end_costs_a_bounded_number_of_heads(world, monkeypatch):
    world.warm("key", OLD)
    assert {world.get_range("key", 3, 9).status for _ in range(20)} == {416}
    assert world.origin.methods == ["HEAD"]
    assert {world.get_range("key", at, 99).status for at in range(3, 23)} == {416}
    assert world.origin.methods == ["HEAD"] * 3
    world.put("key", NEW)
    monkeypatch.setattr(rechecks, "_PERIOD_NS", 0)
    assert world.get_range("key", 3, 9).body == NEW[3:9]


@pytest.mark.parametrize("fault", [Status(503), Status(404, "NoSuchKey"), Stall()])
def test_the_copy_refuses_as_ever_if_the_origin_cannot_say(world, monkeypatch, fault):
    monkeypatch.setattr(cache, "_RECHECK_SECONDS", 0.2)
    world.warm("key", OLD)
    world.origin.fail(fault, times=math.inf)
    assert world.get_range("key", 8, 10).error == (416, "InvalidRange")
    assert world.get("key").served == ("HIT", OLD)


def test_a_validated_read_and_a_named_version_are_not_checked_again(world):
    world.origin.create_bucket("data", versioned=True)
    version = f"versionId={world.warm('key', OLD).version}"
    assert world.get("key", version).status == 200
    world.origin.forget_calls()
    assert world.get_range("key", 8, 10, version).status == 416
    assert world.get_range("key", 8, 10, "latest").status == 416
    assert world.origin.methods == ["HEAD"]
