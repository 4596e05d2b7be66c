"""What a read does, by whether the object is cached, is validated, and is still at the origin."""

import pytest

from tests.support.payloads import checksum_headers, payload, xxhash_headers
from tests.support.script import Reset, Stall, Status
from tests.support.scripted import ScriptedOrigin
from tests.support.world import BLOCK, SYNCHRONIZE, VALIDATE


@pytest.fixture
def other_origin():
    with ScriptedOrigin() as origin:
        yield origin


@pytest.mark.parametrize("props", [{}, VALIDATE], ids=["trusting", "validating"])
def test_an_uncached_object_costs_one_get_and_no_head(make_world, props):
    world = make_world(defaults=props)
    world.put("key", body := payload(3 * BLOCK + 7))
    assert world.get("key").served == ("MISS", body)
    assert world.origin.methods == ["GET"]
    assert world.get("key").served == ("VALIDATED" if props else "HIT", body)
    assert world.origin.bytes_sent == len(body)


def test_a_plain_read_serves_the_cached_copy_even_if_stale(world):
    world.warm("key", b"old")
    world.put("key", b"newer")
    assert world.get("key").served == ("HIT", b"old")
    world.delete("key")
    assert world.get("key").served == ("HIT", b"old")
    assert world.origin.calls == []


def test_validating_an_unchanged_object_costs_one_head_and_no_body(world):
    world.warm("key", body := payload(2 * BLOCK))
    assert world.get("key", "latest").served == ("VALIDATED", body)
    assert (world.origin.methods, world.origin.bytes_sent) == (["HEAD"], 0)


def test_stored_headers_follow_the_validating_head(world):
    world.warm("key", b"same", {"Content-Type": "text/plain", "x-amz-meta-dropped": "1"})
    world.put("key", b"same", {"Content-Type": "text/csv", "x-amz-meta-added": "2"})
    answers = [world.get("key", "latest"), world.get("key")]
    world.restart()
    answers.append(world.get("key"))
    assert [answer.cache for answer in answers] == ["VALIDATED", "HIT", "HIT"]
    for answer in answers:
        assert answer.headers["Content-Type"] == "text/csv"
        assert answer.headers["x-amz-meta-added"] == "2"
        assert "x-amz-meta-dropped" not in answer.headers


@pytest.mark.parametrize("size", [0, 5, BLOCK + 1, 3 * BLOCK])
def test_a_changed_object_is_fetched_and_replaces_the_cached_one(world, size):
    world.warm("key", payload(BLOCK + 1, seed="old"))
    new = world.put("key", payload(size))
    refreshed = world.get("key", "latest")
    assert refreshed.served == ("REFRESHED", new.body)
    assert refreshed.headers["ETag"] == new.etag
    assert world.get("key").served == ("HIT", new.body)
    assert world.origin.methods == ["HEAD", "GET"]


def test_after_a_validated_head_finds_a_change_no_read_serves_the_old_object(world):
    world.warm("key", b"old")
    new = world.put("key", b"newer")
    head = world.head("key", "latest")
    assert (head.headers["ETag"], head.headers["Content-Length"]) == (new.etag, "5")
    assert world.get("key").body == b"newer"


@pytest.mark.parametrize("etag", [None, "", 'W/"weak"'], ids=["absent", "empty", "weak"])
def test_an_object_that_cannot_be_compared_is_fetched_again(world, etag):
    world.warm("key", b"old", {"ETag": etag})
    world.put("key", b"new", {"ETag": etag})
    assert world.get("key").served == ("HIT", b"old")
    assert world.get("key", "latest").served == ("REFRESHED", b"new")
    assert world.get("key").served == ("HIT", b"new")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"x-amz-version-id": "1"}, {"x-amz-version-id": "2"}),
        (checksum_headers("crc32c", b"old"), checksum_headers("crc32c", b"new")),
        (xxhash_headers(b"old"), xxhash_headers(b"new")),
    ],
    ids=["version", "crc32c", "xxhash"],
)
def test_one_difference_outweighs_a_matching_etag(world, before, after):
    world.warm("key", b"old", {"ETag": '"constant"', **before})
    assert world.get("key", "latest").served == ("VALIDATED", b"old")
    world.put("key", b"new", {"ETag": '"constant"', **after})
    assert world.get("key", "latest").served == ("REFRESHED", b"new")


def test_a_deleted_object_is_a_404_but_stays_cached_without_synchronize(world):
    world.warm("key", b"kept")
    world.delete("key")
    assert world.get("key", "latest").error == (404, "NoSuchKey")
    assert world.get("key").served == ("HIT", b"kept")


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_synchronize_deletes_the_copy_of_a_deleted_object(world, method):
    world.warm("key", b"doomed")
    world.set_props(SYNCHRONIZE)
    world.delete("key")
    assert world.request(method, world.path("key")).status == 404
    world.reset_props()
    assert world.get("key").error == (404, "NoSuchKey")
    world.restart()
    assert world.get("key").error == (404, "NoSuchKey")


@pytest.mark.parametrize(
    "fault",
    [
        Status(403, "AccessDenied"),
        Status(301, "PermanentRedirect"),
        Status(307, "TemporaryRedirect"),
        Status(500),
        Status(503, "SlowDown"),
        Reset(),
        Stall(),
    ],
    ids=repr,
)
@pytest.mark.usefixtures("only_stalls_time_out")
def test_a_failed_check_is_an_error_and_deletes_nothing(make_world, fault):
    world = make_world(origin={"read_timeout": 0.3} if fault == Stall() else {})
    world.warm("key", b"kept")
    world.set_props(SYNCHRONIZE)
    world.origin.fail(fault, times=10)
    status, _ = world.get("key").error
    assert status == 403 or status >= 500
    world.reset_props()
    assert world.get("key").served == ("HIT", b"kept")


def test_a_failed_refresh_is_an_error_and_never_the_cached_copy(world):
    world.warm("key", b"old")
    world.put("key", b"new")
    world.origin.fail(Status(500), method="GET")
    assert world.get("key", "latest").error[0] >= 500
    assert world.get("key", "latest").served[1] == b"new"


def test_no_byte_is_sent_before_the_verdict(world):
    world.warm("key", b"old")
    check = world.origin.hold_request(method="HEAD")
    reader = world.begin_get("key", "latest")
    check.wait_until_reached()
    world.catch_up()
    assert not reader.answer_has_begun()
    world.put("key", b"new")
    check.release()
    assert reader.finish().served == ("REFRESHED", b"new")


def test_a_head_of_an_uncached_object_caches_nothing(world):
    world.put("key", b"old")
    assert world.head("key").cache == "MISS"
    assert world.origin.methods == ["HEAD"]
    world.put("key", b"newer")
    assert world.get("key").served == ("MISS", b"newer")


def test_absence_is_not_cached(world):
    assert world.get("key").error == (404, "NoSuchKey")
    world.put("key", b"arrived")
    assert world.get("key").served == ("MISS", b"arrived")


def test_a_copy_from_another_source_is_validated_before_its_first_use(world, other_origin):
    crc32c = checksum_headers("crc32c", b"same")
    for key, headers in [("changed", {}), ("one-match", {}), ("two-matches", crc32c)]:
        world.warm(key, b"same", headers)
        other_origin.put(world.bucket, key, b"else" if key == "changed" else b"same", headers)
    world.warm("gone", b"same")
    world.restart(origin={"url": other_origin.url})
    assert world.get("changed").served == ("REFRESHED", b"else")
    assert world.get("one-match").served == ("REFRESHED", b"same")
    assert world.get("two-matches").served == ("VALIDATED", b"same")
    assert world.get("gone").error == (404, "NoSuchKey")
    assert {world.get(key).cache for key in ("changed", "one-match", "two-matches")} == {"HIT"}
