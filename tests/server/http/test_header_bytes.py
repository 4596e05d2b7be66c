"""A header keeps its bytes in both directions, whether or not they are UTF-8.

The test's client and the scripted origin both read and write headers as Latin-1.
"""

import pytest

from tests.support.script import Status

values = pytest.mark.parametrize(
    "value", ['attachment; filename="na\xefve"', "naïve".encode().decode("latin-1") + "\xff"]
)
NAMES = ("Content-Disposition", "x-amz-meta-name")


@values
def test_a_stored_header_keeps_its_bytes_cold_warm_and_relayed(make_world, lane, value):
    world = make_world(server=lane)
    headers = dict.fromkeys((*NAMES, "ETag"), value)
    world.put("key", b"body", headers)
    answers = [
        read("key", query) for query in ("partNumber=1", "", "") for read in (world.head, world.get)
    ]
    assert [each.cache for each in answers] == ["BYPASS", "BYPASS", "MISS", "MISS", "HIT", "HIT"]
    for answer in answers:
        assert {name: answer.headers[name] for name in headers} == headers


@values
def test_a_written_header_reaches_the_origin_with_its_bytes(make_world, lane, value):
    world = make_world(server=lane)
    headers = dict.fromkeys(NAMES, value)
    assert world.request("PUT", "/data/key", headers, b"body").status == 200
    for received in (world.origin.calls[0].headers, world.get("key").headers):
        assert {name: received[name] for name in headers} == headers


def test_a_refusals_header_keeps_its_bytes(make_world, lane):
    world = make_world(server=lane)
    for query in ("", "partNumber=1"):
        world.origin.fail(Status(404, "NoSuchKey", {"x-amz-version-id": "\xef"}))
        assert world.get("key", query).headers["x-amz-version-id"] == "\xef"
