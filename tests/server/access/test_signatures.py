"""With client keys, only what was signed gets in: by the lane or by aiohttp."""

import json
import time
from hashlib import sha256
from types import SimpleNamespace

import pytest
from botocore.config import Config

from proxy.errors import RequestError
from proxy.origin.sigv4 import signing_key
from proxy.server import router
from proxy.server.access.chunks import ChunkChain
from proxy.server.access.keyring import Keyring
from proxy.server.lane import recogniser
from tests.support.raw import RawConnection, raw_request
from tests.support.signing import KEYS, ask, signed

MISMATCH = (403, "SignatureDoesNotMatch")
DENIED = (403, "AccessDenied")


@pytest.fixture(params=[True, False], ids=["lane", "aiohttp"])
def world(request, make_world):
    world = make_world(keys=KEYS, server={"hit_lane": request.param})
    for key in ("key", "other"):
        world.put(key, key.encode())
        assert ask(world, "GET", f"/data/{key}").served == ("MISS", key.encode())
    return world


@pytest.fixture
def move_clock(monkeypatch):
    def move(seconds):
        for module in (recogniser, router):
            monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: time.time() + seconds))

    return move


def presign(world, call="get_object", **options):
    url = world.client(**options).generate_presigned_url(call, {"Bucket": "data", "Key": "key"}, 60)
    return url.removeprefix(world.url)


def test_boto3_reads_writes_and_lists_awkward_keys_in_any_region(world):
    for path, region in [("", "us-east-1"), ("/_/latest", "auto")]:
        client = world.client(path, region_name=region)
        for key in ["lib++.rpm", "img (1).jpg", "a=b&c%", "日本/é"]:
            client.put_object(Bucket="data", Key=key, Body=b"body", Metadata={"a": "b  c"})
            for _ in range(2):
                answer = client.get_object(Bucket="data", Key=key, ResponseContentType="a/b; c=%")
                assert answer["Body"].read() == b"body"
            assert client.list_objects_v2(Bucket="data", Prefix=key)["KeyCount"] == 1


def test_a_signature_that_has_passed_opens_no_other_request(world):
    headers = signed(world.url, "GET", "/data/key", {"Range": "bytes=0-1"})
    assert world.get("key", headers=headers).served == ("HIT", b"ke")
    assert world.get("other", headers=headers).error == MISMATCH
    assert world.get("key", "versionId=1", headers).error == MISMATCH
    assert world.head("key", headers=headers).status == 403
    assert world.request("DELETE", "/data/key", headers).error == MISMATCH
    forged = headers["Authorization"][:-64]
    for change in [
        {"Range": "bytes=0-2"},
        {"Host": "localhost"},
        {"Authorization": forged + "0" * 64},
        {"Authorization": forged + "é" * 64},
        {"Authorization": headers["Authorization"].replace("=admin/", "=writer/")},
    ]:
        assert world.get("key", headers=headers | change).error == MISMATCH
    assert world.get("key", headers=headers | {"x-amz-checksum-mode": "ENABLED"}).error == DENIED
    hostless = headers["Authorization"].replace("host;", "")
    assert world.get("key", headers=headers | {"Authorization": hostless}).error == DENIED


def test_an_answer_that_is_ready_in_memory_still_needs_a_good_signature(world, move_clock):
    headers = {key: signed(world.url, "GET", f"/data/{key}") for key in ("key", "other")}
    for key in ("key", "other") * 4:
        assert world.get(key, headers=headers[key]).served == ("HIT", key.encode())
    assert world.get("key", headers=headers["other"]).error == MISMATCH
    move_clock(3600)
    assert world.get("key", headers=headers["key"]).status == 403


def test_each_kind_of_bad_signature_is_named(world):
    assert world.get("key").error == DENIED
    assert ask(world, "GET", "/data/key", key="nobody").error == (403, "InvalidAccessKeyId")
    good = signed(world.url, "GET", "/data/key")
    for change in [{"Authorization": "AWS4-HMAC-SHA256 x"}, {"X-Amz-Date": "20269999T000000Z"}]:
        assert world.get("key", headers=good | change).error == (
            400,
            "AuthorizationHeaderMalformed",
        )
    old = world.request("GET", presign(world, config=Config(signature_version="s3")))
    assert old.error == (400, "InvalidRequest")
    assert b"s3v4" in old.body


def test_a_path_may_be_signed_as_sent_or_as_s3_escapes_it(world):
    world.put("a+b", b"body")
    for spelling in ("/data/a+b", "/data/a%2Bb"):
        headers = signed(world.url, "GET", spelling)
        assert world.request("GET", "/data/a+b", headers).served[1] == b"body"


def test_a_signature_is_good_for_a_quarter_of_an_hour_either_way(world, move_clock):
    headers = signed(world.url, "GET", "/data/key")
    for sign in (1, -1):
        move_clock(sign * 880)
        assert world.get("key", headers=headers).status == 200
        move_clock(sign * 920)
        assert world.get("key", headers=headers).error == (403, "RequestTimeTooSkewed")


def test_a_presigned_url_takes_latest_and_nothing_else_until_it_expires(world, move_clock):
    target = presign(world)
    world.put("key", b"new")
    assert world.request("GET", target).served == ("HIT", b"key")
    for suffix in ("&latest", "&latest=true", "&latest-ver=true"):
        assert world.request("GET", target + suffix).served[1] == b"new"
    assert world.request("GET", target + "&versionId=1").error == MISMATCH
    assert world.request("GET", target.replace("Expires=60", "Expires=600")).error == MISMATCH
    assert world.request("GET", target.replace("Expires=60", "Expires=604801")).status == 400
    move_clock(62)
    assert world.request("GET", target).error == DENIED


def test_a_presigned_put_takes_no_header_that_was_not_signed(world):
    target = presign(world, "put_object")
    assert world.request("PUT", target, {"x-amz-copy-source": "data/other"}).error == DENIED
    assert world.request("PUT", target, body=b"new").status == 200
    assert ask(world, "GET", "/data/key").served[1] == b"new"


def test_a_body_other_than_the_signed_one_changes_nothing(world):
    headers = signed(world.url, "PUT", "/data/key", body=b"good")
    assert world.request("PUT", "/data/key", headers, b"evil").status == 400
    assert ask(world, "GET", "/data/key?latest").served[1] == b"key"


def test_the_control_api_needs_an_admin_and_its_signed_body(world):
    target, body = "/_/api/buckets/data/props", json.dumps({"versioning.max_age": 1}).encode()
    assert world.request("GET", "/_/health").status == 200
    assert world.request("GET", target).json()["code"] == "AccessDenied"
    assert ask(world, "GET", target, key="writer").json()["code"] == "AccessDenied"
    headers = signed(world.url, "PATCH", target, body=body)
    swapped = world.request("PATCH", target, headers, body.replace(b"1", b"9"))
    assert swapped.json()["code"] == "XAmzContentSHA256Mismatch"
    assert world.request("PATCH", target, headers, body).json()["props"]["versioning.max_age"] == 1


def test_a_refused_upload_is_not_invited_and_its_connection_is_not_reused(world):
    with RawConnection(world.url) as connection:
        headers = {"Expect": "100-continue", "Content-Length": "5"}
        response = connection.exchange(raw_request("/data/key", headers, "PUT"))
        assert (response.error, response.headers["Connection"]) == (DENIED, "close")
    assert world.request("PUT", "/data/key", body=bytes(2**23)).error == DENIED


def test_a_signed_hit_needs_only_a_template(make_world, monkeypatch):
    world = make_world(keys=KEYS)
    world.put("key", b"body")
    monkeypatch.delattr(Keyring, "verify")
    for _ in range(2):
        assert world.s3.get_object(Bucket="data", Key="key")["Body"].read() == b"body"


def test_chunks_are_chained_as_in_the_example_of_s3s_manual():
    def chain():
        key = signing_key("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", "20130524", "us-east-1")
        seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"
        return ChunkChain(key, "20130524T000000Z", seed)

    chunks = [
        (65536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2"),
        (1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7"),
        (0, "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992"),
    ]
    trailer = "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435"
    whole = chain()
    for length, signature in chunks:
        whole.check_chunk(sha256(b"a" * length).hexdigest(), signature)
    with pytest.raises(RequestError, match="SignatureDoesNotMatch"):
        whole.check_trailer(b"x-amz-checksum-crc32c:AAAAAA==\n", trailer)
    whole.check_trailer(b"x-amz-checksum-crc32c:sOO8/Q==\n", trailer)
    with pytest.raises(RequestError, match="SignatureDoesNotMatch"):
        chain().check_chunk(sha256(b"a" * 1024).hexdigest(), chunks[1][1])
