"""Thousands of connections at once, and then none. `pytest -s` shows the counts."""

import contextlib

import psutil

from proxy.server.tuning import raise_file_limit
from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

MIB = 2**20
CONNECTIONS = 5000
SLOW_READERS = {"cached": 200, "filling": 100, "uncached": 30}
LARGE = payload(MIB) * 8
# Half go by the lane. The header sends the others through aiohttp.
HITS = [raw_request("/data/small"), raw_request("/data/small", {"Content-Length": "0"})]


def begin_slow_readers(world):
    world.origin.hold_body(at=len(LARGE) - BLOCK, key="filling")
    readers = {
        key: [world.begin_get(key) for _ in range(count)] for key, count in SLOW_READERS.items()
    }
    for group in readers.values():
        for reader in group:
            assert reader.read(16) == LARGE[:16]
    return readers


def hit_on_each(connections):
    for number, connection in enumerate(connections):
        connection.send(HITS[number % 2])
    for connection in connections:
        assert connection.receive().served == ("HIT", b"body")


def test_5000_connections_leave_no_descriptors_or_memory_behind(make_world):
    raise_file_limit()
    world = make_world(process=True, cache={"size": 24 * MIB}, origin={"read_timeout": 600})
    process = psutil.Process(world.proxy.process.pid)
    world.warm("small", b"body")
    world.warm("cached", LARGE)
    world.put("filling", LARGE)
    world.put("uncached", LARGE * 3)

    def use():
        return process.num_fds(), process.memory_info().rss // MIB

    descriptors, memory = baseline = use()
    with contextlib.ExitStack() as stack:
        readers = begin_slow_readers(world)
        count = CONNECTIONS - sum(SLOW_READERS.values())
        connections = [stack.enter_context(RawConnection(world.url)) for _ in range(count)]
        for _ in range(2):
            hit_on_each(connections)
        peak = use()
        world.origin.heal()
        assert readers["cached"][0].finish().served == ("HIT", LARGE)
        assert readers["filling"][0].finish().served[1] == LARGE
        assert readers["uncached"][0].finish().served == ("BYPASS", LARGE * 3)
        for group in readers.values():
            for reader in group:
                reader.close()

    assert peak[0] >= descriptors + CONNECTIONS
    assert peak[1] <= memory + 6 * SLOW_READERS["uncached"] + CONNECTIONS * 32 // 1024
    try:
        # The pool keeps the connections of the two downloads that came to their end.
        wait_until(lambda: use()[0] <= descriptors + 2, "the descriptors are given back")
        wait_until(lambda: use()[1] <= memory + 32, "the memory is given back")
    finally:
        print(f"descriptors and MiB: {baseline} before, {peak} at the peak, {use()} after")
    assert "Traceback" not in world.proxy.log
