"""A request that is too large is refused in S3's terms, and leaves nothing in the log."""

import json
import logging

import pytest

from proxy.cache.cache import Cache
from proxy.server.http.wire import Wire
from tests.support.raw import RawConnection, raw_request

TOO_LARGE = (400, "RequestHeaderSectionTooLarge")
SECRET = "hunter2"


def headers(count, length):
    return {f"x-filler-{number}": SECRET.ljust(length, "x") for number in range(count)}


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (raw_request("/data/key", headers(1, 2**14 + 1)), TOO_LARGE),
        (raw_request(f"/data/key?{SECRET}=" + "x" * 2**14), TOO_LARGE),
        (raw_request("/data/key", headers(129, 10)), TOO_LARGE),
        (raw_request("/data/key", headers(9, 8000)), TOO_LARGE),
        (raw_request("/data/key", headers(100, 16000))[:-2], TOO_LARGE),
        (raw_request("/data/key", {"Authorization": f"{SECRET}\0"}), (400, "BadRequest")),
    ],
    ids=["one", "target", "many", "together", "endless", "malformed"],
)
def test_a_bad_head_is_refused_in_xml_and_not_logged(world, caplog, data, error):
    caplog.set_level(logging.DEBUG)
    with RawConnection(world.url) as connection:
        response = connection.exchange(data)
    assert response.error == error
    assert SECRET not in response.body.decode() + caplog.text
    assert "Traceback" not in caplog.text
    assert not world.origin.calls


def test_a_head_just_within_the_limits_is_served(world):
    world.warm("key", b"body")
    assert world.get("key", headers=headers(4, 16000)).served == ("HIT", b"body")


def test_a_key_can_have_1024_bytes_and_no_more(world):
    world.warm("é" * 512, b"body")
    assert world.get("é" * 512 + "x").error == (400, "KeyTooLongError")


def test_a_template_of_too_many_keys_is_refused(world):
    order = {"kind": "prefetch", "bucket": "data", "template": "{0..10000}-{0..9999}"}
    response = world.request("POST", "/_/api/jobs", body=json.dumps(order))
    assert response.status == 400
    assert "100,000,000" in response.json()["message"]


def broken(*_, **__):
    raise RuntimeError("a bug")


@pytest.mark.parametrize(
    ("hit_lane", "owner", "name"),
    [
        (True, Cache, "plain_hit"),
        (True, Cache, "get"),
        (False, Cache, "get"),
        (False, Wire, "send_bytes"),
    ],
)
def test_a_bug_before_the_first_byte_is_a_logged_500(
    make_world, monkeypatch, caplog, hit_lane, owner, name
):
    world = make_world(server={"hit_lane": hit_lane})
    monkeypatch.setattr(owner, name, broken)
    assert world.get("key").error == (500, "InternalError")
    assert "RuntimeError: a bug" in caplog.text


def test_a_bug_after_the_first_byte_cuts_the_response_off(world, monkeypatch, caplog):
    world.warm("key", body := bytes(2**24))
    assert world.get("key").served == ("HIT", body)
    monkeypatch.setattr(Wire, "_continue", broken)
    response = world.begin_get("key", slow=True).finish()
    assert not response.complete
    assert body.startswith(response.body)
    assert "RuntimeError: a bug" in caplog.text
