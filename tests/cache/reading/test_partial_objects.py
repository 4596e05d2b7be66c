"""Ranged reads fetch only their blocks, and no response mixes two versions."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.payloads import payload
from tests.support.script import IgnoreRange, ShortBody
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, range_header

OLD = payload(8 * BLOCK + 100, seed="old")
NEW = payload(8 * BLOCK + 100, seed="new")


def ranges_fetched(world):
    return [call.headers["Range"] for call in world.origin.calls]


def blocks(first, stop):
    return range_header(first * BLOCK, stop * BLOCK)["Range"]


def test_a_cold_range_is_one_get_of_the_blocks_that_it_touches(world):
    world.put("key", OLD)
    start, stop = 2 * BLOCK + 5, 3 * BLOCK + 5
    assert world.get_range("key", start, stop).served == ("MISS", OLD[start:stop])
    both_blocks = world.get_range("key", 2 * BLOCK, 4 * BLOCK)
    assert both_blocks.served == ("HIT", OLD[2 * BLOCK : 4 * BLOCK])
    assert ranges_fetched(world) == [blocks(2, 4)]


def test_a_cold_suffix_range_fetches_only_the_end_and_is_then_a_hit(world):
    world.put("key", OLD)
    footer = {"Range": "bytes=-200"}
    assert world.get("key", headers=footer).served[1] == OLD[-200:]
    assert world.get("key", headers=footer).served == ("HIT", OLD[-200:])
    assert world.origin.bytes_sent <= 200 + 2 * BLOCK


def test_a_partly_cached_object_fetches_only_its_gaps_under_if_match(world):
    stored = world.put("key", OLD)
    world.get_range("key", 2 * BLOCK, 4 * BLOCK)
    world.origin.forget_calls()
    assert world.get("key").served == ("PARTIAL", OLD)
    assert world.origin.bytes_sent == len(OLD) - 2 * BLOCK
    assert [call.headers["If-Match"] for call in world.origin.calls] == [stored.etag] * 2
    assert world.get("key").served == ("HIT", OLD)


def test_thousands_of_overlapping_ranges_fetch_and_store_each_byte_once(world):
    body = world.put("key", payload(64 * BLOCK)).body
    chance = random.Random(0)
    starts = chance.choices(range(len(body)), k=2000)
    spans = [(start, start + chance.randint(1, 2 * BLOCK)) for start in starts]
    empty = world.disk_use()

    def is_right(span):
        return world.get_range("key", *span).served[1] == body[slice(*span)]

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_right, spans))
    assert world.origin.bytes_sent == len(body)
    assert world.disk_use() - empty < 1.25 * len(body)


def test_an_origin_that_ignores_ranges_still_yields_the_right_bytes(world):
    world.put("key", OLD)
    world.origin.fail(IgnoreRange(), times=10)
    for start in (2 * BLOCK + 1, 6 * BLOCK + 1, 1):
        response = world.get_range("key", start, start + 50)
        assert (response.status, response.served[1]) == (206, OLD[start : start + 50])
    assert world.get("key").served[1] == OLD


@pytest.mark.parametrize("new", [NEW, NEW[: 6 * BLOCK]], ids=["same size", "shorter"])
def test_a_change_found_before_the_first_byte_starts_the_read_again(world, new):
    world.put("key", OLD)
    world.get_range("key", 0, 10)
    stored = world.put("key", new)
    response = world.get_range("key", 4 * BLOCK, 5 * BLOCK)
    assert response.served[1] == new[4 * BLOCK : 5 * BLOCK]
    assert response.headers["ETag"] == stored.etag
    assert response.headers["Content-Range"].endswith(f"/{len(new)}")
    assert world.get("key").served[1] == new


@pytest.mark.parametrize("etag", ["strong", "weak", "absent"])
def test_a_read_across_cached_and_overwritten_blocks_is_one_version_or_aborted(world, etag):
    headers = {"strong": {}, "weak": {"ETag": 'W/"same"'}, "absent": {"ETag": None}}[etag]
    world.put("key", OLD, headers)
    assert world.get_range("key", 0, BLOCK).served[1] == OLD[:BLOCK]
    world.put("key", NEW, headers)
    response = world.get("key")
    assert response.status == 200
    assert response.body == NEW if response.complete else OLD.startswith(response.body)
    assert world.get("key").served[1] == NEW


@pytest.mark.parametrize("etag", [{}, {"ETag": None}], ids=["strong", "absent"])
def test_a_change_found_after_the_first_byte_aborts_the_connection(make_world, etag):
    world = make_world(origin={"retries": 2})
    world.put("key", OLD, etag)
    download = world.origin.hold_body(at=2 * BLOCK)
    world.origin.fail(ShortBody(after=2 * BLOCK))
    reader = world.begin_get("key")
    reader.read(BLOCK)
    world.put("key", NEW, etag)
    download.release()
    response = reader.finish()
    assert not response.complete
    assert OLD.startswith(response.body)
    assert world.get("key").served[1] == NEW


def test_a_gap_of_an_object_that_has_been_deleted_is_a_404(world):
    world.put("key", OLD)
    world.get_range("key", 0, 10)
    world.delete("key")
    assert world.get_range("key", 4 * BLOCK, 5 * BLOCK).error == (404, "NoSuchKey")


def test_a_key_that_is_rewritten_with_changing_sizes_is_read_one_version_at_a_time(world):
    bodies = [payload(size) for size in (0, 10, BLOCK, BLOCK + 1, 3 * BLOCK, 5 * BLOCK - 1)]
    by_etag = {world.put("key", body).etag: body for body in bodies}

    def rewrite_and_read(turn):
        world.put("key", bodies[turn % len(bodies)])
        return world.get("key", "latest" if turn % 3 else "")

    with ThreadPoolExecutor(4) as pool:
        responses = list(pool.map(rewrite_and_read, range(200)))
    for response in responses:
        assert response.status == 200, response.body
        body = by_etag[response.headers["ETag"]]
        assert int(response.headers["Content-Length"]) == len(body)
        assert response.body == body if response.complete else body.startswith(response.body)
    assert len({response.body for response in responses if response.complete}) > 1


def test_a_range_does_not_wait_for_its_neighbour_before_it_is_fetched(world):
    body, middle = payload(8 * BLOCK), 4 * BLOCK + 10
    world.put("key", body)
    gate = world.origin.hold_body(at=BLOCK)
    first = world.begin_get("key", headers=range_header(0, middle))
    assert first.read(10) == body[:10]
    second = world.begin_get("key", headers=range_header(middle, len(body)))
    wait_until(lambda: len(world.origin.calls) == 2, "the second range is asked for")
    gate.release()
    assert (first.finish().body, second.finish().body) == (body[:middle], body[middle:])
    assert world.origin.bytes_sent == len(body)
