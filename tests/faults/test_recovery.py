"""A disk that is bad for a while: at the start, over a restart, or by the kernel's own limits."""

import itertools
import resource
import time

import pytest

from proxy.store.maintenance import upkeep
from proxy.store.model import schema
from tests.faults.checks import (
    LARGE,
    assert_no_leak,
    await_caching,
    await_health,
    health,
    open_index,
    stock,
)
from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.waiting import wait_until


def write(world, key, body):
    return world.request("PUT", world.path(key), body=body).status


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_new_cache_on_a_bad_disk_starts_degraded_and_recovers(disk, make_world, fault):
    disk.fail(fault)
    world = make_world()
    assert health(world) == "degraded"
    assert write(world, "key", b"body") == 200
    assert world.get("key").served == ("BYPASS", b"body")
    disk.heal()
    await_caching(world, "key", b"body")
    assert health(world) == "ok"


def test_a_start_survives_a_disk_that_fills_at_any_call(disk, world):
    world.stop()
    for nth in itertools.count(1):
        (world.settings.cache.dir / "index.db").unlink()
        disk.fail("full", nth)
        world.start()
        disk.heal()
        was_struck = bool(disk.struck)
        await_health(world, "ok")
        stock(world, seed=nth)
        world.stop()
        if not was_struck:
            break
    assert nth > 5


def test_a_write_during_a_run_on_a_full_disk_outlasts_that_run(disk, world):
    world.warm("key", b"old")
    world.stop()
    disk.fail("full")
    world.start()
    assert write(world, "key", b"new") == 200
    world.stop()
    disk.heal()
    world.start()
    assert world.get("key").served[1] == b"new"


def test_a_write_after_the_disk_went_read_only_outlasts_that_run(disk, world):
    world.warm("key", b"old")
    disk.fail("read-only")
    assert write(world, "key", b"new") == 200
    world.stop()
    disk.heal()
    world.start()
    assert world.get("key").served[1] == b"new"


def test_a_write_that_the_next_start_could_not_learn_of_is_refused(disk, world):
    world.warm("key", b"old")
    world.stop()
    disk.fail("read-only")
    world.start()
    assert write(world, "key", b"new") == 500
    assert world.get("key").served == ("BYPASS", b"old")
    disk.heal()
    await_caching(world, "key", b"old")
    assert write(world, "key", b"new") == 200


def test_writes_that_the_kernel_refuses_cost_no_request(make_world):
    """A limit on the size of files fails SQLite's own system calls too, and takes no privilege."""
    world = make_world(process=True)
    bodies, pid = stock(world), world.proxy.process.pid
    _, most = usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (4096, most))
    for key in bodies:
        bodies[key] = payload(LARGE, key)
        assert write(world, key, bodies[key]) == 200
        assert world.get(key).served[1] == bodies[key]
    assert health(world) == "degraded"
    resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
    for key, body in bodies.items():
        await_caching(world, key, body)
    assert_no_leak(world)


def test_a_server_with_no_descriptor_left_serves_over_the_connections_it_has(make_world):
    world = make_world(process=True)
    stock(world)
    world.put("key", body := payload(LARGE))
    pid = world.proxy.process.pid
    with RawConnection(world.url) as client:
        assert client.exchange(raw_request("/_/health")).status == 200
        _, most = usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, most))
        assert client.exchange(raw_request(world.path("key"))).served == ("BYPASS", body)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
    await_caching(world, "key", body)


def test_the_log_stops_growing_under_a_reader_that_never_ends(make_world):
    world = make_world(cache={"size": 2**22})
    log, numbers = world.settings.cache.dir / "index.db-wal", itertools.count()

    def stores_no_more():
        world.put(key := f"key-{next(numbers)}", b"body")
        return world.get(key).served == ("BYPASS", b"body")

    with open_index(world) as db:
        db.execute("BEGIN")
        db.execute("SELECT * FROM entries").fetchall()
        wait_until(stores_no_more, "the cache stops storing")
        assert log.stat().st_size < world.settings.cache.size // 2
    await_health(world, "ok")
    assert log.stat().st_size <= schema.log_budget(world.settings.cache.size)


def test_what_jobs_keep_counts_towards_the_size(make_world):
    world = make_world(cache={"size": 2**20})
    stock(world)
    world.stop()
    (jobs := world.settings.cache.dir / "jobs").mkdir()
    (jobs / "list").write_bytes(payload(700_000))
    assert world.disk_use() > 2**20
    world.start()
    assert_no_leak(world)


def test_a_clock_that_was_set_back_makes_no_validated_read_stale(make_world, monkeypatch):
    world = make_world()
    world.put("key", b"old")
    assert world.get("key", "latest").served == ("MISS", b"old")
    world.stop()
    world.put("key", b"new")
    monkeypatch.setattr(time, "time_ns", lambda true=time.time_ns: true() - 3600 * 10**9)
    world.start()
    assert world.get("key", "latest").served == ("REFRESHED", b"new")


def test_the_upkeep_outlives_a_bug_in_one_of_its_tasks(disk, world, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(upkeep.Upkeep, "_cut_log", lambda _: 1 / 0)
        wait_until(lambda: "ZeroDivisionError" in caplog.text, "the bug is logged")
    with disk.without_upkeep():
        world.catch_up()
        caplog.clear()
        disk.fail("full")
        world.put("key", b"body")
        assert world.get("key").served == ("BYPASS", b"body")
        disk.heal()
    await_caching(world, "key", b"body")
