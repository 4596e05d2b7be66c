"""Each way in which an old object could outlive a write, forced in the order that would do harm."""

import contextlib
import sqlite3

import pytest

from tests.support.payloads import payload
from tests.support.script import Reset, Says, Status
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, VALIDATE

OLD = payload(8 * BLOCK)


def write(world, body=b"new"):
    return world.request("PUT", world.path("key"), body=body)


def begin_held_write(world):
    """A write that has reached the origin, which has not carried it out yet."""
    gate = world.origin.hold_request(method="PUT")
    writer = world.send("PUT", world.path("key"), body=b"new")
    gate.wait_until_reached()
    return gate, writer


@contextlib.contextmanager
def doubts_cannot_be_recorded(world):
    index = world.settings.cache.dir / "index.db"
    with contextlib.closing(sqlite3.connect(index, isolation_level=None)) as db:
        db.execute("ALTER TABLE doubts RENAME TO away")
        yield
        db.execute("ALTER TABLE away RENAME TO doubts")


def test_a_write_is_acknowledged_only_after_the_origin_has(world):
    gate, writer = begin_held_write(world)
    world.catch_up()
    assert not writer.answer_has_begun()
    gate.release()
    assert writer.finish().status == 200
    assert [world.get("key").served for _ in range(2)] == [("MISS", b"new"), ("HIT", b"new")]


@pytest.mark.parametrize("defaults", [{}, VALIDATE | {"versioning.max_age": 3600.0}])
def test_what_is_cached_during_a_write_does_not_outlast_it(make_world, defaults):
    world = make_world(defaults=defaults)
    world.warm("key", OLD)
    gate, writer = begin_held_write(world)
    assert world.get("key").body == OLD
    gate.release()
    writer.finish()
    assert world.get("key").body == b"new"


@pytest.mark.parametrize("old", [b"old", OLD], ids=["small", "large"])
def test_a_download_that_is_stored_after_the_write_serves_no_later_reader(world, old):
    world.put("key", old)
    download = world.origin.hold_answer(method="GET")
    early = world.begin_get("key")
    download.wait_until_reached()
    write(world)
    late = world.begin_get("key")
    world.catch_up()
    download.release()
    assert (early.finish().body, late.finish().body) == (old, b"new")
    assert world.get("key").body == b"new"


def test_a_download_that_is_stored_in_a_later_batch_does_not_undo_a_delete(world):
    downloads, readers = {}, {}
    for key in ("key", "other"):  # with two downloads at once, storing a small object is put off
        world.put(key, b"old")
        downloads[key] = world.origin.hold_answer(method="GET", key=key)
        readers[key] = world.begin_get(key)
        downloads[key].wait_until_reached()
    world.request("DELETE", world.path("key"))
    downloads["key"].release()
    assert readers["key"].finish().body == b"old"
    assert [world.head("key").status, world.get("key").status, world.get("key").status] == [404] * 3


def test_a_fill_in_flight_serves_no_reader_who_comes_after_the_write(world):
    world.put("key", OLD)
    download = world.origin.hold_body(at=4 * BLOCK)
    early = world.begin_get("key")
    early.read(BLOCK)
    write(world)
    assert world.get("key").body == b"new"
    download.release()
    assert early.finish().body == OLD
    assert world.get("key").served == ("HIT", b"new")


def test_a_check_that_the_write_overtook_does_not_bring_the_old_copy_back(make_world):
    world = make_world(defaults=VALIDATE | {"versioning.max_age": 3600.0})
    world.warm("key", OLD)
    check = world.origin.hold_answer(method="HEAD")
    early = world.begin_get("key", "latest")
    check.wait_until_reached()
    write(world)
    check.release()
    early.finish()
    assert world.get("key").body == b"new"


@pytest.mark.parametrize(
    "fault",
    [Status(500), Reset(), Says(b"<Error><Code>InternalError</Code></Error>")],
    ids=["500", "reset", "error in a 200"],
)
def test_a_write_of_unknown_outcome_may_still_take_effect_and_is_then_seen(world, fault):
    world.origin.fail(fault, method="PUT")
    write(world)
    world.warm("key", OLD)
    world.put("key", b"new")
    assert world.get("key").body == b"new"


@pytest.mark.usefixtures("only_stalls_time_out")
def test_a_write_that_timed_out_is_seen_once_it_takes_effect(make_world):
    world = make_world(origin={"read_timeout": 0.3})
    world.put("key", b"old")
    gate, writer = begin_held_write(world)
    world.origin.stalls.append(gate)
    assert writer.finish().status == 504
    assert world.get("key").body == b"old"
    gate.release()
    wait_until(lambda: world.origin.calls[0].finished, "the write takes effect")
    assert world.get("key").body == b"new"


def test_a_write_that_was_sent_twice_stays_in_doubt(make_world):
    world = make_world(origin={"retries": 1})
    world.origin.fail(Reset(), method="PUT")
    assert write(world).status == 200
    assert [world.get("key").cache for _ in range(2)] == ["MISS", "VALIDATED"]


def test_a_refused_write_leaves_no_doubt(world):
    world.origin.fail(Status(403, "AccessDenied"), method="PUT")
    assert write(world).error == (403, "AccessDenied")
    assert [world.get("key").cache for _ in range(2)] == ["MISS", "HIT"]


def test_a_write_whose_client_has_vanished_is_seen_once_it_takes_effect(world):
    world.put("key", b"old")
    gate, writer = begin_held_write(world)
    writer.close()
    assert world.get("key").body == b"old"
    gate.release()
    wait_until(lambda: world.origin.calls[0].finished, "the write takes effect")
    assert world.get("key").body == b"new"


def test_one_write_ending_does_not_end_the_doubt_of_another(world):
    gate, slow = begin_held_write(world)
    write(world, b"quick")
    assert world.get("key").body == b"quick"
    gate.release()
    wait_until(lambda: world.origin.calls[0].finished, "the slow write takes effect")
    assert world.get("key").body == b"new"
    assert slow.finish().status == 200


def test_a_deleted_bucket_serves_nothing(world):
    world.warm("key", b"old")
    assert world.request("DELETE", "/data").status == 204
    assert world.get("key").error == (404, "NoSuchBucket")


def test_a_kill_between_the_origins_answer_and_ours_brings_no_old_object_back(make_world):
    world = make_world(process=True)
    world.warm("key", OLD)
    answer = world.origin.hold_answer(method="PUT")
    gate, _ = begin_held_write(world)
    assert world.get("key").served == ("MISS", OLD)
    gate.release()
    answer.wait_until_reached()
    world.proxy.kill()
    world.restart()
    assert world.get("key").served == ("REFRESHED", b"new")


def test_a_write_on_one_worker_is_seen_by_all(make_world):
    world = make_world(process=True, server={"workers": 2})
    for number in range(4):
        body = b"version %d" % number
        write(world, body)
        # Each read has a new connection, which the kernel gives to either worker.
        assert {world.get("key").body for _ in range(16)} == {body}


def test_a_write_that_the_disk_cannot_record_succeeds_and_is_seen(world):
    world.warm("key", OLD)
    with doubts_cannot_be_recorded(world):
        assert write(world).status == 200
        assert world.get("key").body == b"new"


def test_an_unrecorded_write_is_seen_after_a_kill(make_world):
    world = make_world(process=True)
    world.warm("key", OLD)
    with doubts_cannot_be_recorded(world):
        assert write(world).status == 200
        world.proxy.kill()
    world.restart()
    assert world.get("key").body == b"new"


def test_an_unrecorded_doubt_outlasts_the_disks_recovery(world):
    world.origin.fail(Status(500), method="PUT")
    with doubts_cannot_be_recorded(world):
        write(world)
    world.put("key", b"old")
    wait_until(lambda: world.get("key").cache != "BYPASS", "the disk is used again")
    world.put("key", b"new")
    assert world.get("key").body == b"new"
