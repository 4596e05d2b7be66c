"""Virtual-hosted addressing, and keeping web pages out of a server with no keys."""

import pytest

from tests.support.signing import KEYS, ask

DENIED = (403, "AccessDenied")


@pytest.fixture(params=[True, False], ids=["lane", "aiohttp"])
def world(request, make_world):
    world = make_world(
        server={"hit_lane": request.param, "domains": ("s3.localhost", "cache.test")}
    )
    world.warm("key", b"body")
    return world


def test_only_our_own_names_are_served(world):
    for host in ("localhost:1", "LOCALHOST.", "127.0.0.2", "[::1]:1", "cache.test", "s3.localhost"):
        assert world.get("key", headers={"Host": host}).served == ("HIT", b"body")
    for host in ("evil.test", "localhost.evil.test", "evilcache.test", "127.0.0.1.test", "0.0.0.0"):
        assert world.get("key", headers={"Host": host}).error == DENIED
        assert world.request("GET", "/_/api/buckets/data/props", {"Host": host}).status == 403


def test_another_sites_page_is_refused(world):
    for headers in [
        {"Origin": "https://evil.test"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ]:
        assert world.get("key", headers=headers).error == DENIED
        assert world.request("DELETE", "/data/key", headers).error == DENIED
        assert world.request("DELETE", "/_/api/buckets/data/props", headers).status == 403
    for headers in [{"Sec-Fetch-Site": "none"}, {"Origin": world.url}]:
        assert world.get("key", headers=headers).served == ("HIT", b"body")


def test_the_host_can_name_the_bucket(world):
    for host in ("data.localhost:8080", "data.s3.localhost", "data.cache.test"):
        assert world.request("GET", "/key", {"Host": host}).served == ("HIT", b"body")
    headers = {"Host": "data.localhost"}
    assert world.request("GET", "/data/key", headers).error == (404, "NoSuchKey")
    assert b"<Key>key</Key>" in world.request("GET", "/?list-type=2", headers).body
    assert world.request("PUT", "/_/health", headers, b"a key").status == 200
    assert world.get("_/health").served[1] == b"a key"
    world.put("key", b"new")
    assert world.request("GET", "/_/latest/key", headers).served[1] == b"new"


def test_with_keys_any_host_will_do_and_a_bucket_in_it_is_limited(world):
    world.restart(keys=KEYS)
    browser = {"Host": "any.test", "Origin": "https://app.test"}
    assert ask(world, "GET", "/data/key", browser).served[1] == b"body"
    assert ask(world, "GET", "/key", {"Host": "data.localhost"}, key="limited").status == 200
    assert (
        ask(world, "GET", "/data/key", {"Host": "other.localhost"}, key="limited").error == DENIED
    )


@pytest.mark.parametrize("query", ["", "partNumber=1"], ids=["cached", "relayed"])
def test_an_object_shown_in_a_browser_is_sandboxed(world, query):
    world.warm("page.html", b"<script></script>", {"Content-Type": "text/html"})
    shown = world.get("page.html", query, {"Sec-Fetch-Site": "none"})
    assert (shown.status, shown.headers["Content-Security-Policy"]) == (200, "sandbox")
    assert "Content-Security-Policy" not in world.get("page.html", query).headers
