"""A validated read sees every write that the origin finished before the read arrived."""

import threading

from proxy.store.disk.files import ObjectFiles
from tests.support.payloads import payload
from tests.support.script import Status
from tests.support.waiting import PATIENCE
from tests.support.world import BLOCK


def test_a_reader_does_not_share_a_head_sent_before_it_arrived(world):
    world.warm("key", b"old")
    check = world.origin.hold_answer(method="HEAD")
    early = world.begin_get("key", "latest")
    check.wait_until_reached()
    world.put("key", b"new")
    late = world.begin_get("key", "latest")
    world.catch_up()
    check.release()
    assert early.finish().served[1] in (b"old", b"new")
    assert late.finish().served[1] == b"new"


def test_readers_that_arrive_during_a_head_share_the_next_one(world):
    world.warm("key", b"body")
    check = world.origin.hold_answer(method="HEAD")
    readers = [world.begin_get("key", "latest")]
    check.wait_until_reached()
    readers += [world.begin_get("key", "latest") for _ in range(16)]
    world.catch_up()
    check.release()
    assert {reader.finish().served for reader in readers} == {("VALIDATED", b"body")}
    assert world.origin.methods == ["HEAD", "HEAD"]


def test_a_failed_head_does_not_fail_the_readers_that_wait_for_the_next(world):
    world.warm("key", b"body")
    check = world.origin.hold_answer(method="HEAD")
    world.origin.fail(Status(500), method="HEAD")
    early = world.begin_get("key", "latest")
    check.wait_until_reached()
    late = world.begin_get("key", "latest")
    world.catch_up()
    check.release()
    assert early.finish().error[0] >= 500
    assert late.finish().served == ("VALIDATED", b"body")


def test_a_reader_does_not_share_an_unanswered_get_sent_before_it_arrived(world):
    world.put("key", b"old")
    download = world.origin.hold_answer(method="GET")
    early = world.begin_get("key")
    download.wait_until_reached()
    world.put("key", b"new")
    late = world.begin_get("key", "latest")
    world.catch_up()
    download.release()
    assert early.finish().served[1] in (b"old", b"new")
    assert late.finish().served[1] == b"new"
    assert world.get("key").served[1] == b"new"


def test_a_reader_does_not_share_a_404_from_before_it_arrived(world):
    download = world.origin.hold_answer(method="GET")
    early = world.begin_get("key")
    download.wait_until_reached()
    world.put("key", b"new")
    late = world.begin_get("key", "latest")
    world.catch_up()
    download.release()
    assert early.finish().error == (404, "NoSuchKey")
    assert late.finish().served[1] == b"new"


def test_a_download_of_an_older_version_neither_serves_nor_displaces_the_newer(world):
    old = world.put("key", payload(4 * BLOCK, seed="old")).body
    download = world.origin.hold_body(at=2 * BLOCK)
    early = world.begin_get("key")
    early.read(BLOCK)
    new = world.put("key", payload(4 * BLOCK)).body
    assert world.get("key", "latest").served[1] == new
    download.release()
    assert old.startswith(early.finish().body)
    assert world.get("key").served == ("HIT", new)


def test_a_reader_shares_the_download_of_the_version_that_its_check_named(world):
    body = world.put("key", payload(4 * BLOCK)).body
    download = world.origin.hold_body(at=2 * BLOCK)
    early = world.begin_get("key")
    early.read(BLOCK)
    late = world.begin_get("key", "latest")
    late.read(BLOCK)
    download.release()
    assert early.finish().served[1] == late.finish().served[1] == body
    assert world.origin.methods == ["GET", "HEAD"]


def test_a_held_check_holds_up_neither_plain_reads_nor_other_keys(world):
    world.warm("key", b"body")
    world.warm("other", b"else")
    check = world.origin.hold_answer(method="HEAD")
    world.begin_get("key", "latest")
    check.wait_until_reached()
    assert world.get("key").served == ("HIT", b"body")
    assert world.get("other", "latest").served == ("VALIDATED", b"else")


def test_the_copy_is_read_from_disk_while_the_head_is_under_way(world, monkeypatch):
    world.warm("key", b"cached")
    world.restart()
    opened = threading.Event()
    open_file = ObjectFiles.open
    monkeypatch.setattr(ObjectFiles, "open", lambda *args: opened.set() or open_file(*args))
    head = world.origin.hold_answer(method="HEAD")
    reader = world.begin_get("key", "latest")
    assert opened.wait(PATIENCE)
    assert not reader.answer_has_begun()
    head.release()
    assert reader.finish().served == ("VALIDATED", b"cached")
