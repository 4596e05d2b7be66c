"""SIGTERM stops accepting, lets responses finish within the grace period, and exits 0."""

import json

import pytest

from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.waiting import PATIENCE, wait_until
from tests.support.world import BLOCK

BODY = payload(2**20) * 16


def refuses_connections(world):
    try:
        with RawConnection(world.url):
            return False
    except ConnectionError:
        return True


def begin_reads(world):
    """A hit in the lane, a hit through aiohttp, and a read that follows a fill."""
    world.warm("warm", BODY)
    world.put("cold", BODY)
    world.origin.hold_body(at=BLOCK, key="cold")
    readers = [
        world.begin_get("warm", slow=True),
        world.begin_get("warm", headers={"Content-Length": "0"}, slow=True),
        world.begin_get("cold"),
    ]
    for reader in readers:
        reader.read(1)
    return readers


def begin_upload(connection):
    head = {"Expect": "100-continue", "Content-Length": len(BODY)}
    assert connection.exchange(raw_request("/data/new", head, method="PUT")).status == 100
    connection.send(BODY[:-1])


def begin_job(world):
    world.put("job", BODY)
    gate = world.origin.hold_body(at=BLOCK, key="job")
    order = {"kind": "prefetch", "bucket": "data", "prefix": "job"}
    assert world.request("POST", "/_/api/jobs", body=json.dumps(order)).status == 201
    gate.wait_until_reached()


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_responses_in_flight_finish(make_world, workers):
    world = make_world(process=True, server={"workers": workers})
    readers = begin_reads(world)
    with RawConnection(world.url) as idle, RawConnection(world.url) as upload:
        assert idle.exchange(raw_request("/_/health")).status == 200
        begin_upload(upload)
        world.proxy.process.terminate()
        assert idle.receive() is None
        wait_until(lambda: refuses_connections(world), "the port is closed")
        world.origin.heal()
        upload.send(BODY[-1:])
        assert upload.receive().status == 200
        assert [reader.finish().served[1] == BODY for reader in readers] == [True] * 3
        assert world.proxy.process.wait(PATIENCE) == 0
    assert "Traceback" not in world.proxy.log


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_exits_0_when_the_grace_period_runs_out(make_world, workers):
    world = make_world(process=True, server={"workers": workers}, limits={"grace_period": 0.2})
    readers = begin_reads(world)
    begin_job(world)
    gate = world.origin.hold_answer(key="unanswered")
    world.begin_get("unanswered")
    gate.wait_until_reached()
    with RawConnection(world.url) as upload:
        begin_upload(upload)
        assert world.proxy.stop() == 0
        assert upload.receive() is None
    assert not any(reader.finish().complete for reader in readers)
    assert "Traceback" not in world.proxy.log
