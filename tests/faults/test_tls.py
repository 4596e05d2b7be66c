"""The sweeps of the origin's faults over TLS, and connections that end at any byte."""

import contextlib
import itertools
import select
import socket
import socketserver
import struct

import pytest

from tests.faults import test_sweeps
from tests.faults.checks import assert_no_leak
from tests.faults.stories import SETTINGS, STORIES, Write
from tests.support.scripted import ScriptedOrigin
from tests.support.tap import Tap


@pytest.fixture
def scripted(certificates, monkeypatch):
    monkeypatch.setenv("AWS_CA_BUNDLE", str(certificates.ca_file))
    with ScriptedOrigin(certificates) as origin:
        yield origin


@pytest.mark.parametrize("story", STORIES)
@pytest.mark.usefixtures("only_stalls_time_out")
def test_a_failing_origin_call_brings_no_wrong_byte(make_world, story, record_property):
    sweep = test_sweeps.test_a_failing_origin_call_brings_no_wrong_byte
    sweep(make_world, story, 1, record_property)


class Cutter(Tap):
    """It ends one connection, once `budget` more bytes have come from the origin on any."""

    def __init__(self, origin_url, *, resets):
        super().__init__(origin_url)
        self.RequestHandlerClass = _Connection
        self.url = self.url.replace("http:", "https:")
        self.resets = resets
        self.budget = None

    def serve_forever(self, poll_interval=0.005):
        super().serve_forever(poll_interval)


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        client, cutter = self.request, self.server
        with (
            contextlib.suppress(OSError),
            socket.create_connection(cutter.origin_address) as origin,
        ):
            for each in (client, origin):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([client, origin], [], [])[0][0]).recv(2**16):
                if source is origin and (budget := cutter.budget) is not None:
                    if budget < len(data):
                        self._cut(data[:budget])
                        return
                    cutter.budget -= len(data)
                (origin if source is client else client).sendall(data)

    def _cut(self, last_bytes):
        self.server.budget = None
        self.request.sendall(last_bytes)
        if self.server.resets:
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.close()


@pytest.mark.parametrize("resets", [False, True], ids=["closed", "reset"])
@pytest.mark.parametrize("story", STORIES)
def test_a_connection_that_ends_at_any_byte_costs_no_read(make_world, scripted, story, resets):
    with Cutter(scripted.url, resets=resets) as cutter:
        world = make_world(cache=SETTINGS, origin={"url": cutter.url, "retries": 1})
        # The steps grow, so that heads and the first records get most of the cuts.
        for cuts in itertools.count():
            told = story(world)
            cutter.budget = 3**cuts - 1
            has_succeeded = told.act()
            was_cut, cutter.budget = cutter.budget is None, None
            assert has_succeeded or (was_cut and issubclass(story, Write)), cuts
            told.check_afterwards()
            if not was_cut:
                break
        assert cuts > 3
        assert_no_leak(world)


def test_a_handshake_that_ends_at_any_byte_is_tried_again(make_world, scripted):
    with Cutter(scripted.url, resets=False) as cutter:
        world = make_world(origin={"url": cutter.url, "retries": 1})
        for cuts in itertools.count():
            # Each connection carries one answer, so every read begins with a handshake.
            world.put(f"key-{cuts}", b"body", {"Connection": "close"})
            cutter.budget = 211 * cuts
            assert world.get(f"key-{cuts}").served == ("MISS", b"body")
            if cutter.budget is not None:
                break
        assert cuts > 3
