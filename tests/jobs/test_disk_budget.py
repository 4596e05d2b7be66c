"""Jobs' files count against the cache's size, are bounded, and give their room back."""

import asyncio
import contextlib
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from proxy.jobs.disk_budget import DiskBudget, NoRoomError
from proxy.jobs.spool import Spool
from tests.support.waiting import wait_until

MIB = 2**20
SIZE = 8 * MIB


def unnamed_bytes(folder):
    """Of the files under `folder` that this process holds open, and that have no name."""
    total = 0
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(link).startswith(str(folder)) and not link.stat().st_nlink:
                total += link.stat().st_blocks * 512
    return total


def use(world):
    return world.disk_use() + unnamed_bytes(world.settings.cache.dir / "jobs")


def upload(world, size):
    line = b'"%b"\n' % (b"k" * 1021)
    return world.request("POST", "/_/api/key-lists", None, line * (size // len(line)))


def fill(world, prefix):
    """Read more than the cache holds. Returns the bytes that it then has in files of objects."""
    for number in range(40):
        world.warm(f"{prefix}{number}", bytes(MIB // 4))
    assert world.get(f"{prefix}39").cache == "HIT"
    return sum(path.stat().st_size for path in world.settings.cache.dir.glob("objects/*/*"))


@pytest.fixture
def jobs(make_jobs):
    return make_jobs(cache={"size": SIZE})


def test_key_lists_take_room_from_objects_and_give_it_back(jobs):
    world = jobs.world
    before = fill(world, "a")
    name = upload(world, 3 * MIB // 2).json()["id"]
    assert use(world) <= SIZE
    refused = upload(world, MIB)
    assert (refused.status, b"2,097,152 bytes" in refused.body) == (507, True)
    assert fill(world, "b") <= before - MIB
    assert use(world) <= SIZE
    assert jobs.run("evict", key_list=name)["skipped"] == 1536
    assert unnamed_bytes(world.settings.cache.dir / "jobs") == 0
    assert fill(world, "c") >= before - MIB // 2
    assert upload(world, 3 * MIB // 2).status == 201


def test_a_list_over_the_limit_is_refused_and_keeps_no_room(jobs):
    refused = upload(jobs.world, 2 * MIB + 1024)
    assert (refused.status, b"cache.size" in refused.body) == (413, True)
    assert upload(jobs.world, 2 * MIB).status == 201


def test_a_list_in_use_is_counted_once(jobs):
    world = jobs.world
    world.put("k" * 1021, bytes(MIB // 4))
    gate = world.origin.hold_body(1)
    job_id = jobs.start("prefetch", key_list=upload(world, MIB).json()["id"])
    gate.wait_until_reached()
    assert [upload(world, size).status for size in (MIB + 1024, MIB - 2**16)] == [507, 201]
    jobs.stop(job_id)
    assert upload(world, MIB).status == 201


def test_old_lists_and_unfinished_uploads_go_at_the_next_start(jobs):
    world = jobs.world
    folder = world.settings.cache.dir / "jobs/key-lists"
    old, new = (upload(world, 4096).json()["id"] for _ in range(2))
    os.utime(folder / old, (0, 0))
    (folder / "draft-0-abc").write_bytes(b'"a"\n')
    world.restart()
    wait_until(lambda: os.listdir(folder) == [new], "only the new list is left")


def test_the_oldest_failures_give_way_to_the_newest(jobs):
    world = jobs.world
    fill(world, "a")
    template = "k" * 1000 + "{1..%d}"
    old, new = (jobs.run("prefetch", template=template % 600)["id"] for _ in range(2))
    assert (len(jobs.failures(old)), len(jobs.failures(new))) == (0, 600)
    assert jobs.get(f"/{old}")["failed"] == 600
    job = jobs.run("prefetch", template=template % 1200)
    assert job["failed"] == 1200
    assert 600 < len(jobs.failures(job["id"])) < 1024
    assert "1,048,576 bytes" in job["warnings"][0]
    wait_until(lambda: use(world) <= SIZE, "objects have given way")
    assert fill(world, "b") > SIZE // 4


@pytest.fixture
def spooling(tmp_path):
    """A spool with a limit of 1 MiB, and the cells that it is charged to."""
    shared = SimpleNamespace(job_bytes=[0])
    volume = SimpleNamespace(
        directory=SimpleNamespace(jobs=tmp_path), settings=SimpleNamespace(size=MIB), shared=shared
    )
    store = SimpleNamespace(worker=0, volume=volume, shrink=lambda: asyncio.sleep(0))
    return Spool(tmp_path, str, DiskBudget(store)), shared.job_bytes


def test_a_listing_far_over_the_limit_waits_for_its_reader(spooling, tmp_path):
    spool, charged = spooling
    keys = [f"{number:0200}" for number in range(20_000)]

    async def listing():
        for start in range(0, len(keys), 100):
            yield keys[start : start + 100]

    async def read():
        taken, peak = [], 0
        async for batch in spool.ahead(listing()):
            taken += batch
            on_disk = await asyncio.to_thread(unnamed_bytes, tmp_path)
            assert on_disk <= charged[0] <= MIB // 2
            peak = max(peak, on_disk)
        return taken, peak

    taken, peak = asyncio.run(asyncio.wait_for(read(), 30))
    assert taken == keys
    assert peak > 0
    spool.close()
    assert (charged, unnamed_bytes(tmp_path)) == ([0], 0)


def test_a_spool_that_nobody_reads_yet_fails_at_the_limit(spooling, tmp_path):
    spool, charged = spooling

    async def write():
        for _ in range(5):
            await spool.add(["k" * 1000] * 256)

    with pytest.raises(NoRoomError, match="1,048,576 bytes"):
        asyncio.run(write())
    assert MIB // 2 < unnamed_bytes(tmp_path) <= charged[0] <= MIB
    spool.close()
    assert (charged, unnamed_bytes(tmp_path)) == ([0], 0)
