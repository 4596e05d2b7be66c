"""A request that matches a key-only template gets the answer that it would get without one."""

from collections import Counter

import pytest

from proxy.server.lane.key_only_hits import KeyOnlyHits
from tests.support.payloads import checksum_headers
from tests.support.raw import RawConnection, raw_request
from tests.support.signing import KEYS, signed
from tests.support.small_records import use_small_records
from tests.support.world import VALIDATE

NAMES = ["first", "second", "a=b/é +%41", "data/first", "x/../y", "_/latest/first"]
TARGETS = [
    *("/data/first", "/data/second", "/data/a%3Db/%C3%A9%20+%2541", "/data/data/first"),
    *("/data/x/../y", "/data/x/%2E%2E/y", "/data/_/latest/first", "/data/%FF", "/data/absent"),
    *("/data/second?latest", "/s3/data/first", "/s3/data/second", "/_/latest/data/second"),
    *("/other/second", "/data/second#", "/data/" + "k" * 1025),
]


@pytest.fixture
def followed(monkeypatch):
    """The request lines that a key-only template answers. List this fixture before `world`."""
    use_small_records(monkeypatch)
    lines, serve = Counter(), KeyOnlyHits.serve

    def counting(self, wire, pattern, text):
        if is_answered := serve(self, wire, pattern, text):
            lines[text] += 1
        return is_answered

    monkeypatch.setattr(KeyOnlyHits, "serve", counting)
    monkeypatch.setattr("proxy.store.disk.waits._TRIP_SECONDS", 60)
    return lines


def stocked(world):
    for key in NAMES:
        world.warm(key, key.encode(), checksum_headers("crc32c", key.encode()))
    return world


def answers(world, headers):
    for target in TARGETS * 2:
        with RawConnection(world.url) as connection:
            got = connection.exchange(raw_request(target, headers))
        yield target, got.status, got.cache, got.lasting_headers, got.body


@pytest.mark.parametrize(
    ("headers", "has_template"),
    [
        ({}, True),
        ({"x-amz-checksum-mode": "ENABLED"}, True),
        ({"Host": "data.localhost"}, False),
        ({"Range": "bytes=1-2"}, False),
        ({"If-None-Match": "*"}, False),
        ({"Cache-Control": "no-cache"}, False),
    ],
    ids=str,
)
def test_key_only_hits_and_aiohttp_give_the_same_answers(
    followed, make_world, headers, has_template
):
    lane, plain = (stocked(make_world(server={"hit_lane": choice})) for choice in (True, False))
    assert list(answers(lane, headers)) == list(answers(plain, headers))
    assert bool(followed) == has_template
    assert (b"GET " + TARGETS[2].encode() in followed) == has_template


def test_the_value_of_a_header_that_varies_is_never_taken_for_part_of_a_key(followed, make_world):
    world = stocked(make_world())
    world.warm("firstENABLED", b"another")
    for mode in ("ENABLED", "enabled") * 3:
        assert world.get("first", headers={"x-amz-checksum-mode": mode}).served == ("HIT", b"first")


def test_a_key_only_template_admits_no_key_that_the_grant_refuses(followed, make_world):
    world = stocked(make_world())
    world.restart(server={"allowed_buckets": ("data",)})
    statuses = {target: status for target, status, *_ in answers(world, {})}
    assert followed
    assert statuses["/data/x/../y"] == statuses["/data/x/%2E%2E/y"] == 403


def test_a_signed_request_is_no_key_only_template_for_a_forged_one(followed, make_world):
    world = stocked(make_world())
    world.restart(keys=KEYS)
    headers = signed(world.url, "GET", "/data/first")
    assert world.get("first", headers=headers).served == ("HIT", b"first")
    assert world.get("second", headers=headers).status == 403


def test_a_hit_by_key_only_template_is_counted_and_ends_with_a_change(followed, make_world):
    world = stocked(make_world())
    world.get("first")
    before = world.request("GET", "/_/api/stats").json()["total"]["bytes_served"]
    assert world.get("second").served == ("HIT", b"second")
    assert followed == {b"GET /data/second": 1}
    assert world.request("GET", "/_/api/stats").json()["total"]["bytes_served"] == before + 6
    assert world.request("PUT", "/data/second", body=b"new").status == 200
    assert world.get("second").served == ("MISS", b"new")
    world.set_props(VALIDATE)
    assert world.get("second").served == ("VALIDATED", b"new")
