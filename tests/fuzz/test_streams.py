"""A server with the lane and one without give one stream of requests the same answers."""

import itertools
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.server.lane.lane import Lane
from tests.fuzz.splitting import cut_at
from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.scale import SCALE
from tests.support.world import BLOCK

BODIES = {"small": payload(100), "large": payload(3 * BLOCK), "decoy": b"never asked for"}
DECOY = raw_request("/data/decoy")
HEALTH = raw_request("/_/health")
UPGRADE = raw_request("/data/small", {"Connection": "upgrade", "Upgrade": "h2c"})
CLOSE = raw_request("/data/small", {"Connection": "close"})
CHUNKED = {"Transfer-Encoding": "chunked"}

# Each is in parts, between which a split is likeliest to mislead.
FOR_THE_LANE = [
    [raw_request("/data/small")],
    [raw_request("/data/large")],
    [raw_request("/data/large", method="HEAD")],
    [raw_request("/data/large", {"Range": "bytes=5-70000"})],
    [raw_request("/data/large", {"Range": "bytes=999999-"})],
    [raw_request("/data/small", {"If-None-Match": "*"})],
    [raw_request("/data/small?latest")],
    [raw_request("/data/absent")],
]
FOR_AIOHTTP = [
    [raw_request("/data/small", {"Content-Length": len(DECOY)}), DECOY],
    [raw_request("/data/small", {"Content-Length": len(DECOY) + 1}), DECOY, b"x"],
    [raw_request("/data/written", {"Content-Length": len(DECOY)}, "PUT"), DECOY],
    [raw_request("/data/large", CHUNKED), b"%x\r\n" % len(DECOY), DECOY, b"\r\n0\r\n", b"\r\n"],
    [raw_request("/data/small", {"Connection": "keep-alive"}, version="1.0")],
    [raw_request("/data/small?latest=perhaps")],
    [b"\r", b"\n", raw_request("/data/small")],
    [b"GET /data/small HTTP/1.1\r\nHost: 127.0.0.1\r\nX-Note: ", DECOY.replace(b"Host", b"From")],
]


@st.composite
def streams(draw):
    """The requests' methods, and the writes that carry them."""
    kinds = st.sampled_from(FOR_THE_LANE) | st.sampled_from(FOR_AIOHTTP)
    requests = [
        *draw(st.lists(kinds, min_size=2, max_size=6)),
        [draw(st.sampled_from([CLOSE, UPGRADE]))],
    ]
    parts = list(itertools.chain(*requests))
    data = b"".join(parts)
    seams = [end for end in itertools.accumulate(map(len, parts)) if draw(st.integers(0, 3)) < 3]
    anywhere = draw(st.lists(st.integers(0, len(data)), max_size=3))
    methods = [b"".join(request).split()[0].decode() for request in requests]
    return methods, cut_at(data, seams + anywhere)


def answers(world, methods, writes):
    with RawConnection(world.url) as connection, RawConnection(world.url) as other:
        for data in writes:
            connection.send(data)
            other.exchange(HEALTH)  # a turn of the server's loop, so that writes are read apart
        responses = [connection.receive(method) for method in methods]
        assert None not in responses
        assert connection.receive() is None
    return [(each.status, each.cache, each.lasting_headers, each.body) for each in responses]


@pytest.mark.timeout(120 * SCALE)
def test_the_lane_and_aiohttp_agree_however_a_stream_is_split(make_world, monkeypatch):
    taken, serve = Counter(), Lane.serve

    def counting_serve(*arguments):
        answer = serve(*arguments)
        taken[answer is not False] += 1
        return answer

    monkeypatch.setattr(Lane, "serve", counting_serve)
    with_lane, without = (make_world(server={"hit_lane": choice}) for choice in (True, False))
    for world, (key, body) in itertools.product((with_lane, without), BODIES.items()):
        world.warm(key, body)
    taken.clear()

    @settings(max_examples=150 * SCALE)
    @given(streams())
    def run(stream):
        methods, writes = stream
        assert answers(with_lane, methods, writes) == answers(without, methods, [b"".join(writes)])
        taken["requests"] += len(methods)

    run()
    print(f"{taken['requests']} requests, of which the lane took {taken[True]}")
    assert taken[True] and taken[False]


def test_a_request_behind_an_upgrade_is_not_left_waiting(world):
    world.warm("small", b"small")
    with RawConnection(world.url) as connection:
        response = connection.exchange(UPGRADE + DECOY)
        assert (response.body, response.headers["Connection"]) == (b"small", "close")
        assert connection.receive() is None
