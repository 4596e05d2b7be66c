"""At the edges of an object a read has one answer, cold and warm, whatever the origin's is."""

import pytest

from tests.support.payloads import payload
from tests.support.script import IgnoreRange, Says, Status
from tests.support.world import BLOCK

SIZE = 2 * BLOCK + 100
BODY = payload(SIZE)
# The object's size, the range, and the status that AWS gives.
EDGES = [
    *((0, wanted, 416) for wanted in ("0-0", "0-", "5-9", "-0")),
    (0, "-1", 200),
    *((5, wanted, 416) for wanted in ("5-", "5-9", "-0", f"{BLOCK}-", f"{2**63}-")),
    *((5, wanted, 206) for wanted in ("-9", "4-9", f"0-{2**63 - 1}")),
    *((SIZE, wanted, 416) for wanted in (f"{SIZE}-", f"{9 * SIZE}-{10 * SIZE}", "-0")),
    *((SIZE, wanted, 206) for wanted in ("-1", f"-{9 * SIZE}", f"{SIZE - 1}-{2**63}")),
]
READS = [
    *(("GET", size, wanted, {}, status) for size, wanted, status in EDGES),
    *(("HEAD", size, wanted, {}, status) for size, wanted, status in EDGES),
    # Conditions are judged before the range.
    ("GET", SIZE, f"{9 * SIZE}-", {"If-None-Match": "*"}, 304),
    ("GET", SIZE, f"{9 * SIZE}-", {"If-Match": '"other"'}, 412),
    ("GET", 0, "0-0", {"If-None-Match": "*"}, 304),
]
QUIRKS = {
    "none": None,
    "ignores it": IgnoreRange(),
    "416 with another code": Status(416, "RequestedRangeNotSatisfiable"),
    "416 with no document": Says(b"invalid range", 416),
    "400": Status(400, "InvalidArgument"),
    "501": Status(501, "NotImplemented"),
    "an empty 206": Says(b"", 206, {"Content-Range": "bytes 7-3/2"}),
    "a 206 of no range": Says(b"", 206),
}


def seen(response):
    return response.status, response.lasting_headers, response.body, response.complete


def assert_one_answer(world, key, read):
    method, size, wanted, conditions, status = read
    headers = {"Range": f"bytes={wanted}", **conditions}
    cold = world.request(method, world.path(key), headers)
    assert cold.status == status, read
    assert world.get(key).body == BODY[:size]
    assert seen(world.request(method, world.path(key), headers)) == seen(cold), read


def test_edge_ranges_have_one_answer_on_seaweedfs(make_world, seaweed_bucket, lane):
    world = make_world(seaweed_bucket, server=lane)
    for number, read in enumerate(READS):
        world.origin.put_object(Bucket=world.bucket, Key=str(number), Body=BODY[: read[1]])
        assert_one_answer(world, str(number), read)


@pytest.mark.parametrize("quirk", QUIRKS)
def test_edge_ranges_have_one_answer_whatever_the_origin_makes_of_them(make_world, lane, quirk):
    world = make_world(server=lane)
    for number, read in enumerate(READS):
        world.put(str(number), BODY[: read[1]])
        if QUIRKS[quirk] and read[0] == "GET":
            world.origin.fail(QUIRKS[quirk], method="GET", key=str(number))
        assert_one_answer(world, str(number), read)


def test_a_range_past_the_end_of_a_new_version_leaves_no_old_copy(make_world, lane):
    world = make_world(server=lane)
    world.warm("key", BODY)
    world.put("key", b"short")
    assert world.get_range("key", BLOCK, BLOCK + 1, "latest").error == (416, "InvalidRange")
    assert world.get("key").body == b"short"
