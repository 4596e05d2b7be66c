"""What the lane remembers of ranges and requests: always right, and bounded."""

import gc
import itertools
import tracemalloc

import pytest

from proxy.config.settings import Settings
from proxy.server.access.gate import Gate
from proxy.server.lane import response_cache
from proxy.server.lane.recogniser import Recogniser
from proxy.store.blocks import BlockReader
from proxy.store.model.entry import Entry
from tests.support.payloads import payload
from tests.support.raw import raw_request
from tests.support.world import BLOCK, VALIDATE

OLD, NEW = payload(8 * BLOCK, 1), payload(8 * BLOCK, 2)


@pytest.fixture
def from_file(monkeypatch):
    """The spans that the store is asked for. List this fixture before `world`."""
    spans, ready = [], BlockReader.ready

    def spy(self, entry, span):
        spans.append(tuple(span))
        return ready(self, entry, span)

    monkeypatch.setattr(BlockReader, "ready", spy)
    return spans


def read_often(world, start, stop):
    answers = [world.get_range("key", start, stop) for _ in range(5)]
    assert all(each.lasting_headers == answers[-1].lasting_headers for each in answers[1:])
    return {answer.served for answer in answers[1:]}


def test_a_range_that_is_read_again_comes_from_memory_until_the_object_changes(from_file, world):
    world.warm("key", OLD, {"x-amz-meta-share": "100%d of %s"})
    assert read_often(world, 10, 20) == {("HIT", OLD[10:20])}
    from_file.clear()
    answer = world.get_range("key", 10, 20)
    assert from_file == []
    assert answer.headers["Content-Range"] == f"bytes 10-19/{len(OLD)}"
    assert answer.headers["x-amz-meta-share"] == "100%d of %s"
    assert world.get_range("key", 10, 21).served == ("HIT", OLD[10:21])
    world.set_props(VALIDATE)
    assert read_often(world, 10, 20) == {("VALIDATED", OLD[10:20])}
    world.reset_props()
    assert read_often(world, 10, 20) == {("HIT", OLD[10:20])}
    assert world.request("PUT", "/data/key", body=NEW).status == 200
    assert world.get_range("key", 10, 20).served == ("MISS", NEW[10:20])


def test_the_footer_of_a_partly_cached_object_comes_from_memory_too(from_file, world):
    world.put("key", OLD)
    assert read_often(world, len(OLD) - 100, len(OLD)) == {("HIT", OLD[-100:])}
    from_file.clear()
    assert world.get_range("key", len(OLD) - 100, len(OLD)).served == ("HIT", OLD[-100:])
    assert from_file == []
    assert world.get("key").served == ("PARTIAL", OLD)


def test_the_oldest_ranges_make_way_for_new_ones(from_file, make_world, monkeypatch):
    monkeypatch.setattr(
        response_cache, "_HELD_BYTES", 2.5 * (4096 + response_cache._OVERHEAD_BYTES)
    )
    world = make_world()
    world.warm("key", OLD)
    for start in range(3):
        read_often(world, start, start + 4096)
    from_file.clear()
    for start in (2, 1, 0):
        assert world.get_range("key", start, start + 4096).served == ("HIT", OLD[start:][:4096])
    assert from_file == [(0, 4096)]


def test_requests_that_differ_in_one_header_of_the_same_length_get_their_own_answers(
    from_file, world
):
    world.origin.create_bucket("dat2")
    world.origin.put("dat2", "key", b"other")
    world.warm("key", b"first", {"ETag": '"1"'})
    world.request("GET", "/dat2/key")
    expected = {
        ("data", '"1"', "0-1"): (206, b"fi"),
        ("data", '"1"', "1-2"): (206, b"ir"),
        ("data", '"2"', "1-2"): (412, b"<?"),
        ("dat2", "*  ", "1-2"): (206, b"th"),
        ("data", "*  ", "1-2"): (206, b"ir"),
    }
    for _ in range(5):
        from_file.clear()
        for (bucket, etag, span), answer in expected.items():
            headers = {"Host": f"{bucket}.localhost", "If-Match": etag, "Range": f"bytes={span}"}
            got = world.request("GET", "/key", headers)
            assert (got.status, got.body[:2]) == answer
    assert from_file == []


def test_the_lane_keeps_no_entry_that_the_catalog_has_let_go(make_world, monkeypatch):
    monkeypatch.setattr("proxy.store.index.catalog._HOT_BYTES", 4000)  # two entries
    monkeypatch.setattr("proxy.store.index.catalog.ONE_IN", 1)
    world = make_world()
    for number in range(20):
        world.put(key := f"footer-{number}", OLD)
        for _ in range(4):
            assert world.get_range(key, len(OLD) - 9, len(OLD)).body == OLD[-9:]
    gc.collect()
    entries = [each for each in gc.get_objects() if type(each) is Entry]
    assert sum(entry.ref.key.startswith("footer-") for entry in entries) < 5


def test_requests_with_long_headers_leave_little_behind():
    recogniser = Recogniser(Gate(Settings(), on_loopback=True))
    etags = (f'"{number:04000}"' for number in itertools.count())

    def memory_after(count):
        for etag in itertools.islice(etags, count):
            request = raw_request("/data/key", {"If-None-Match": etag})
            recogniser.keep(recogniser.recognise(request)[0])
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        filled = memory_after(1100)
        assert memory_after(1000) - filled < 100 * 4000
    finally:
        tracemalloc.stop()
