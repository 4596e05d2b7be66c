"""The origin's headers, keys and errors, as a client sees them."""

import gzip
from urllib.parse import urlencode

import pytest

from tests.support.cold_and_warm import cold_and_warm
from tests.support.payloads import payload
from tests.support.script import Reset, Status
from tests.support.world import BLOCK

STORED = {
    "ETag": '"ABCdef-2"',
    "Last-Modified": "Fri, 03 Jan 2025 04:05:06 GMT",
    "Content-Type": "text/csv; charset=latin-1",
    "Content-Language": "fr",
    "Content-Disposition": 'attachment; filename="a b.csv"',
    "Cache-Control": "private, max-age=5",
    "Expires": "Sat, 04 Jan 2025 00:00:00 GMT",
    "x-amz-meta-note": 'a, "b"; <c> & d',
    "x-amz-meta-empty": "",
    "x-amz-meta-utf8": "日本".encode().decode("latin-1"),
    "x-amz-meta-latin1": "café",
    "x-amz-storage-class": "STANDARD_IA",
    "x-amz-server-side-encryption": "AES256",
    "x-amz-version-id": "3",
}
OVERRIDES = {
    "Content-Type": "image/png",
    "Content-Language": "de",
    "Content-Disposition": 'inline; filename="x+y&z.png"',
    "Content-Encoding": "identity",
    "Cache-Control": "no-store",
    "Expires": "Sun, 05 Jan 2025 00:00:00 GMT",
}


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("size", [0, 10, 3 * BLOCK])
def test_the_origins_headers_are_identical_cold_and_warm(world, method, size):
    world.put("key", payload(size), STORED)
    headers = cold_and_warm(world, "key", method=method).headers
    expected = STORED | {"Content-Length": str(size), "Accept-Ranges": "bytes"}
    assert {name: headers.get_all(name) for name in expected} == {
        name: [text] for name, text in expected.items()
    }


def test_response_overrides_apply_to_one_response_only(world):
    world.put("key", b"body", STORED)
    query = urlencode({f"response-{name.lower()}": text for name, text in OVERRIDES.items()})
    overridden = cold_and_warm(world, "key", query.replace("+", "%20")).headers
    assert {name: ", ".join(overridden.get_all(name)) for name in OVERRIDES} == OVERRIDES
    plain = world.get("key").headers
    assert {name: plain[name] for name in OVERRIDES} == {n: STORED.get(n) for n in OVERRIDES}


def test_an_override_with_a_line_break_is_refused(world):
    world.put("key", b"body")
    response = world.get("key", "response-content-type=a%0D%0AX-Added:%20b")
    assert response.error == (400, "InvalidArgument")
    assert "X-Added" not in response.headers


def test_a_gzip_object_is_served_as_stored_whatever_the_client_accepts(world):
    packed = gzip.compress(b"text " * 1000)
    for accepted in ("identity", "gzip", "br"):
        world.put(accepted, packed, {"Content-Encoding": "gzip"})
        response = cold_and_warm(world, accepted, headers={"Accept-Encoding": accepted})
        assert (response.body, response.headers["Content-Encoding"]) == (packed, "gzip")


def test_keys_that_look_like_paths_or_escapes_are_distinct_objects(world):
    keys = ["a/b", "a//b", "a/./b", "a/../b", "b", "/b", "../b", "a%2Fb", "a b", "a+b", "a%20b"]
    keys += ["A/B", "a\nb", "a?b", "a#b", "a\\b", "é", "e\u0301", "_/health", "k" * 1024]
    for key in keys:
        world.put(key, key.encode())
    for key in keys:
        assert cold_and_warm(world, key).body == key.encode()


def test_two_spellings_of_a_key_are_one_object(world):
    world.warm("a+b/c~", b"body")
    for path in ("/data/a+b/c~", "/data/a%2bb%2Fc%7E", "/data/%61%2Bb/c~"):
        assert world.request("GET", path).served == ("HIT", b"body")


def test_the_parameters_that_sdks_add_do_not_bypass_the_cache(world):
    world.warm("key", b"body")
    assert world.get("key", "x-id=GetObject").served == ("HIT", b"body")
    url = world.s3.generate_presigned_url("get_object", {"Bucket": world.bucket, "Key": "key"})
    assert world.request("GET", url.removeprefix(world.url)).served == ("HIT", b"body")


def test_errors_are_s3s_xml_with_s3s_codes(world):
    missing = world.get("<a>&b")
    assert missing.error == (404, "NoSuchKey")
    assert missing.headers.get_content_type() == "application/xml"
    assert world.request("GET", "/no-bucket/key").error == (404, "NoSuchBucket")
    assert world.get("key", "versionId=7").error == (404, "NoSuchVersion")
    assert world.head("key").status == 404


@pytest.mark.parametrize(
    "fault",
    [Status(403, "AccessDenied"), Status(403, "InvalidObjectState"), Status(503, "SlowDown")],
    ids=repr,
)
def test_the_origins_refusal_reaches_the_client_and_is_not_cached(world, fault):
    world.put("key", b"body")
    world.origin.fail(fault)
    assert world.get("key").error == (fault.status, fault.code)
    assert world.get("key").served == ("MISS", b"body")


def test_cached_objects_are_served_while_the_origin_is_down(world):
    world.warm("warm", b"body")
    world.origin.fail(Reset(), times=100)
    assert world.get("cold").error[0] in (502, 503)
    assert world.get("warm").served == ("HIT", b"body")
