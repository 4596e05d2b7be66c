"""The hit lane: it takes simple reads, and no client can tell it from aiohttp."""

from tests.support.payloads import checksum_headers, payload
from tests.support.raw import RawConnection, raw_request
from tests.support.world import BLOCK, VALIDATE

BODIES = {"empty": b"", "small": payload(4096), "large": payload(3 * BLOCK + 5)}
ETAG = '"0123456789abcdef0123456789abcdef"'

HEADERS = {"ETag": ETAG, "Last-Modified": "Sun, 06 Nov 1994 08:49:37 GMT"}

SIMPLE = [
    {},
    {"method": "HEAD"},
    {"query": "x-id=GetObject"},
    {"query": "response-content-type=text%2Fx&latest=no"},
    {"headers": {"x-amz-checksum-mode": "ENABLED", "Connection": "Keep-Alive"}},
    {"headers": {"RANGE": "bytes=-10", "x-amz-checksum-mode": "ENABLED"}},
    {"headers": {"Range": "bytes=5-1"}},
    {"headers": {"If-Match": ETAG}},
    {"headers": {"If-None-Match": ETAG}},
    {"query": "latest"},
    {"headers": {"Cache-Control": "no-cache"}},
    {"headers": {"If-Match": '"other"'}},
    {"headers": {"Range": "bytes=999999999-"}},
]
OTHERS = [
    {"query": "latest=perhaps"},
    {"headers": [("Range", "bytes=0-1"), ("Range", "bytes=2-3")]},
    {"headers": [("Range", "bytes=0-1"), ("range", "bytes=2-3")]},
    {"headers": {"X-HTTP-Method-Override": "DELETE"}},
    {"headers": {"Connection": "close"}},
    {"version": "1.0"},
    {"body": b"GET /data/small HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"},
]


def request_for(key, query="", **rest):
    return raw_request(f"/data/{key}{'?' if query else ''}{query}", **rest)


def stock(world):
    for key, body in BODIES.items():
        world.put(key, body, HEADERS | checksum_headers("crc32", body))
        world.get(key)
    return world


def test_the_lane_and_aiohttp_give_the_same_answers(make_world):
    answers = {}
    for hit_lane in (True, False):
        world = stock(make_world(server={"hit_lane": hit_lane}))
        for key in BODIES:
            for number, options in enumerate(SIMPLE + OTHERS):
                with RawConnection(world.url) as connection:
                    got = connection.exchange(request_for(key, **options))
                answer = got.status, got.cache, got.lasting_headers, got.body
                assert answers.setdefault((key, number), answer) == answer


def test_simple_reads_never_reach_aiohttp_and_all_else_does(routed, world):
    stock(world)
    for options in SIMPLE + OTHERS:
        routed.clear()
        with RawConnection(world.url) as connection:
            connection.exchange(request_for("large", **options))
        assert len(routed) == (options in OTHERS), options


def test_a_connection_returns_to_the_lane_after_a_request_with_a_body(routed, world):
    stock(world)
    change = raw_request("/_/api/buckets/data/props", method="PATCH", body=b"{}")
    with RawConnection(world.url) as connection:
        assert connection.exchange(change).status == 200
        world.catch_up()
        routed.clear()
        assert connection.exchange(request_for("small")).served == ("HIT", BODIES["small"])
    assert routed == []


def test_a_body_that_looks_like_a_request_is_not_answered(world):
    stock(world)
    smuggled = request_for("small")
    with RawConnection(world.url) as connection:
        head = request_for("empty", headers={"Content-Length": len(smuggled)})
        assert connection.exchange(head).served == ("HIT", b"")
        connection.send(smuggled)
        world.catch_up()
        assert connection.exchange(request_for("large")).served == ("HIT", BODIES["large"])


def test_a_hit_does_not_overtake_the_answer_that_aiohttp_still_owes(world):
    stock(world)
    world.put("cold", b"cold")
    held = world.origin.hold_request(key="cold")
    with RawConnection(world.url) as connection:
        connection.send(request_for("cold", body=b"for aiohttp"))
        world.catch_up()
        connection.send(request_for("small"))
        world.catch_up()
        held.release()
        assert connection.receive().body == b"cold"
        assert connection.receive().body == BODIES["small"]


def test_requests_sent_during_a_long_hit_are_answered_after_it_in_order(routed, world):
    stock(world)
    huge = payload(20 * 2**20)
    world.warm("huge", huge)
    routed.clear()
    with RawConnection(world.url) as connection:
        for key in ("huge", "small", "large"):
            connection.send(request_for(key))
            world.catch_up()
        bodies = [connection.receive().body for _ in range(3)]
    assert bodies == [huge, BODIES["small"], BODIES["large"]]
    assert "/data/huge" not in routed


def test_a_remembered_hit_ends_with_a_change_of_properties_or_a_write(world):
    stock(world)
    with RawConnection(world.url) as connection:

        def read():
            return connection.exchange(request_for("small")).served

        assert [read(), read()] == [("HIT", BODIES["small"])] * 2
        world.set_props(VALIDATE)
        assert read() == ("VALIDATED", BODIES["small"])
        world.reset_props()
        assert read() == ("HIT", BODIES["small"])
        assert world.request("PUT", "/data/small", body=b"new").status == 200
        assert read() == ("MISS", b"new")
