"""A long download from a slow origin goes on as parallel ranges, whether it is stored or not."""

import math
import time
from collections import Counter

import pytest

from proxy.cache.download.resumable import ResumableDownload
from tests.support.lateness import HEDGING
from tests.support.payloads import checksum_headers, payload
from tests.support.script import Gate, IgnoreRange, ShortBody, Status, WrongChecksum
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

BODY = payload(64 * BLOCK)
PART = 2 * BLOCK
WIDTH = 4


# By key, how far the proxy has come in a download when it last began to wait for more.
WAITING_AT = Counter()


@pytest.fixture(autouse=True)
def _watch_downloads(monkeypatch):
    receive = ResumableDownload._receive

    async def noting(self):
        key = self.remote.request.ref.key
        WAITING_AT[key] = max(WAITING_AT[key], self._arrived)
        return await receive(self)

    WAITING_AT.clear()
    monkeypatch.setattr(ResumableDownload, "_receive", noting)


class Pause(Gate):
    """A delay that the proxy must wait through, however late it begins to read."""

    def __init__(self, point, key):
        super().__init__(point)
        self._key = key

    def pass_through(self, connection):
        wait_until(lambda: WAITING_AT[self._key] >= self.point, "the proxy has caught up")
        time.sleep(0.02)


def slow_down(world, key="key"):
    """The next GET drips, and stops for good after its first part: the proxy must give it up."""
    for point in range(1000, 9000, 1000):
        world.origin.fail(Pause(point, key), method="GET", key=key)
    return world.origin.hold_body(at=PART + BLOCK, key=key)


def drip(world):
    """The next GET begins as slowly, but runs to its end."""
    slow_down(world).release()


@pytest.fixture(params=["MISS", "BYPASS"])
def outcome(request):
    return request.param


@pytest.fixture
def world(make_world, outcome, monkeypatch):
    monkeypatch.setattr("proxy.cache.range_budget._PART_BYTES", PART)
    origin = {"parallel_threshold": len(BODY), "parallel_ranges": WIDTH, "retries": 1}
    world = make_world(origin=origin, cache={"size": 2**28 if outcome == "MISS" else 2**21})
    world.put("key", BODY, checksum_headers("crc32c", BODY))
    return world


def test_a_slow_download_is_split_into_conditional_ranges_and_wastes_little(world, outcome):
    slow_down(world)
    assert world.get("key").served == (outcome, BODY)
    first, *parts = world.origin.calls
    assert (first.method, first.headers["Range"]) == ("GET", None)
    assert len(parts) == 31
    assert all(call.headers["If-Match"] and call.headers["Range"] for call in parts)
    assert world.origin.bytes_sent <= len(BODY) + BLOCK
    assert world.get("key").served == ("HIT" if outcome == "MISS" else outcome, BODY)


def test_parts_are_bounded_and_reach_the_reader_in_order(world):
    slow_down(world)
    gates = [world.origin.hold_request(method="GET", nth=n) for n in range(2, 2 + WIDTH)]
    reader = world.begin_get("key")
    assert reader.read(PART) == BODY[:PART]
    for gate in gates:
        gate.wait_until_reached()
    world.catch_up()
    assert len(world.origin.calls) == 1 + WIDTH
    for gate in reversed(gates):
        gate.release()
    assert reader.finish().served[1] == BODY


def test_a_worker_bounds_the_parts_of_all_its_downloads(world):
    keys = [f"key-{number}" for number in range(4)]
    for key in keys:
        world.put(key, BODY)
        drip_gate = slow_down(world, key)
        drip_gate.release()
        for nth in range(2, 2 + WIDTH):
            world.origin.hold_request(key=key, nth=nth)
    readers = [world.begin_get(key) for key in keys]
    for reader in readers:
        reader.read(PART)
    world.catch_up()
    parts = [call for call in world.origin.calls if call.headers["Range"]]
    assert WIDTH <= len(parts) <= 2 * WIDTH + len(keys)
    world.origin.heal()
    assert all(reader.finish().served[1] == BODY for reader in readers)


def test_a_fast_origin_is_asked_once(world, monkeypatch):
    monkeypatch.setattr("proxy.cache.download.parallel._FAST_BYTES_A_SECOND", 1000)
    drip(world)
    assert world.get("key").served[1] == BODY
    assert world.origin.methods == ["GET"]


@pytest.mark.parametrize(
    ("body", "headers"), [(BODY[:-1], {}), (BODY, {"ETag": None})], ids=["short", "no pin"]
)
def test_a_short_or_unversioned_object_stays_on_one_connection(world, body, headers):
    world.put("key", body, headers)
    drip(world)
    assert world.get("key").served[1] == body
    assert world.origin.methods == ["GET"]


@pytest.mark.parametrize("fault", [WrongChecksum(), Status(403, "AccessDenied")], ids=repr)
def test_a_bad_part_fails_the_read_and_is_not_served_later(world, fault):
    slow_down(world)
    world.origin.fail(fault, nth=9)
    assert not world.get("key").complete
    assert world.get("key").served[1] == BODY


def test_a_broken_part_is_resumed(world):
    slow_down(world)
    world.origin.fail(ShortBody(after=100), nth=9)
    assert world.get("key").served[1] == BODY


def test_a_change_between_parts_aborts_the_read(world):
    slow_down(world)
    gate = world.origin.hold_request(nth=9)
    reader = world.begin_get("key")
    reader.read(PART)
    gate.wait_until_reached()
    world.put("key", BODY[::-1])
    gate.release()
    response = reader.finish()
    assert not response.complete
    assert BODY.startswith(response.body)
    assert world.get("key").served[1] == BODY[::-1]


def test_an_origin_that_ignores_ranges_goes_back_to_one_connection(world):
    slow_down(world)
    world.origin.fail(IgnoreRange(), times=math.inf)
    assert world.get("key").served[1] == BODY
    assert len(world.origin.calls) <= 2 + WIDTH


def test_the_first_connection_goes_on_if_every_range_is_throttled(world, outcome):
    drip(world)
    world.origin.fail(Status(503, "SlowDown"), nth=2, times=math.inf)
    assert world.get("key").served == (outcome, BODY)
    assert 503 in {call.status for call in world.origin.calls}


def test_a_download_that_is_throttled_later_goes_on_over_one_connection(world, outcome):
    slow_down(world)
    receive = world.origin.receive

    def throttle_parts(call):
        start, last = map(int, (call.headers["Range"] or "bytes=0-0")[6:].split("-"))
        is_late_part = start > 8 * PART and last - start < PART
        return [*receive(call), *[Status(503, "SlowDown")] * is_late_part]

    world.origin.receive = throttle_parts
    assert world.get("key").served == (outcome, BODY)
    assert 503 in {call.status for call in world.origin.calls}


def test_a_download_that_ends_early_hangs_up_on_every_part(world):
    world.restart(cache={"unattended_fill": 0})
    slow_down(world)
    gate = world.origin.hold_request(nth=9)
    reader = world.begin_get("key")
    reader.read(PART)
    gate.wait_until_reached()
    reader.close()
    wait_until(gate.caller_has_left, "the part is given up")


@pytest.mark.parametrize("changes", [False, True], ids=["same", "changed"])
def test_a_front_part_that_stalls_is_hedged(lateness, world, changes):
    world.restart(origin=HEDGING | {"parallel_ranges": 2})
    slow_down(world)
    first_part = world.origin.hold_body(at=BLOCK)
    stalled = world.origin.hold_body(at=BLOCK, nth=2)
    others = [world.origin.hold_request(method="GET", nth=nth) for nth in (3, 4)]
    reader = world.begin_get("key")
    stalled.wait_until_reached()
    first_part.release()
    others[0].wait_until_reached()
    start, last = map(int, world.origin.calls[1].headers["Range"][6:].split("-"))
    wait_until(lambda: WAITING_AT["key"] >= start + BLOCK, "the stalled part's bytes have come")
    others[0].release()
    wait_until(lambda: world.origin.calls[2].finished, "the part behind it has come")
    world.catch_up()
    if changes:
        world.put("key", BODY[::-1])
    wait_until(lateness.strike, "the reader waits for the front part")
    others[1].wait_until_reached()
    assert world.origin.calls[3].headers["Range"] == f"bytes={start + BLOCK}-{last}"
    others[1].release()
    if changes:
        wait_until(lambda: world.origin.calls[3].finished, "the hedge is refused")
        stalled.release()
        response = reader.finish()
        assert not response.complete
        assert BODY.startswith(response.body)
    else:
        assert reader.finish().served[1] == BODY
        wait_until(stalled.caller_has_left, "the stalled connection is closed")
