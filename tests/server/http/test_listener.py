"""Who may connect, and what connections leave behind."""

import socket

import pytest

from proxy.config.settings import Address
from proxy.errors import StartError
from tests.support.payloads import payload
from tests.support.waiting import wait_until

MIB = 2**20


def test_on_loopback_any_signature_is_accepted_and_none_is_passed_on(world):
    world.put("key", b"body")
    client = world.client(aws_access_key_id="stranger", aws_session_token="strangers-token")
    assert client.get_object(Bucket=world.bucket, Key="key")["Body"].read() == b"body"
    assert client.list_objects_v2(Bucket=world.bucket)["KeyCount"] == 1
    for call in world.origin.calls:
        assert "Credential=dummy/" in call.headers["Authorization"]
        assert "stranger" not in f"{call.target} {call.headers}"


def test_listening_beyond_loopback_is_refused_without_allow_anonymous(make_world):
    # The port is taken, so even a broken guard would open nothing.
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        taken.listen()
        with pytest.raises(StartError, match=r"allow.anonymous"):
            make_world(server={"listen": Address("0.0.0.0", taken.getsockname()[1])})


def test_a_request_that_loops_back_is_refused_with_a_clear_error(world):
    port = int(world.url.rpartition(":")[2])
    world.restart(server={"listen": Address("127.0.0.1", port)}, origin={"url": world.url})
    for target in ("/data/key", "/data?list-type=2"):
        response = world.request("GET", target)
        assert response.error[0] != 404
        assert b"loop" in response.body.lower()


def test_connections_cut_mid_response_leave_no_descriptors_open(make_world):
    world = make_world(process=True, cache={"block_size": MIB})
    world.warm("small", b"body")
    baseline = world.proxy.open_descriptors()
    world.warm("warm", body := payload(8 * MIB))
    world.put("filling", body)
    download = world.origin.hold_body(at=2**12)
    for _ in range(20):
        readers = [world.begin_get(key, slow=True) for key in ["warm", "filling"] * 50]
        for reader in readers:
            reader.read(1)
        for reader in readers:
            reader.close()
    download.release()
    assert world.get("filling").served[1] == body
    wait_until(lambda: world.proxy.open_descriptors() <= baseline, "the descriptors are closed")
    assert "Traceback" not in world.proxy.log
