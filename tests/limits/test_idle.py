"""A client that does nothing is let go, and one that does anything is not."""

import logging
import select
import ssl
import time

import pytest

from tests.support.raw import RawConnection, raw_request
from tests.support.waiting import PATIENCE, wait_until

SHORT = 0.3
ALL_SHORT = {"idle_timeout": SHORT, "head_timeout": SHORT, "stall_timeout": SHORT}
GET = raw_request("/data/key")


class Clock:
    """Stands still until it is let run, so that a test that the machine holds up is not idle."""

    def __init__(self):
        self._now, self._running_since = 0.0, None

    def monotonic(self):
        since = self._running_since
        return self._now + (time.monotonic() - since if since else 0)

    def paces(self):
        """Small steps, which together take longer than a time-out."""
        for step in range(40):
            time.sleep(SHORT / 15)
            self._now += SHORT / 15
            yield step

    def run(self):
        self._running_since = time.monotonic()


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("proxy.server.http.connection_limits.time", clock := Clock())
    return clock


@pytest.mark.parametrize("hit_lane", [True, False])
def test_a_connection_is_closed_only_once_it_is_idle(make_world, clock, hit_lane):
    world = make_world(limits=ALL_SHORT, server={"hit_lane": hit_lane})
    world.warm("key", b"body")
    with RawConnection(world.url) as silent, RawConnection(world.url) as busy:
        for _ in clock.paces():
            assert busy.exchange(GET).served == ("HIT", b"body")
        clock.run()
        assert silent.receive() is None
        assert busy.receive() is None


def test_a_head_that_trickles_is_refused(make_world):
    world = make_world(limits={"head_timeout": SHORT})
    with RawConnection(world.url) as connection:
        connection.send(GET[:-2] + b"x-slow: ")
        deadline = time.monotonic() + PATIENCE
        while not select.select([connection.socket], [], [], SHORT / 15)[0]:
            assert time.monotonic() < deadline
            connection.send(b"x")
        assert connection.receive().error == (400, "RequestTimeout")


def test_waiting_for_the_origin_is_not_idleness(make_world, clock):
    world = make_world(limits=ALL_SHORT)
    world.put("key", b"body")
    gate = world.origin.hold_answer()
    reader = world.begin_get("key")
    gate.wait_until_reached()
    clock.run()
    for _ in range(2):
        with RawConnection(world.url) as later:
            assert later.receive() is None
    gate.release()
    assert reader.finish().served == ("MISS", b"body")


@pytest.mark.parametrize("cache_size", [2**28, 2**20], ids=["cached", "uncached"])
def test_a_reader_that_takes_nothing_is_cut_off_and_a_slow_one_is_not(
    make_world, clock, caplog, cache_size
):
    caplog.set_level(logging.INFO)
    world = make_world(limits=ALL_SHORT, cache={"size": cache_size})
    world.put("key", body := bytes(2**24))
    still, slow = world.begin_get("key"), world.begin_get("key")
    still.read(1)
    for _ in clock.paces():
        slow.read(2**17)
    assert slow.finish().served[1] == body
    clock.run()
    wait_until(lambda: "limits.stall_timeout" in caplog.text, "the other is cut off")
    assert not still.finish().complete


def test_a_reader_over_tls_that_takes_nothing_is_cut_off(make_world, certificates, caplog):
    caplog.set_level(logging.INFO)
    world = make_world(limits={"stall_timeout": SHORT}, server=certificates.server)
    world.put("key", bytes(2**24))
    context = ssl.create_default_context(cafile=world.settings.server.tls_cert.with_name("ca.pem"))
    with (
        RawConnection(world.url) as plain,
        context.wrap_socket(plain.socket.dup(), server_hostname="127.0.0.1") as secure,
    ):
        secure.sendall(GET)
        wait_until(lambda: "limits.stall_timeout" in caplog.text, "the reader is cut off")
        assert len(secure.makefile("rb").read()) < 2**24


def test_a_body_that_stops_coming_is_cut_off(make_world):
    world = make_world(limits=ALL_SHORT)
    with RawConnection(world.url) as connection:
        assert (
            connection.exchange(raw_request("/data/key", method="PUT", body=b"body")[:-1]) is None
        )
    assert not world.origin.calls
