import base64
import math
import random
import zlib

import pytest

from proxy.store.eviction.epochs import EpochPolicy
from tests.support.script import Status, WrongChecksum
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, SYNCHRONIZE, VALIDATE

LARGE = random.Random(1).randbytes(16 * BLOCK + 5)
CRC32 = {"x-amz-checksum-crc32": base64.b64encode(zlib.crc32(LARGE).to_bytes(4)).decode()}
SYNC = {"to_bucket": "data", "sync": True}


def object_calls(world):
    return sorted((call.method, call.key) for call in world.origin.calls if call.key)


def test_a_prefetch_caches_its_prefix_and_a_second_one_only_lists(world, jobs):
    bodies = {"p/empty": b"", "p/small ü+%": b"abc", "p/large": LARGE}
    for key, body in (bodies | {"q": b"other"}).items():
        world.put(key, body)
    job = jobs.run("prefetch", prefix="p/")
    assert (job["state"], job["done"], job["total"]) == ("finished", 3, 3)
    assert job["bytes"] == job["total_bytes"] == len(LARGE) + 3
    world.origin.forget_calls()
    assert jobs.counts("prefetch", prefix="p/", latest=True) == {"skipped": 3}
    for key, body in bodies.items():
        assert world.get(key).served == ("HIT", body)
    assert world.origin.methods == ["GET"]
    assert jobs.cached() == sorted(bodies)


@pytest.mark.parametrize("selection", [{}, {"keys": ["a"]}])
@pytest.mark.parametrize("by_property", [False, True])
def test_a_changed_object_is_refreshed_only_when_validating(world, jobs, selection, by_property):
    world.warm("a", b"old")
    world.put("a", b"new")
    assert jobs.counts("prefetch", **selection) == {"skipped": 1}
    assert object_calls(world) == []
    if by_property:
        world.set_props(VALIDATE)
    assert jobs.counts("prefetch", latest=not by_property, **selection) == {"done": 1}
    assert object_calls(world) == [("GET", "a"), ("HEAD", "a")][: 2 if selection else 1]
    world.reset_props()
    assert world.get("a").served == ("HIT", b"new")


def test_a_head_is_sent_only_where_the_listing_cannot_decide(world, jobs):
    world.origin.create_bucket("data", versioned=True)
    world.warm("plain", b"1")
    world.warm("no-etag", b"2", {"ETag": None})
    assert jobs.counts("prefetch", latest=True) == {"skipped": 2}
    assert object_calls(world) == [("HEAD", "no-etag")]


def test_a_partly_cached_object_gets_only_its_missing_blocks(world, jobs):
    world.put("a", LARGE)
    world.get_range("a", BLOCK, 2 * BLOCK)
    job = jobs.run("prefetch")
    assert (job["done"], job["bytes"]) == (1, len(LARGE) - BLOCK)
    assert world.get("a").served == ("HIT", LARGE)
    assert world.origin.bytes_sent == len(LARGE)


def test_a_partly_cached_object_that_has_changed_is_fetched_anew(world, jobs):
    world.put("a", LARGE)
    world.get_range("a", 0, BLOCK)
    world.put("a", LARGE[::-1])
    assert jobs.counts("prefetch") == {"done": 1}
    assert world.get("a").served == ("HIT", LARGE[::-1])


def test_a_blob_comes_as_parallel_ranges_of_one_version(world, jobs):
    world.put("a", LARGE)
    gates = [world.origin.hold_request(method="GET", key="a", nth=n) for n in (1, 2, 3)]
    job_id = jobs.start("prefetch", blob_threshold=len(LARGE), num_workers=1)
    for gate in gates:
        gate.wait_until_reached()
    assert all(call.headers["Range"] for call in world.origin.calls[2:])
    world.put("a", LARGE[::-1])
    world.origin.heal()
    assert jobs.wait(job_id)["state"] == "finished"
    assert world.get("a").served == ("HIT", LARGE[::-1])


@pytest.mark.parametrize("threshold", [BLOCK, 2**30])
def test_an_object_that_fails_its_checksum_is_not_cached(world, jobs, threshold):
    world.put("a", LARGE, CRC32)
    world.origin.fail(WrongChecksum(), key="a", times=math.inf)
    job = jobs.run("prefetch", blob_threshold=threshold)
    assert "BadDigest" in jobs.failures(job["id"])["a"]
    assert jobs.cached() == []
    world.origin.heal()
    assert jobs.counts("prefetch", blob_threshold=threshold) == {"done": 1}


def test_num_workers_bounds_the_downloads(world, jobs):
    for key in "abcdef":
        world.put(key, b"x")
    gates = [world.origin.hold_request(key=key) for key in "ab"]
    job_id = jobs.start("prefetch", num_workers=2)
    for gate in gates:
        gate.wait_until_reached()
    wait_until(lambda: jobs.get(f"/{job_id}")["total"] == 6, "the total is known")
    assert object_calls(world) == [("GET", "a"), ("GET", "b")]


@pytest.mark.parametrize("size", [2 * BLOCK, 5 * BLOCK])
def test_a_prefetch_evicts_others_and_stops_before_its_own(make_jobs, monkeypatch, size):
    jobs = make_jobs(cache={"size": 2**21})
    world = jobs.world
    world.warm("p/99", bytes(size))
    for number in range(3):
        world.warm(f"old/{number}", bytes(size))
    for number in range(30):
        world.put(f"p/{number:02}", bytes(size))
    monkeypatch.setattr(EpochPolicy, "admits", lambda *_: False)
    job = jobs.run("prefetch", prefix="p/", num_workers=1)
    assert (job["state"], len(job["warnings"])) == ("finished", 2)
    assert job["done"] >= 4
    assert jobs.cached() == [f"p/{number:02}" for number in [*range(job["done"]), 99]]


def test_an_object_larger_than_the_cache_fails_alone(make_jobs):
    jobs = make_jobs(cache={"size": 2**20})
    jobs.world.put("a", LARGE)
    jobs.world.put("b", b"fits")
    assert jobs.counts("prefetch", num_workers=1) == {"failed": 1, "done": 1}


def test_a_sync_onto_itself_mirrors_its_selection_and_writes_nothing(world, jobs):
    for key in ("p/same", "p/changed", "p/gone", "q/gone"):
        world.warm(key, b"old")
    world.put("p/changed", b"new")
    world.put("p/added", b"new")
    world.delete("p/gone")
    world.delete("q/gone")
    before = jobs.cached()
    plan = [("fetch", "p/added"), ("prune", "p/gone"), ("refresh", "p/changed")]
    assert jobs.preview("cp", prefix="p/", **SYNC) == plan
    assert (jobs.cached(), object_calls(world)) == (before, [])
    assert jobs.counts("cp", prefix="p/", **SYNC) == {"done": 2, "skipped": 1, "pruned": 1}
    assert jobs.cached() == ["p/added", "p/changed", "p/same", "q/gone"]
    assert set(world.origin.methods) == {"GET"}
    assert jobs.counts("cp", keys=["q/gone"], **SYNC) == {"skipped": 1, "pruned": 1}


def test_a_prefetch_prunes_only_where_the_bucket_synchronizes(world, jobs):
    world.warm("gone", b"old")
    world.delete("gone")
    assert jobs.counts("prefetch", latest=True) == {}
    assert jobs.counts("prefetch", latest=True, keys=["gone"]) == {"failed": 1}
    world.set_props(SYNCHRONIZE)
    assert jobs.counts("prefetch") == {"pruned": 1}


def test_a_listing_that_breaks_off_prunes_nothing(world, jobs):
    world.warm("a-gone", b"old")
    world.delete("a-gone")
    for number in range(1001):
        world.put(f"k{number:04}", b"")
    world.origin.fail(Status(500), key="", nth=2)
    job = jobs.run("cp", **SYNC)
    assert (job["state"], job["done"], job["pruned"], job["total"]) == ("failed", 1000, 0, None)
    assert "InternalError" in job["error"]
    assert world.get("a-gone").served == ("HIT", b"old")


def test_a_copy_cached_after_the_listing_was_sent_is_not_pruned(world, jobs):
    world.warm("a", b"old")
    world.delete("a")
    listing = world.origin.hold_answer(key="")
    job_id = jobs.start("cp", **SYNC)
    listing.wait_until_reached()
    world.put("a", b"new")
    assert world.get("a", "latest").served == ("REFRESHED", b"new")
    listing.release()
    assert jobs.wait(job_id)["pruned"] == 0
    assert jobs.cached() == ["a"]
