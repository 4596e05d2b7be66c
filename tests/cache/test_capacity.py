"""The cache keeps to its size, as the file system counts it, and outlives the process."""

import pytest

from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

MIB = 2**20


@pytest.mark.parametrize(("size", "count"), [(1, 320), (5000, 200), (BLOCK + 1, 40)])
def test_real_disk_use_stays_under_the_cap(make_world, size, count):
    world = make_world(cache={"size": MIB})
    peak = 0
    for number in range(count):
        body = world.put(f"key-{number}", payload(size, seed=number)).body
        assert world.get(f"key-{number}").served[1] == body
        if number % (count // 40) == 0:
            peak = max(peak, world.disk_use())
    assert MIB // 4 < peak <= MIB


def test_the_least_recently_used_object_is_evicted_first(make_world):
    world = make_world(cache={"size": 8 * MIB})
    for key in ("favourite", "forgotten"):
        world.warm(key, payload(MIB))
    for number in range(12):
        world.warm(f"key-{number}", payload(MIB))
        assert world.get("favourite").cache == "HIT"
    assert world.get("key-11").cache == "HIT"
    assert world.get("forgotten").cache == "MISS"


def test_an_object_that_cannot_fit_is_served_uncached_and_evicts_nothing(make_world):
    world = make_world(cache={"size": 2 * MIB})
    world.warm("small", b"stays")
    body = world.put("huge", payload(3 * MIB)).body
    assert world.get("huge").served == world.get("huge").served == ("BYPASS", body)
    assert world.disk_use() <= 2 * MIB
    assert world.get("small").served == ("HIT", b"stays")


def test_ranges_of_an_object_larger_than_the_cache_keep_to_the_cap(make_world):
    world = make_world(cache={"size": 2 * MIB})
    body = world.put("huge", payload(6 * MIB)).body
    for start in range(0, len(body), 4 * BLOCK):
        stop = start + 4 * BLOCK
        assert world.get_range("huge", start, stop).served[1] == body[start:stop]
        assert world.disk_use() <= 2 * MIB


def test_concurrent_downloads_that_overfill_the_cache_all_complete_under_the_cap(make_world):
    world = make_world(cache={"size": 3 * MIB})
    bodies = {f"key-{number}": payload(MIB, seed=number) for number in range(8)}
    gates, readers = [], {}
    for key, body in bodies.items():
        world.put(key, body)
        gates.append(world.origin.hold_body(at=MIB - BLOCK, key=key))
        readers[key] = world.begin_get(key)
        readers[key].read(MIB - 2 * BLOCK)
    assert world.disk_use() <= 3 * MIB
    for gate in gates:
        gate.release()
    assert {key: reader.finish().served[1] for key, reader in readers.items()} == bodies


def test_a_reader_outlasts_the_eviction_of_its_object(make_world):
    world = make_world(cache={"size": 20 * MIB, "block_size": MIB})
    world.warm("first", body := payload(16 * MIB))
    slow = world.begin_get("first", slow=True)
    slow.read(1)
    world.put("second", other := body[::-1])
    assert world.get("second").served[1] == other
    assert slow.finish().served == ("HIT", body)


def test_replaced_versions_give_their_space_back(world):
    world.warm("key", payload(MIB))
    for number in range(10):
        world.put("key", payload(MIB, seed=number + 1))
        assert world.get("key", "latest").cache == "REFRESHED"
    assert world.disk_use() < 3 * MIB


def test_cached_objects_and_blocks_survive_a_restart(world):
    bodies = {"empty": b"", "small": b"small", "large": payload(3 * BLOCK + 1)}
    for key, body in bodies.items():
        world.warm(key, body, {"x-amz-meta-key": key})
    part = world.put("part", payload(4 * BLOCK)).body[BLOCK : 2 * BLOCK]
    world.get_range("part", BLOCK, 2 * BLOCK)
    headers = {key: world.get(key).lasting_headers for key in bodies}
    world.restart()
    world.origin.forget_calls()
    for key, body in bodies.items():
        response = world.get(key)
        assert (response.served, response.lasting_headers) == (("HIT", body), headers[key])
    assert world.get_range("part", BLOCK, 2 * BLOCK).served == ("HIT", part)
    assert world.origin.calls == []


def test_a_restart_with_a_smaller_cap_shrinks_the_cache(world):
    for number in range(8):
        world.warm(f"key-{number}", payload(MIB))
    world.restart(cache={"size": 3 * MIB})
    wait_until(lambda: world.disk_use() <= 3 * MIB, "the cache has shrunk")
    assert world.get("key-7").cache == "HIT"


def test_a_restart_with_another_block_size_serves_the_right_bytes(world):
    body = world.put("key", payload(8 * BLOCK + 1)).body
    world.get_range("key", BLOCK, 2 * BLOCK)
    world.restart(cache={"block_size": 4 * BLOCK})
    assert world.get("key").served[1] == body
    assert world.get("key").served == ("HIT", body)


def test_a_kill_keeps_finished_objects_and_leaves_no_short_one(make_world):
    world = make_world(process=True)
    world.warm("finished", body := payload(4 * BLOCK))
    world.put("unfinished", body)
    world.origin.hold_body(at=2 * BLOCK + 10)
    world.begin_get("unfinished").read(2 * BLOCK)
    world.proxy.kill()
    world.restart()
    assert world.get("finished").served == ("HIT", body)
    assert world.get("unfinished").served[1] == body
