"""Past a limit on load the answer is 503 SlowDown, hits go on, and the room comes back."""

import resource

import pytest

from proxy.config.settings import LimitSettings
from proxy.server.http.limits import fit_to_descriptors
from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, VALIDATE

SLOW_DOWN = (503, "SlowDown")
LARGE = payload(2**23)


def begin_held(world, key):
    """A read whose download stands still."""
    world.put(key, LARGE)
    world.origin.hold_body(at=BLOCK, key=key)
    reader = world.begin_get(key)
    reader.read(1)
    return reader


def test_a_connection_too_many_is_told_to_slow_down(make_world):
    world = make_world(limits={"connections": 2})
    world.put("key", b"body")
    get = raw_request("/data/key")
    with RawConnection(world.url) as first, RawConnection(world.url) as second:
        assert first.exchange(get).status == second.exchange(get).status == 200
        assert world.get("key").error == SLOW_DOWN
        assert first.exchange(get).served == ("HIT", b"body")
    wait_until(lambda: world.get("key").status == 200, "there is room again")


@pytest.mark.parametrize(
    ("descriptors", "connections", "requests"), [(1024, 256, 128), (2**20, 16384, 2048)]
)
def test_the_limits_fit_the_descriptors(monkeypatch, descriptors, connections, requests):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (descriptors, descriptors))
    limits = fit_to_descriptors(LimitSettings())
    assert (limits.connections, limits.origin_requests) == (connections, requests)


@pytest.mark.parametrize(
    ("setting", "value"), [("fills", 2), ("origin_requests", 2), ("transfer_memory", 2**24)]
)
def test_a_download_too_many_is_refused_while_validated_hits_go_on(make_world, setting, value):
    world = make_world(limits={setting: value}, defaults=VALIDATE)
    world.warm("warm", b"body")
    world.put("third", LARGE)
    readers = [begin_held(world, key) for key in ("first", "second")]
    refusal = world.get("third")
    assert refusal.error == SLOW_DOWN
    assert f"limits.{setting}" in refusal.body.decode()
    assert world.get("warm").served == ("VALIDATED", b"body")
    world.origin.heal()
    assert [reader.finish().served for reader in readers] == [("MISS", LARGE)] * 2
    assert world.get("third").served == ("MISS", LARGE)


def test_missing_blocks_pass_through_when_there_are_too_many_fills(make_world):
    world = make_world(limits={"fills": 1})
    world.put("partial", LARGE)
    world.get_range("partial", 0, BLOCK)
    begin_held(world, "first")
    assert world.get("partial").served[1] == LARGE


def test_an_upload_is_refused_when_bodies_fill_their_memory(make_world):
    world = make_world(limits={"transfer_memory": 2**24})
    readers = [begin_held(world, key) for key in ("first", "second")]
    gate = world.origin.hold_request(method="PUT")
    upload = world.send("PUT", "/data/one", body=bytes(2**20))
    gate.wait_until_reached()
    assert world.request("PUT", "/data/two", body=bytes(2**21)).error == SLOW_DOWN
    world.origin.heal()
    assert [each.finish().status for each in (upload, *readers)] == [200] * 3
    assert world.request("PUT", "/data/two", body=bytes(2**21)).status == 200


def test_failed_requests_give_their_room_back(make_world):
    world = make_world(limits={"origin_requests": 1})
    for _ in range(3):
        assert world.get("absent").status == world.head("absent").status == 404
        assert world.request("GET", "/data/absent?tagging").status != 503


def test_slow_readers_that_hold_too_much_memory_are_cut_off(make_world, caplog, monkeypatch):
    monkeypatch.setattr("proxy.server.http.connection_limits._SWEEP_SECONDS", 0.05)
    world = make_world(limits={"client_memory": 2**20}, cache={"size": 2**20})
    world.put("key", LARGE * 2)
    readers = [world.begin_get("key", slow=True) for _ in range(8)]
    wait_until(lambda: "limits.client_memory" in caplog.text, "readers are cut off")
    responses = [reader.finish() for reader in readers]
    assert not all(response.complete for response in responses)
    assert all((LARGE * 2).startswith(response.body) for response in responses)
