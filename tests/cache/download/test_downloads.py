"""Downloads: streamed, shared, independent of their readers, and resumed."""

import math
import time

import pytest

from tests.support.payloads import payload
from tests.support.script import IgnoreRange, Reset, ShortBody, Stall, Status
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

BODY = payload(6 * BLOCK + 123)


def test_a_cold_get_streams_before_the_download_ends(world):
    world.put("key", BODY)
    download = world.origin.hold_body(at=2 * BLOCK)
    reader = world.begin_get("key")
    assert reader.read(BLOCK) == BODY[:BLOCK]
    download.release()
    assert reader.finish().served == ("MISS", BODY)
    assert world.get("key").served == ("HIT", BODY)


def test_a_cold_get_streams_without_waiting_for_a_whole_block(make_world):
    world = make_world(cache={"block_size": 2**20})
    body = world.put("key", payload(3 * 2**20)).body
    world.origin.hold_body(at=2**19)
    assert world.begin_get("key").read(2**18) == body[: 2**18]


def test_concurrent_readers_share_one_download(world):
    world.put("key", BODY)
    answer = world.origin.hold_answer()
    rest = world.origin.hold_body(at=3 * BLOCK)
    readers = [world.begin_get("key") for _ in range(8)]
    answer.wait_until_reached()
    world.catch_up()
    answer.release()
    rest.wait_until_reached()
    readers += [world.begin_get("key") for _ in range(8)]
    assert {reader.read(BLOCK) for reader in readers} == {BODY[:BLOCK]}
    rest.release()
    assert {reader.finish().served[1] for reader in readers} == {BODY}
    assert world.origin.methods == ["GET"]


def test_small_objects_that_are_fetched_together_are_each_fetched_once(world):
    bodies = {f"key-{number}": payload(100 + number) for number in range(12)}
    for key, body in bodies.items():
        world.put(key, body)
    answers = [world.origin.hold_answer(key=key) for key in bodies]
    readers = [(key, world.begin_get(key)) for key in [*bodies] * 2]
    for answer in answers:
        answer.wait_until_reached()
    world.catch_up()
    world.origin.heal()
    assert all(reader.finish().body == bodies[key] for key, reader in readers)
    assert all(world.get(key).served == ("HIT", body) for key, body in bodies.items())
    assert world.origin.methods == ["GET"] * len(bodies)


def test_a_slow_client_holds_up_no_one(make_world):
    world = make_world(cache={"block_size": 2**20})
    body = world.put("key", payload(24 * 2**20)).body  # more than the sockets' buffers take
    slow = world.begin_get("key", slow=True)
    slow.read(1)
    assert world.get("key").served[1] == body
    assert slow.finish().served == ("MISS", body)
    assert world.origin.bytes_sent == len(body)


def test_a_vanished_client_does_not_fail_those_who_share_its_download(world):
    world.put("key", BODY)
    download = world.origin.hold_body(at=2 * BLOCK)
    first = world.begin_get("key")
    first.read(BLOCK)
    second = world.begin_get("key")
    second.read(BLOCK)
    first.close()
    world.catch_up()
    download.release()
    assert second.finish().served[1] == BODY
    assert world.origin.methods == ["GET"]


@pytest.mark.parametrize("leaves", ["before the headers", "midway"])
def test_a_download_goes_on_after_its_client_has_left_so_a_retry_hits(world, leaves):
    world.put("key", BODY)
    midway = leaves == "midway"
    download = world.origin.hold_body(at=2 * BLOCK) if midway else world.origin.hold_answer()
    reader = world.begin_get("key")
    download.wait_until_reached()
    if midway:
        reader.read(BLOCK)
    reader.close()
    world.catch_up()
    download.release()
    wait_until(lambda: world.origin.calls[0].finished, "the download ends")
    assert world.get("key").served[1] == BODY
    assert world.get("key").served == ("HIT", BODY)
    assert world.origin.methods == ["GET"]


def test_an_unattended_download_is_given_up_and_leaves_no_short_entry(make_world):
    bound = 0.05
    world = make_world(cache={"unattended_fill": bound})
    world.put("key", BODY)
    download = world.origin.hold_body(at=2 * BLOCK)
    rest = world.origin.hold_body(at=2 * BLOCK + 1)
    reader = world.begin_get("key")
    reader.read(2 * BLOCK)
    reader.close()
    world.catch_up()
    time.sleep(bound)  # the passing of this time is the very thing under test
    download.release()
    wait_until(rest.caller_has_left, "the proxy gives the download up")
    assert world.get("key").served[1] == BODY


@pytest.mark.parametrize("fault", [ShortBody, Reset, Stall])
@pytest.mark.usefixtures("only_stalls_time_out")
def test_a_broken_download_is_resumed_unseen_by_the_client(make_world, fault):
    world = make_world(origin={"retries": 2, "read_timeout": 0.3 if fault is Stall else 30})
    stored = world.put("key", BODY)
    broken = world.origin.hold_body(at=3 * BLOCK + 10)
    world.origin.fail(fault(after=3 * BLOCK + 10))
    reader = world.begin_get("key")
    reader.read(3 * BLOCK)
    broken.release()
    assert reader.finish().served == ("MISS", BODY)
    _, resumed = world.origin.calls
    assert resumed.headers["If-Match"] == stored.etag
    assert resumed.bytes_sent <= len(BODY) - 3 * BLOCK
    assert world.get("key").served == ("HIT", BODY)


def test_an_object_too_large_to_cache_is_resumed_too(make_world):
    world = make_world(origin={"retries": 1}, cache={"size": 2**20})
    body = world.put("key", payload(2**21)).body
    world.origin.fail(ShortBody(after=2**20 + 1))
    assert world.get("key").served == ("BYPASS", body)


def test_a_resumed_download_survives_an_origin_that_ignores_the_range(make_world):
    world = make_world(origin={"retries": 2})
    world.put("key", BODY)
    world.origin.fail(ShortBody(after=2 * BLOCK + 10))
    world.origin.fail(IgnoreRange(), nth=2)
    assert world.get("key").served[1] == BODY
    assert world.get("key").served == ("HIT", BODY)


@pytest.mark.parametrize("fault", [Status(500), Status(503, "SlowDown"), Reset()], ids=repr)
def test_a_passing_failure_of_the_origin_is_retried(make_world, fault):
    world = make_world(origin={"retries": 1})
    world.put("key", b"body")
    world.origin.fail(fault)
    assert world.get("key").served == ("MISS", b"body")
    world.origin.fail(fault)
    assert world.get("key", "latest").served == ("VALIDATED", b"body")


def test_a_download_that_cannot_be_finished_aborts_every_reader(world):
    world.put("key", BODY)
    download = world.origin.hold_body(at=2 * BLOCK)
    world.origin.fail(ShortBody(after=2 * BLOCK))
    world.origin.fail(Status(500), nth=2, times=math.inf)
    readers = [world.begin_get("key") for _ in range(3)]
    for reader in readers:
        reader.read(BLOCK)
    download.release()
    for response in (reader.finish() for reader in readers):
        assert not response.complete
        assert BODY.startswith(response.body)
    world.origin.heal()
    assert world.get("key").served[1] == BODY
