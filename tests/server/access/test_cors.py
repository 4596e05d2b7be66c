"""With client keys a page gets what the bucket's CORS rules give it, and without them nothing."""

from urllib.parse import urlsplit

import pytest

from tests.support.client import Exchange
from tests.support.script import Reset, Says
from tests.support.seaweed import temporary_bucket
from tests.support.signing import KEYS, ask

PAGE = "http://page.invalid"
RULE = {
    "AllowedOrigins": [PAGE],
    "AllowedMethods": ["GET", "PUT"],
    "AllowedHeaders": ["*"],
    "ExposeHeaders": ["ETag"],
}
ALLOWED = "access-control-allow-origin"


@pytest.fixture(scope="module")
def bucket(seaweed_client):
    with temporary_bucket(seaweed_client) as name:
        seaweed_client.put_bucket_cors(Bucket=name, CORSConfiguration={"CORSRules": [RULE]})
        seaweed_client.put_object(Bucket=name, Key="key", Body=b"body")
        yield name


def preflight(page=PAGE):
    return {
        "Origin": page,
        "Access-Control-Request-Method": "PUT",
        "Access-Control-Request-Headers": "content-type",
    }


def browse(s3, bucket, key, headers, method="GET"):
    url = urlsplit(s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key}))
    return Exchange(url.geturl(), method, f"{url.path}?{url.query}", headers).finish()


def verdict(response):
    headers = response.lasting_headers
    return response.status, {n: text for n, text in headers if n.startswith("access-control-")}


def test_a_page_gets_the_origins_cors_headers_cold_and_warm(make_world, lane, bucket):
    world = make_world(bucket, server=lane, keys=KEYS)
    outcomes = []
    for key, page in [("key", PAGE), ("key", "http://other.invalid"), ("key", PAGE), ("no", PAGE)]:
        direct = browse(world.origin, bucket, key, {"Origin": page})
        proxied = browse(world.s3, bucket, key, {"Origin": page})
        assert verdict(proxied) == verdict(direct)
        assert proxied.headers[ALLOWED] == (PAGE if page == PAGE else None)
        outcomes.append(proxied.cache)
    assert outcomes == ["MISS", "HIT", "HIT", None]
    assert verdict(browse(world.s3, bucket, "key", {})) == (200, {})


def test_a_preflight_needs_no_signature_and_gets_the_origins_verdict(make_world, lane, bucket):
    world = make_world(bucket, server=lane, keys=KEYS)
    allowed = []
    for headers in (preflight(), preflight("http://other.invalid")):
        direct = browse(world.origin, bucket, "key", headers, "OPTIONS")
        proxied = browse(world.s3, bucket, "key", headers, "OPTIONS")
        assert verdict(proxied) == verdict(direct)
        allowed.append(proxied.headers[ALLOWED])
    assert allowed == [PAGE, None]


def test_a_preflight_carries_nothing_else_in_or_out(make_world, lane):
    world = make_world(server=lane | {"allowed_buckets": ("data",)}, keys=KEYS)
    world.origin.fail(Says(b"secret", 200, {ALLOWED: PAGE, "x-amz-meta-a": "secret"}))
    headers = preflight() | {"X-HTTP-Method-Override": "DELETE"}
    response = world.request("OPTIONS", "/data/key?acl", headers, b"body")
    assert (response.body, response.headers["x-amz-meta-a"]) == (b"", None)
    assert verdict(response) == (200, {ALLOWED: PAGE})
    assert world.request("OPTIONS", "/other/key", preflight()).error == (403, "AccessDenied")
    assert world.request("OPTIONS", "/data/key").error == (403, "AccessDenied")
    [call] = world.origin.calls
    assert (call.target, call.body) == ("/data/key", b"")
    assert "X-HTTP-Method-Override" not in call.headers


def test_a_hit_is_served_without_cors_headers_if_the_origin_fails(make_world, lane):
    world = make_world(server=lane, keys=KEYS)
    world.put("key", b"body")
    ask(world, "GET", "/data/key")
    world.origin.fail(Reset(), times=2)
    response = ask(world, "GET", "/data/key", {"Origin": PAGE})
    assert (response.served, response.headers[ALLOWED]) == (("HIT", b"body"), None)


def test_without_keys_a_cors_rule_lets_no_page_in(make_world, lane, bucket):
    world = make_world(bucket, server=lane)
    for _ in ("cold", "warm"):
        assert verdict(world.get("key", headers={"Origin": PAGE})) == (403, {})
        assert verdict(world.request("OPTIONS", world.path("key"), preflight())) == (403, {})
        assert world.get("key").body == b"body"
