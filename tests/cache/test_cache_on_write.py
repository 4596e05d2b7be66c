"""With `cache_on_write`, a PUT's payload is kept if it is certain to be the object."""

import pytest

from tests.support.chunked import SIGNED_TRAILER, chunked_put
from tests.support.payloads import payload
from tests.support.script import Says, Status

KEEP = {"cache_on_write": True}
LARGE = payload(2**21 + 5)


@pytest.fixture
def world(make_world):
    return make_world(defaults=KEEP)


def write(world, body, headers=None):
    return world.request("PUT", world.path("key"), headers, body)


def object_files(world):
    return list(world.settings.cache.dir.glob("objects/*/*"))


@pytest.mark.parametrize("size", [0, 100, len(LARGE)])
def test_a_kept_payload_is_a_hit_with_the_headers_of_a_cold_read(make_world, seaweed_bucket, size):
    world, content = make_world(seaweed_bucket, defaults=KEEP), LARGE[:size]
    headers, body = chunked_put(world.url, world.path("key"), content, SIGNED_TRAILER, "crc32")
    assert write(world, body, headers | {"x-amz-meta-step": "7"}).status == 200
    asking = {"x-amz-checksum-mode": "ENABLED"}
    kept = world.get("key", headers=asking)
    assert kept.served == ("HIT", content)
    world.restart(cache={"dir": world.directory / "empty"})
    assert kept.lasting_headers == world.get("key", headers=asking).lasting_headers


def test_a_kept_payload_costs_one_head_and_survives_a_restart(world):
    write(world, b"body")
    world.restart()
    assert world.get("key").served == ("HIT", b"body")
    assert world.origin.methods == ["PUT", "HEAD"]


def test_a_payload_that_was_overwritten_out_of_band_is_not_kept(world):
    check = world.origin.hold_request(method="HEAD")
    writer = world.send("PUT", world.path("key"), body=b"ours")
    check.wait_until_reached()
    world.put("key", b"them")
    check.release()
    assert writer.finish().status == 200
    assert world.get("key").served == ("MISS", b"them")


def test_a_payload_that_another_write_overtook_is_not_kept(world):
    check = world.origin.hold_answer(method="HEAD")
    writer = world.send("PUT", world.path("key"), body=b"ours")
    check.wait_until_reached()
    world.request("DELETE", world.path("key"))
    check.release()
    assert writer.finish().status == 200
    assert not object_files(world)
    assert world.get("key").status == 404


@pytest.mark.parametrize(
    ("fault", "method", "status"),
    [(Status(403), "PUT", 403), (Says(b""), "PUT", 200), (Status(403), "HEAD", 200)],
    ids=["refused", "no etag", "may not read"],
)
def test_a_payload_that_the_origin_does_not_vouch_for_is_not_kept(world, fault, method, status):
    world.origin.fail(fault, method=method)
    assert write(world, LARGE).status == status
    assert not object_files(world)


def test_the_plain_text_of_an_sse_c_object_is_not_kept(world):
    sse_c = {"x-amz-server-side-encryption-customer-algorithm": "AES256"}
    assert write(world, b"secret", sse_c).status == 200
    assert not object_files(world)


def test_a_payload_too_large_for_the_cache_is_only_relayed(make_world):
    world = make_world(defaults=KEEP, cache={"size": 2**21})
    world.warm("small", b"body")
    assert write(world, LARGE).status == 200
    assert world.get("small").cache == "HIT"
    assert world.get("key").served == ("BYPASS", LARGE)


def test_a_kill_leaves_no_half_kept_payload(make_world):
    world = make_world(process=True, defaults=KEEP)
    answer = world.origin.hold_answer(method="PUT")
    world.send("PUT", world.path("key"), body=b"body")
    answer.wait_until_reached()
    assert object_files(world)
    world.proxy.kill()
    world.restart()
    assert not object_files(world)
