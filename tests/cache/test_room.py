"""All that grows on disk is charged and shrinks again, and room is taken only for what arrives."""

import errno
import logging
import math
import os
from pathlib import Path

import pytest

from proxy.store.blocks import BlockReader
from proxy.store.disk import files
from tests.support.job_client import JobClient
from tests.support.payloads import payload
from tests.support.scrapes import scrape
from tests.support.script import Status
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

MIB = 2**20


def lru_world(make_world, size):
    """Under LRU every new object is let in, so that only a lack of room keeps one out."""
    return make_world(cache={"size": size, "policy": "lru"})


def warm_many(world, prefix, count, size):
    keys = [f"{prefix}/{number:02}" for number in range(count)]
    for key in keys:
        world.warm(key, payload(size))
    return keys


def assert_caches(world, key, size):
    body = world.put(key, payload(size)).body
    assert [world.get(key).served for _ in range(2)] == [("MISS", body), ("HIT", body)]


def test_deleting_many_uncached_keys_keeps_to_the_cap_and_locks_nothing_out(make_world):
    world = lru_world(make_world, 4 * MIB)
    for batch in range(40):
        keys = (f"{batch}-{number}-".ljust(100, "k") for number in range(1000))
        listed = "".join(f"<Object><Key>{key}</Key></Object>" for key in keys)
        body = f"<Delete>{listed}</Delete>".encode()
        assert world.request("POST", "/data?delete", body=body).status == 200
        assert world.disk_use() <= 4 * MIB
    assert_caches(world, "before-a-restart", 2 * MIB)
    world.restart()
    assert_caches(world, "after-a-restart", 2 * MIB)
    assert world.disk_use() <= 4 * MIB


def test_an_emptied_cache_caches_at_a_size_below_that_of_its_old_index(make_world):
    world = lru_world(make_world, 64 * MIB)
    jobs = JobClient(world)
    for number in range(800):
        world.put(f"{number}-".ljust(900, "k"), b"small", {"x-amz-meta-note": "n" * 1900})
    assert jobs.counts("prefetch") == {"done": 800}
    world.restart()
    assert (world.settings.cache.dir / "index.db").stat().st_size > 2 * MIB
    assert jobs.counts("evict") == {"done": 800}
    world.restart(cache={"size": 2 * MIB})
    wait_until(lambda: world.disk_use() <= 2 * MIB, "the index has shrunk")
    assert_caches(world, "new", MIB)
    assert world.disk_use() <= 2 * MIB


@pytest.mark.parametrize("count", [48, 70], ids=["some room", "full"])
def test_a_get_that_fails_evicts_nothing_and_keeps_no_room(make_world, count):
    world = lru_world(make_world, 16 * MIB)
    warm_many(world, "small", count, MIB // 4)
    shard = world.put("shard", payload(13 * MIB)).body
    assert world.get_range("shard", len(shard) - BLOCK, len(shard)).body == shard[-BLOCK:]
    jobs = JobClient(world)
    cached, charged = jobs.cached(), scrape(world).total("disk_bytes")
    assert "shard" in cached

    world.origin.fail(Status(503, "SlowDown"), method="GET", times=math.inf)
    response = world.get("shard")
    assert response.status >= 500 or not response.complete
    assert jobs.cached() == cached
    wait_until(lambda: scrape(world).total("disk_bytes") == charged, "the room is given back")


def test_a_prefetch_of_archived_objects_fails_them_and_evicts_nothing(make_world):
    world = lru_world(make_world, 16 * MIB)
    kept = warm_many(world, "kept", 12, MIB)
    archived = [f"wanted/archived-{number}" for number in range(3)]
    for key in archived:
        world.put(key, payload(8 * MIB))
        world.origin.fail(Status(403, "InvalidObjectState"), method="GET", key=key, times=math.inf)
    world.put("wanted/readable", payload(MIB))

    jobs = JobClient(world)
    job = jobs.run("prefetch", prefix="wanted/", blob_threshold=2 * MIB)
    failures = jobs.failures(job["id"])
    assert sorted(failures) == archived
    assert all("InvalidObjectState" in reason for reason in failures.values()), failures
    assert {world.get(key).cache for key in [*kept, "wanted/readable"]} == {"HIT"}
    assert scrape(world).total("disk_bytes") < 14 * MIB


@pytest.mark.parametrize("large", ["a-large", "z-large"], ids=["listed first", "listed last"])
def test_a_prefetch_keeps_its_cached_selection_and_names_what_does_not_fit(make_world, large):
    world = lru_world(make_world, 16 * MIB)
    kept = warm_many(world, "kept", 30, MIB // 4)
    world.put(large, payload(10 * MIB))
    jobs = JobClient(world)
    job = jobs.run("prefetch")
    assert {world.get(key).cache for key in kept} == {"HIT"}
    assert list(jobs.failures(job["id"])) == [large]
    assert not [warning for warning in job["warnings"] if "is full" in warning]


def use_small_disk(monkeypatch, world, size):
    """Make the cache the only user of a disk of `size` bytes. Returns the refused writes."""
    refused, real, write = [], os.statvfs(world.directory), os.pwrite

    def statvfs(_):
        free = max(size - world.disk_use(), 0) // 4096
        return os.statvfs_result((4096, 4096, size // 4096, free, free, *real[5:]))

    def pwrite(fd, data, offset):
        if world.disk_use() + len(data) > size:
            refused.append(len(data))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(fd, data, offset)

    for name, fake in {"statvfs": statvfs, "fstatvfs": statvfs, "pwrite": pwrite}.items():
        monkeypatch.setattr(os, name, fake)
    monkeypatch.setattr(files, "_fallocate", lambda *_: 0)  # as on ZFS
    return refused


def test_a_cache_larger_than_its_disk_keeps_to_the_disk_and_says_so_once(
    make_world, monkeypatch, caplog
):
    world = lru_world(make_world, 16 * MIB)
    world.stop()
    refused = use_small_disk(monkeypatch, world, 50 * 10**6)
    caplog.clear()
    world.start(cache={"size": 500 * 2**30, "block_size": MIB})
    for number in range(20):
        assert_caches(world, f"read/{number}", 4 * MIB)
    for number in range(4):
        world.put(f"wanted/{number}", payload(4 * MIB))
    assert JobClient(world).counts("prefetch", prefix="wanted/") == {"done": 4}
    assert {world.get(f"wanted/{number}").cache for number in range(4)} == {"HIT"}

    assert refused == []
    assert world.request("GET", "/_/health").json() == {"status": "ok"}
    said = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
    assert ["disk" in message for message in said] == [True], said


def test_an_evicted_file_is_closed_at_once_so_that_the_disk_has_its_room_back(
    make_world, monkeypatch
):
    monkeypatch.setattr(BlockReader, "sweep", lambda _: None)
    world = lru_world(make_world, 16 * MIB)
    assert_caches(world, "key", MIB)
    assert JobClient(world).counts("evict") == {"done": 1}
    folder = str(world.settings.cache.dir / "objects")
    wait_until(
        lambda: not any(folder in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()),
        "the evicted file is closed",
    )
