"""Listings, and the reads that the cache must not or cannot answer, go to the origin."""

import base64
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.payloads import base64_digest, payload
from tests.support.script import ShortBody, Status
from tests.support.world import BLOCK

CUSTOMER_KEY = bytes(range(32))
SSE_C = {
    "x-amz-server-side-encryption-customer-algorithm": "AES256",
    "x-amz-server-side-encryption-customer-key": base64.b64encode(CUSTOMER_KEY).decode(),
    "x-amz-server-side-encryption-customer-key-MD5": base64_digest("md5", CUSTOMER_KEY),
}
FILES = {"top.txt": b"top", "set/a+b c.bin": payload(3 * BLOCK), "set/日本/é": b"deep"}


@pytest.fixture
def stocked(real_world):
    for key, body in FILES.items():
        real_world.origin.put_object(Bucket=real_world.bucket, Key=key, Body=body)
    return real_world


def aws_s3(world, *arguments):
    command = [Path(sys.executable).with_name("aws"), "--endpoint-url", world.url, "s3", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_aws_s3_ls_lists_a_bucket(stocked):
    lines = aws_s3(stocked, "ls", f"s3://{stocked.bucket}/set/").splitlines()
    assert lines[0].split() == ["PRE", "日本/"]
    assert lines[1].endswith(f" {3 * BLOCK} a+b c.bin")


def test_aws_s3_sync_copies_a_bucket_and_fills_the_cache(stocked, tmp_path):
    aws_s3(stocked, "sync", f"s3://{stocked.bucket}", tmp_path)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {str(path.relative_to(tmp_path)): path.read_bytes() for path in files} == FILES
    assert {stocked.get(key).cache for key in FILES} == {"HIT"}


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
def test_listings_page_and_filter_as_at_the_origin(stocked, operation):
    def listed(client, **options):
        pages = client.get_paginator(operation).paginate(Bucket=stocked.bucket, **options)
        return [(page.get("Contents"), page.get("CommonPrefixes")) for page in pages]

    assert len(listed(stocked.s3, MaxKeys=2)) == 2
    for options in ({"MaxKeys": 2}, {"Delimiter": "/"}, {"Prefix": "set/a+b c"}, {"Prefix": ""}):
        assert listed(stocked.s3, **options) == listed(stocked.origin, **options)


def test_bucket_and_service_reads_are_relayed(real_world):
    s3, bucket = real_world.s3, real_world.bucket
    assert bucket in [each["Name"] for each in s3.list_buckets()["Buckets"]]
    assert s3.head_bucket(Bucket=bucket)["ResponseMetadata"]["HTTPStatusCode"] == 200
    assert "LocationConstraint" in s3.get_bucket_location(Bucket=bucket)
    assert real_world.request("GET", "/no-such-bucket?list-type=2").error == (404, "NoSuchBucket")


def test_a_listing_is_never_cached(world):
    assert world.s3.list_objects_v2(Bucket=world.bucket)["KeyCount"] == 0
    world.put("key", b"body")
    assert world.s3.list_objects_v2(Bucket=world.bucket)["KeyCount"] == 1


def test_a_sub_resource_of_a_cached_object_is_not_answered_with_the_object(real_world):
    which = {"Bucket": real_world.bucket, "Key": "key"}
    real_world.origin.put_object(**which, Body=b"body", Tagging="split=train")
    assert real_world.get("key").served == ("MISS", b"body")
    assert real_world.s3.get_object_tagging(**which)["TagSet"] == [
        {"Key": "split", "Value": "train"}
    ]
    assert real_world.get("key").served == ("HIT", b"body")


@pytest.mark.parametrize("query", ["acl", "a-parameter-of-the-future=1"])
def test_a_read_that_is_not_understood_is_relayed_and_leaves_the_cache_alone(world, query):
    world.warm("key", b"old")
    world.put("key", b"new")
    assert world.get("key", query).served == ("BYPASS", b"new")
    assert list(world.origin.calls[0].query) == [query.partition("=")[0]]
    assert world.get("key").served == ("HIT", b"old")


def test_a_read_of_a_part_is_relayed_and_not_stored_but_shows_that_the_copy_is_old(world):
    world.warm("key", b"old")
    world.put("key", b"new")
    assert world.get("key", "partNumber=1").served == ("BYPASS", b"new")
    assert list(world.origin.calls[0].query) == ["partNumber"]
    assert world.get("key").served == ("REFRESHED", b"new")


def test_an_sse_c_read_is_relayed_with_its_key_and_never_touches_the_cache(world):
    world.warm("warm", b"old")
    for key in ("warm", "cold"):
        world.put(key, b"plain text")
        assert world.get(key, headers=SSE_C).served == ("BYPASS", b"plain text")
    assert [{n: call.headers[n] for n in SSE_C} for call in world.origin.calls] == [SSE_C] * 2
    assert world.get("cold").cache == "MISS"


def test_a_relayed_read_keeps_its_range_and_a_relayed_head_its_length(world):
    world.put("key", b"abcdef")
    ranged = world.get_range("key", 1, 3, "partNumber=1")
    assert (ranged.status, ranged.headers["Content-Range"], ranged.body) == (
        206,
        "bytes 1-2/6",
        b"bc",
    )
    assert world.head("key", "partNumber=1").headers["Content-Length"] == "6"


def test_a_relayed_error_arrives_as_the_origin_gave_it(world):
    world.origin.fail(Status(403, "AccessDenied"))
    response = world.request("GET", "/data?list-type=2")
    assert response.error == (403, "AccessDenied")
    assert b"Scripted AccessDenied." in response.body


def test_a_relayed_body_streams_and_aborts_if_the_origin_cuts_it_short(world):
    body = world.put("key", payload(4 * BLOCK)).body
    download = world.origin.hold_body(at=2 * BLOCK)
    world.origin.fail(ShortBody(after=2 * BLOCK))
    reader = world.begin_get("key", "partNumber=1")
    assert reader.read(BLOCK) == body[:BLOCK]
    download.release()
    assert not reader.finish().complete
