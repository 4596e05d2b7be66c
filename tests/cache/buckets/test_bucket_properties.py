"""What each bucket property does to a read."""

import time

import pytest

from tests.support.payloads import checksum_headers, payload
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, SYNCHRONIZE, VALIDATE


@pytest.mark.parametrize("props", [VALIDATE, SYNCHRONIZE], ids=lambda props: next(iter(props)))
def test_a_validating_bucket_checks_every_kind_of_read(world, props):
    world.warm("key", b"abcdef")
    world.set_props(props)
    world.origin.forget_calls()
    assert world.get("key").served == ("VALIDATED", b"abcdef")
    assert world.get_range("key", 1, 3).served == ("VALIDATED", b"bc")
    assert world.head("key").served == ("VALIDATED", b"")
    assert world.origin.methods == ["HEAD"] * 3
    world.put("key", b"uvwxyz")
    assert world.get_range("key", 1, 3).served == ("REFRESHED", b"vw")


def test_a_change_of_properties_applies_to_the_next_request(world):
    world.warm("key", b"old")
    world.put("key", b"new")
    assert world.get("key").served == ("HIT", b"old")
    world.set_props(VALIDATE)
    assert world.get("key").served == ("REFRESHED", b"new")
    world.set_props({"versioning.validate_warm_get": False})
    assert world.get("key").served == ("HIT", b"new")


def test_a_change_of_properties_applies_on_every_worker(make_world):
    world = make_world(process=True, server={"workers": 2})
    world.warm("key", b"body")
    for props, outcome in [({}, "HIT"), (VALIDATE, "VALIDATED")]:
        world.set_props(props)
        # Each read is a new connection, which the kernel gives to either worker.
        assert {world.get("key").cache for _ in range(32)} == {outcome}


def test_properties_of_one_bucket_leave_the_others_alone(world):
    world.warm("key", b"here")
    world.origin.put("other", "key", b"there")
    world.set_props(VALIDATE, bucket="other")
    assert world.request("GET", "/other/key").served == ("MISS", b"there")
    assert world.request("GET", "/other/key").served == ("VALIDATED", b"there")
    assert world.get("key").served == ("HIT", b"here")


def test_min_matches_of_two_makes_a_single_match_never_enough(world):
    world.warm("etag-only", b"body")
    world.warm("and-version", b"body", {"x-amz-version-id": "1"})
    world.warm("and-crc32c", b"body", checksum_headers("crc32c", b"body"))
    assert world.get("etag-only", "latest").cache == "VALIDATED"
    world.set_props({"versioning.min_matches": 2})
    assert world.get("etag-only", "latest").cache == "REFRESHED"
    assert world.get("and-version", "latest").cache == "VALIDATED"
    assert world.get("and-crc32c", "latest").cache == "VALIDATED"


def test_max_age_skips_the_buckets_validation_but_latest_ignores_it(make_world):
    world = make_world(defaults=VALIDATE | {"versioning.max_age": 3600})
    world.warm("key", b"old")
    assert world.get("key", "latest").cache == "VALIDATED"
    world.put("key", b"new")
    world.origin.forget_calls()
    assert world.get("key").served == ("HIT", b"old")
    assert world.origin.calls == []
    assert world.get("key", "latest").served == ("REFRESHED", b"new")


def test_validation_resumes_once_max_age_has_passed(make_world):
    world = make_world(defaults=VALIDATE | {"versioning.max_age": 0.1})
    world.warm("key", b"old")
    world.put("key", b"new")
    wait_until(lambda: world.get("key").body == b"new", "the change is noticed")


def test_max_age_runs_from_when_the_check_was_sent(make_world):
    max_age = 0.2
    world = make_world(defaults=VALIDATE | {"versioning.max_age": max_age})
    world.warm("key", b"old")
    check = world.origin.hold_answer(method="HEAD")
    reader = world.begin_get("key", "latest")
    check.wait_until_reached()
    world.put("key", b"new")
    time.sleep(max_age)  # the passing of this time is the very thing under test
    check.release()
    assert reader.finish().served == ("VALIDATED", b"old")
    assert world.get("key").served == ("REFRESHED", b"new")


@pytest.mark.parametrize("size", [1000, 2 * BLOCK])
def test_validating_warm_checksums_catches_bytes_that_rot_between_reads(make_world, size):
    world = make_world(defaults={"checksum.validate_warm_get": True})
    world.warm("key", body := payload(size))
    assert world.get("key").served == ("HIT", body)
    assert world.origin.calls == []
    rot(world.settings.cache.dir, body[100:132])
    assert world.get("key").served[1] == body
    assert world.origin.methods == ["GET"]


def rot(directory, sample):
    """Zero `sample` in the one file that holds it."""
    files = [path for path in directory.rglob("*") if path.is_file()]
    [path] = [path for path in files if sample in path.read_bytes()]
    with path.open("r+b") as file:
        file.seek(file.read().index(sample))
        file.write(bytes(len(sample)))
