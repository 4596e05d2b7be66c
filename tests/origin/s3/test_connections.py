"""How connections are made, used again and ended."""

import asyncio
import contextlib
import socket
import threading
from collections import Counter

import pytest
import uvloop
from aiohttp import web

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError
from proxy.origin.http import addresses, connection
from proxy.origin.http.pool import Peer, Pool
from proxy.origin.http.response import READ_AHEAD_BYTES
from proxy.origin.protocol import Call, ObjectRef
from tests.support import scripted as scripted_module
from tests.support.payloads import payload
from tests.support.script import Reset
from tests.support.waiting import PATIENCE, wait_until

REF = ObjectRef("data", "key")
PART = payload(2**17)


@pytest.mark.parametrize("run", [uvloop.run, asyncio.run], ids=["uvloop", "asyncio"])
@pytest.mark.parametrize("says_goodbye", [False, True], ids=["abrupt", "close_notify"])
@pytest.mark.parametrize("tail", [1, 40_000, 150_000])
def test_a_slow_reader_gets_all_that_came_before_tls_ended(certificates, run, says_goodbye, tail):
    """The tail arrives, and the connection ends, while reading is paused."""
    body = payload(READ_AHEAD_BYTES + tail)
    paused, closed = threading.Event(), threading.Event()

    def serve(listener):
        with certificates.server_context().wrap_socket(listener.accept()[0], True) as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            peer.recv(2**16)
            peer.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body))
            peer.sendall(body[:-tail])
            paused.wait(PATIENCE)
            peer.sendall(body[-tail:])
            if says_goodbye:
                peer.setblocking(False)
                with contextlib.suppress(OSError):  # it does not wait for ours
                    peer.unwrap()
        closed.set()

    async def read_late(port):
        pool = Pool(OriginSettings(ca_file=certificates.ca_file))
        exchange = await pool.send("GET", Peer("https", f"127.0.0.1:{port}"), "/", [])
        response = exchange.response
        await asyncio.to_thread(wait_until, lambda: response.buffered >= READ_AHEAD_BYTES, "paused")
        paused.set()
        await asyncio.to_thread(closed.wait, PATIENCE)
        for _ in range(50):  # turns in which the loop sees the end
            await asyncio.sleep(0)
        received = bytearray()
        while data := await exchange.read():
            received += data
        await pool.close()
        return received

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        assert run(read_late(listener.getsockname()[1])) == body


@pytest.fixture
def send_part(connect, secure, certificates, relay, stream, monkeypatch):
    monkeypatch.setattr(connection, "_CONTINUE_SECONDS", PATIENCE)
    origin = None

    async def send(key):
        nonlocal origin
        origin = origin or connect(secure.url, ca_file=certificates.ca_file, retries=0)
        call = Call("PUT", "data", key, (), [("Content-Length", str(len(PART)))], stream(PART))
        assert (await relay(origin, call))[0] == 200
        assert secure.buckets["data"].current[key].body == PART

    return send


async def test_parts_in_a_row_share_a_connection(send_part, secure):
    for number in range(12):
        await send_part(f"part-{number}")
    assert secure.accepted == 1


async def test_a_part_survives_a_connection_that_has_gone_stale(send_part, secure, monkeypatch):
    await send_part("first")

    def hang_up(_):
        raise ConnectionAbortedError

    monkeypatch.setattr(scripted_module._Handler, "handle_expect_100", hang_up)
    await send_part("second")
    assert secure.accepted == 2


@pytest.mark.parametrize("refuses", [False, True], ids=["ignored", "417"])
async def test_an_origin_that_takes_no_expect_is_asked_once(send_part, monkeypatch, refuses):
    asked = []

    def never_continue(handler):
        asked.append(handler.path)
        if refuses:
            handler.send_error(417)
        return not refuses

    monkeypatch.setattr(scripted_module._Handler, "handle_expect_100", never_continue)
    if not refuses:
        monkeypatch.setattr(connection, "_CONTINUE_SECONDS", 0.05)
    for number in range(3):
        await send_part(f"part-{number}")
    assert len(asked) == 1


async def test_a_part_whose_body_has_left_is_not_sent_again(send_part, secure):
    await send_part("first")
    secure.fail(Reset(), method="PUT")
    with pytest.raises(OriginError, match="BadGateway"):
        await send_part("second")
    assert secure.methods.count("PUT") == 2


@pytest.fixture
async def fleet(resolver):
    """One store at four addresses. It counts who was reached, and closes each connection."""
    reached = Counter()

    async def handler(request):
        reached[request.transport.get_extra_info("sockname")[0]] += 1
        (response := web.Response(body=b"body")).force_close()
        return response

    resolver.addresses = [f"127.0.0.{number}" for number in range(1, 5)]
    await (runner := web.ServerRunner(web.Server(handler))).setup()
    port = 0
    for address in resolver.addresses:
        await web.TCPSite(runner, address, port).start()
        port = runner.addresses[0][1]
    yield port, reached
    await runner.cleanup()


async def test_connections_spread_over_a_names_addresses(connect, fleet, resolver, monkeypatch):
    monkeypatch.setattr(addresses, "_LOOKUP_SECONDS", 3600)
    monkeypatch.setattr(addresses, "_HEAD_START", PATIENCE)
    port, reached = fleet
    origin = connect(f"http://store.test:{port}")
    await asyncio.gather(*(origin.head(REF) for _ in range(16)))
    assert reached == dict.fromkeys(resolver.addresses, 4)
    assert resolver.asked == ["store.test"]


async def test_a_look_up_is_renewed_and_outlives_its_resolver(
    connect, fleet, resolver, monkeypatch
):
    monkeypatch.setattr(addresses, "_LOOKUP_SECONDS", 0)
    port, reached = fleet
    origin = connect(f"http://store.test:{port}", retries=0)
    for resolver.addresses in (["127.0.0.1"], ["127.0.0.2"], []):
        await origin.head(REF)
    assert reached == {"127.0.0.1": 1, "127.0.0.2": 2}


async def test_a_name_that_does_not_resolve_is_a_502(connect, resolver):
    resolver.addresses = []
    with pytest.raises(OriginError, match="does not resolve"):
        await connect("http://store.test", retries=0).head(REF)


async def test_a_silent_address_is_passed_over_and_then_tried_last(
    connect, fleet, resolver, monkeypatch
):
    port, reached = fleet
    firsts, start_connection = [], addresses.start_connection

    def noting_the_first(candidates, **options):
        firsts.append(candidates[0][4][0])
        return start_connection(candidates, **options)

    monkeypatch.setattr(addresses, "start_connection", noting_the_first)
    resolver.addresses = ["127.0.0.5", "127.0.0.1"]
    # With its one place in the queue taken, the kernel ignores further connections.
    with (
        socket.create_server(("127.0.0.5", port), backlog=0),
        socket.create_connection(("127.0.0.5", port)),
    ):
        origin = connect(f"http://store.test:{port}", retries=0)
        for _ in range(3):
            await origin.head(REF)
    assert reached == {"127.0.0.1": 3}
    assert firsts == ["127.0.0.5", "127.0.0.1", "127.0.0.1"]
