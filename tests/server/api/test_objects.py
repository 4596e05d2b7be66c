"""Listings beside the cache, what they find out of band, and the record of one object."""

import hashlib
import json
import random
import time
from urllib.parse import urlencode

from tests.support.script import Status
from tests.support.world import BLOCK


def begin_listing(world, **query):
    return world.send("GET", f"/_/api/buckets/{world.bucket}/objects?{urlencode(query)}")


def lines_of(exchange):
    response = exchange.finish()
    assert (response.status, response.complete) == (200, True), response.body
    return [json.loads(line) for line in response.body.splitlines()]


def listing(world, *fields, **query):
    return [tuple(map(line.get, fields)) for line in lines_of(begin_listing(world, **query))]


def record(world, key):
    return world.request("GET", f"/_/api/buckets/{world.bucket}/object?{urlencode({'key': key})}")


def test_each_view_shows_its_own_objects(world):
    world.warm("gone", b"1")
    world.delete("gone")
    world.warm("warm", b"22")
    world.put("cold", b"333")
    world.put("part", bytes(3 * BLOCK))
    world.get_range("part", 0, 10)
    fields = "key", "size", "cached", "cached_bytes"
    cold, part, warm = (
        ("cold", 3, False, 0),
        ("part", 3 * BLOCK, False, BLOCK),
        ("warm", 2, True, 2),
    )
    assert listing(world, *fields) == [cold, part, warm]
    assert listing(world, *fields, view="not-cached") == [cold, part]
    world.origin.forget_calls()
    assert listing(world, *fields, view="cached") == [("gone", 1, True, 1), part, warm]
    assert world.origin.calls == []


def test_a_prefix_is_plain_text_and_keys_keep_the_origins_order(world):
    inside = ["a%", "a%\x01", "a%/b", "a%_", "a%￮", "a%😀", "a%\U0010ffffz"]
    for key in ["A%", "a", *inside, "a&", "ab"]:
        world.warm(key, b"x")
    for view in ("all", "cached", "diff"):
        assert listing(world, "key", view=view, prefix="a%") == [(key,) for key in inside]
        after = listing(world, "key", view=view, prefix="a%", start_after="a%")
        assert after == [(key,) for key in inside[1:]]


def test_an_old_version_is_not_listed_as_the_cached_copy(world):
    world.origin.create_bucket(world.bucket, versioned=True)
    assert world.get("key", f"versionId={world.put('key', b'x').version}").status == 200
    assert listing(world, "key", "cached") == [("key", False)]
    assert listing(world, "key", view="cached") == []


def test_a_diff_over_many_pages_finds_each_change_without_a_head(world):
    keys = [f"{number:04}" for number in range(2100)]
    for key in keys:
        world.put(key, b"old")
    chance = random.Random(0)
    cached = sorted({*chance.sample(keys, 300), "0000", "0999", "1000", "2099"})
    wanted = {key: chance.choice(["ok", "version-changed", "deleted"]) for key in cached}
    for key, status in (wanted := wanted | {"2099": "deleted"}).items():
        world.get(key)
        if status == "deleted":
            world.delete(key)
        elif status == "version-changed":
            world.put(key, b"new")
    world.origin.forget_calls()
    found = listing(world, "key", "status", "reason", view="diff")
    assert [line[:2] for line in found] == list(wanted.items())
    assert {line[2] for line in found} >= {"etag differs", "1 match: etag"}
    assert world.origin.methods == ["GET"] * 3
    assert listing(world, "key", view="cached") == [(key,) for key in cached]


def test_a_head_settles_what_the_listing_cannot(world):
    world.origin.create_bucket(world.bucket, versioned=True)
    world.set_props({"versioning.min_matches": 2})
    for key in ("denied", "rewritten", "same"):
        world.warm(key, b"x")
    world.put("rewritten", b"x")
    world.origin.fail(Status(403, "AccessDenied"), key="denied")
    assert listing(world, "status", "reason", view="diff") == [
        ("remote-error", "AccessDenied: The origin answered 403."),
        ("version-changed", "version differs"),
        ("ok", "2 matches: version, etag"),
    ]


def test_a_copy_that_is_newer_than_the_listing_is_not_judged_by_it(world):
    world.put("changed", b"old")
    gate = world.origin.hold_answer(key="")
    exchange = begin_listing(world, view="diff")
    gate.wait_until_reached()
    world.warm("changed", b"new")
    world.warm("created", b"new")
    gate.release()
    assert [line["status"] for line in lines_of(exchange)] == ["ok", "ok"]


def test_a_listing_that_fails_midway_ends_with_the_error_and_calls_nothing_deleted(world):
    for number in range(1001):
        world.put(f"{number:04}", b"x")
    world.get("0000")
    world.get("1000")
    world.origin.fail(Status(500), key="", nth=2)
    first, last = lines_of(begin_listing(world, view="diff"))
    assert (first["key"], first["status"], last["error"]["code"]) == ("0000", "ok", "InternalError")


def test_a_listing_that_cannot_begin_is_a_plain_error(world):
    missing = world.request("GET", "/_/api/buckets/nowhere/objects")
    assert (missing.status, missing.json()["code"]) == (404, "NoSuchBucket")
    assert "not-cached" in begin_listing(world, view="some").finish().json()["message"]


def test_a_record_is_the_caches_own_and_is_not_validated(world):
    world.origin.create_bucket(world.bucket, versioned=True)
    world.set_props({"versioning.synchronize": True})
    before = time.time()
    stored = world.warm(
        "a+b c", b"hello", {"x-amz-checksum-crc32": "NhCmhg==", "x-amz-meta-k": "v"}
    )
    world.delete("a+b c")
    shown = record(world, "a+b c").json()
    assert world.origin.calls == []
    assert before - 1 < shown.pop("checked_at") <= shown.pop("cached_at") < time.time() + 1
    assert shown.pop("headers")["x-amz-meta-k"] == "v"
    assert shown.pop("source").endswith(f"/{world.bucket}")
    assert shown == {
        "bucket": world.bucket,
        "key": "a+b c",
        "size": 5,
        "etag": hashlib.md5(b"hello").hexdigest(),
        "version": stored.version,
        "cached": True,
        "cached_bytes": 5,
        "checksums": {"crc32": "3610a686"},
    }


def test_an_object_that_is_not_cached_has_no_record(world):
    world.put("key", b"x")
    answer = record(world, "key")
    assert (answer.status, answer.json()["code"]) == (404, "NotCached")
    assert record(world, "").status == 400
