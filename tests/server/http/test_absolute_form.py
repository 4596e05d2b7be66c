"""A target that is a whole URL means what its path and its host would mean apart."""

import pytest
from botocore.config import Config

from tests.support.raw import RawConnection, raw_request
from tests.support.signing import KEYS, signed

with_and_without_keys = pytest.mark.parametrize("keys", [{}, KEYS], ids=["open", "keys"])


def ask(world, target, method="GET", body=b"", url=None):
    url = url or world.url
    headers = signed(url, method, target, body=body) if world.settings.keys else {}
    return world.request(method, url + target, headers, body or None)


@with_and_without_keys
def test_a_whole_url_is_served_cold_and_warm(routed, make_world, lane, keys):
    world = make_world(server=lane, keys=keys)
    world.put("a//b c", b"body")
    answers = [ask(world, "/data/a//b%20c?x-id=GetObject").served for _ in range(5)]
    assert answers == [("MISS", b"body")] + 4 * [("HIT", b"body")]
    assert len(routed) == (0 if lane["hit_lane"] else 5)
    assert [call.target for call in world.origin.calls] == ["/data/a//b%20c"]


@with_and_without_keys
def test_a_whole_url_reaches_every_kind_of_route(make_world, lane, keys):
    world = make_world(server=lane, keys=keys)
    assert ask(world, "/data/key", "PUT", b"body").status == 200
    assert b"<Key>key</Key>" in ask(world, "/data?list-type=2").body
    assert ask(world, "/_/latest/data/key").served[1] == b"body"
    assert "versioning" in ask(world, "/_/api/buckets/data/props").body.decode()
    token = {"Authorization": "Bearer admin:admin-secret"}
    assert (
        world.request("GET", f"{world.url}/v1/objects/data/key?provider=aws", token).body == b"body"
    )


def test_boto3_with_a_proxy_setting_reads_and_writes(make_world, lane):
    world = make_world(server=lane, keys=KEYS)
    config = Config(proxies={"http": world.url}, s3={"addressing_style": "virtual"})
    s3 = world.client(endpoint_url="http://localhost:1", config=config)
    s3.put_object(Bucket="data", Key="key", Body=b"body")
    for _ in range(2):
        assert s3.get_object(Bucket="data", Key="key")["Body"].read() == b"body"
    assert world.origin.methods == ["PUT", "GET"]


def test_the_urls_host_overrules_the_host_header(make_world, lane):
    world = make_world(server=lane)
    world.warm("key", b"body")
    with RawConnection(world.url) as client:
        assert client.exchange(raw_request("http://data.localhost/key")).served == ("HIT", b"body")
        assert client.exchange(raw_request("HTTP://LOCALHOST/data/key")).served == ("HIT", b"body")
        assert b"<Key>key</Key>" in client.exchange(raw_request("http://data.localhost?a")).body
        foreign = client.exchange(raw_request("http://elsewhere.invalid/data/key"))
        assert foreign.error == (403, "AccessDenied")


def test_a_signature_does_not_hold_for_a_url_with_another_host(make_world, lane):
    world = make_world(server=lane, keys=KEYS)
    headers = signed(world.url, "GET", "/data/key")
    response = world.request("GET", "http://other.localhost/data/key", headers)
    assert response.error == (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize(
    "url",
    [
        "ftp://127.0.0.1/data/key",
        "http://me:secret@127.0.0.1/data/key",
        "http:///data/key",
        "http://127.0.0.1:port/data/key",
        "http://127.0.0.1:99999/data/key",
        "http://[::1/data/key",
    ],
)
def test_a_url_that_is_not_plain_http_is_refused(make_world, lane, url):
    world = make_world(server=lane)
    world.warm("key", b"body")
    with RawConnection(world.url) as client:
        assert client.exchange(raw_request(url)).status == 400
