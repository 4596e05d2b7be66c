"""Where a connection's end means something: a half-close, and a body in HTTP/1.0."""

import socket

import pytest

from tests.support.payloads import payload
from tests.support.raw import RawConnection, raw_request
from tests.support.script import Chunked, ShortBody
from tests.support.world import BLOCK

OLD_LISTING = raw_request("/data?list-type=2", {"Connection": "keep-alive"}, version="1.0")


def send_last(client, data):
    client.send(data)
    client.socket.shutdown(socket.SHUT_WR)


def read_to_the_end(client):
    return b"".join(iter(lambda: client.socket.recv(2**16), b""))


@pytest.mark.parametrize("size", [10, 2**24])
def test_a_client_that_has_stopped_sending_gets_the_whole_answer(make_world, lane, size):
    world, body = make_world(server=lane), payload(size)
    world.put("key", body)
    gate = world.origin.hold_answer()
    for outcome in ("MISS", "HIT"):
        with RawConnection(world.url) as client:
            send_last(client, raw_request("/data/key"))
            world.catch_up()
            gate.release()
            assert client.receive().served == (outcome, body)
            assert client.receive() is None


def test_a_client_may_stop_sending_in_the_middle_of_its_answer(make_world, lane):
    world, body = make_world(server=lane), payload(8 * BLOCK)
    world.put("key", body)
    gate = world.origin.hold_body(at=2 * BLOCK)
    with RawConnection(world.url) as client:
        client.send(raw_request("/data/key"))
        assert client.socket.recv(1, socket.MSG_PEEK)
        client.socket.shutdown(socket.SHUT_WR)
        world.catch_up()
        gate.release()
        assert client.receive().served == ("MISS", body)


def test_every_request_sent_before_a_half_close_is_answered(make_world, lane):
    world = make_world(server=lane)
    world.put("cold", b"cold")
    gate = world.origin.hold_answer()
    with RawConnection(world.url) as client:
        client.send(raw_request("/data/cold"))
        gate.wait_until_reached()
        write = raw_request("/data/new", method="PUT", body=b"new")
        send_last(client, write + raw_request("/data?list-type=2") + raw_request("/data/new"))
        world.catch_up()
        gate.release()
        assert client.receive().body == b"cold"
        assert client.receive().status == 200
        assert b"<Key>new</Key>" in client.receive().body
        assert client.receive().body == b"new"
        assert client.receive() is None


def test_a_half_close_in_the_middle_of_a_body_stores_nothing(make_world, lane):
    world = make_world(server=lane)
    with RawConnection(world.url) as client:
        send_last(client, raw_request("/data/key", method="PUT", body=b"body")[:-1])
        assert client.receive() is None
    assert world.origin.calls == []


def test_an_http_10_answer_of_unknown_length_ends_with_its_connection(make_world, lane):
    world = make_world(server=lane)
    world.put("key", b"body")
    listing = world.request("GET", "/data?list-type=2").body
    with RawConnection(world.url) as client:
        for outcome in ("MISS", "HIT"):
            read = raw_request("/data/key", {"Connection": "keep-alive"}, version="1.0")
            assert client.exchange(read).served == (outcome, b"body")
        assert client.exchange(OLD_LISTING).headers["Connection"] == "keep-alive"
        world.origin.fail(Chunked())
        client.send(OLD_LISTING)
        head, _, body = read_to_the_end(client).partition(b"\r\n\r\n")
    assert b"Connection: close" in head
    assert body == listing


def test_an_http_10_answer_that_is_cut_off_ends_in_a_reset(make_world, lane):
    world = make_world(server=lane)
    world.origin.fail(Chunked())
    world.origin.fail(ShortBody(after=20))
    with RawConnection(world.url) as client:
        client.send(OLD_LISTING)
        with pytest.raises(ConnectionResetError):
            read_to_the_end(client)
