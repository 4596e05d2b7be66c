"""What a batch may ask for, who may ask, and how its members are named."""

import json
import socket
from urllib.parse import urlsplit

import pytest

from proxy.server.batch.request import MAX_ENTRIES, MAX_REQUEST_BYTES
from tests.server.batch.conftest import ask, bodies, members, refusal
from tests.support.waiting import PATIENCE
from tests.support.world import BLOCK


def test_members_are_named_for_their_entries(world):
    world.put("a", b"one")
    world.origin.create_bucket("other")
    world.origin.put("other", "b", b"two")
    entries = ["a", {"objname": "b", "bucket": "other", "provider": "s3"}, "absent"]
    named = [("data/a", b"one"), ("other/b", b"two"), ("__404__/data/absent", b"")]
    assert members(ask(world, entries, coer=True, coloc=1, query="&coloc=1")) == named
    bare = [("a", b"one"), ("b", b"two"), ("__404__/absent", b"")]
    assert members(ask(world, entries, coer=True, onob=True)) == bare


@pytest.mark.parametrize("key", ["n" * 95, "n" * 96, "é" * 500, "folder/", "a\nb c"])
def test_any_key_keeps_its_bytes(world, key):
    world.put(key, b"x")
    assert members(ask(world, [key, key])) == [(f"data/{key}", b"x")] * 2


@pytest.mark.parametrize(
    ("entries", "fields", "status", "words"),
    [
        ([], {}, 400, "at least one"),
        ([""], {}, 400, "needs an objname"),
        ([7], {}, 400, "$.in[0]"),
        (["é" * 513], {}, 400, "1024 bytes"),
        (["\ud800"], {}, 400, "not valid"),
        ([{"objname": "a", "start": 1}], {}, 400, "needs a length"),
        ([{"objname": "a", "start": -1, "length": 1}], {}, 400, "negative"),
        ([{"objname": "a", "length": -2}], {}, 400, "length -2"),
        ([{"objname": "a", "opaque": "*"}], {}, 400, "base64"),
        ([{"objname": "a", "bucket": "x/y"}], {}, 400, "bucket is not valid"),
        ([{"objname": "a", "provider": "ftp"}], {}, 501, "'ftp'"),
        ([{"objname": "a", "uname": "x"}], {}, 501, "uname"),
        (["a"], {"mime": ".tar.lz4"}, 501, ".tar.lz4"),
        (["a"], {"colour": "red"}, 400, "colour"),
        (["a"] * (MAX_ENTRIES + 1), {}, 413, f"{MAX_ENTRIES} entries"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_before_any_fetch(world, entries, fields, status, words):
    found, message = refusal(ask(world, entries, **fields))
    assert (found, words in message) == (status, True), message
    assert world.origin.calls == []


def test_without_a_bucket_in_the_path_each_entry_needs_one(world):
    answer = world.request("GET", "/v1/ml/moss", body=json.dumps({"in": [{"objname": "a"}]}))
    assert refusal(answer) == (400, "Neither the path nor the entry 'a' names a bucket.")


def test_the_most_entries_are_served(world):
    world.warm("a", b"x")
    assert bodies(world, ["a"] * MAX_ENTRIES) == [b"x"] * MAX_ENTRIES


def test_a_request_that_is_too_long_is_refused_before_its_body_is_sent(world):
    headers = {"Content-Length": str(MAX_REQUEST_BYTES + 1)}
    status, message = refusal(world.request("GET", "/v1/ml/moss/data?provider=aws", headers))
    assert (status, str(MAX_REQUEST_BYTES) in message) == (413, True)


def test_a_token_must_allow_every_bucket_of_the_batch(make_world):
    key = {"access_key": "job", "secret_key": "secret", "buckets": ["data"], "read_only": True}
    world, token = make_world(keys={"job": key}), {"Authorization": "Bearer job:secret"}
    world.put("a", b"one")
    assert ask(world, ["a"]).status == 401
    for last in ({"objname": "b", "bucket": "other"}, "../other/b"):
        assert ask(world, ["a", last], headers=token, coer=True).status == 403
    assert world.origin.calls == []
    assert bodies(world, ["a"], headers=token) == [b"one"]


def test_http_1_0_gets_the_archive_without_chunks(world):
    world.warm("a", b"x" * 8 * BLOCK)
    body = json.dumps({"in": [{"objname": "a"}], "strm": True}).encode()
    head = b"GET /v1/ml/moss/data?provider=aws HTTP/1.0\r\nContent-Length: %d\r\n\r\n" % len(body)
    with socket.create_connection(("127.0.0.1", urlsplit(world.url).port), PATIENCE) as client:
        client.sendall(head + body)
        with client.makefile("rb") as stream:
            assert stream.read().partition(b"\r\n\r\n")[2] == ask(world, ["a"]).body
