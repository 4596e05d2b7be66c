"""What an S3 client can do through the proxy, whichever backend is behind it."""

import gzip
import io

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from tests.support.payloads import base64_digest, payload

LABELS = {
    "ContentType": "text/x-shard",
    "CacheControl": "max-age=5",
    "Metadata": {"made-by": "vision", "2nd_x2d_": "yes"},
}


def assert_labelled(got, labels, backend):
    lost = {name for name, value in labels.items() if got.get(name) != value}
    assert lost == labels.keys() & set(backend.lost_labels), got


def test_what_is_put_is_read_listed_and_deleted(world, backend):
    s3, body = world.s3, payload(200_000)
    at = {"Bucket": world.bucket, "Key": "a b/+ü%41?&#.bin".replace(backend.refused_in_keys, "")}
    etag = s3.put_object(**at, Body=body, **LABELS)["ETag"]
    assert s3.get_object(**at, Range="bytes=70000-70009")["Body"].read() == body[70000:70010]
    head, got = s3.head_object(**at), s3.get_object(**at)
    [entry] = s3.list_objects_v2(Bucket=world.bucket)["Contents"]
    assert got["Body"].read() == body
    assert (entry["Key"], entry["Size"]) == (at["Key"], len(body))
    assert etag == head["ETag"] == got["ETag"] == entry["ETag"]
    assert_labelled(got, LABELS, backend)
    assert world.get(at["Key"]).served == ("HIT", body)
    s3.delete_object(**at)
    s3.delete_object(**at)
    with pytest.raises(s3.exceptions.NoSuchKey):
        s3.get_object(**at)


def test_a_change_behind_the_proxy_is_seen_by_validating(world, backend):
    backend.put("key", b"old")
    assert world.get("key").served == ("MISS", b"old")
    backend.put("key", b"new")
    assert world.get("key").body == b"old"
    assert world.get("key", "latest=true").body == b"new"


def test_stored_gzip_stays_packed(world, backend):
    packed = gzip.compress(b"text " * 1000)
    world.s3.put_object(Bucket=world.bucket, Key="key", Body=packed, ContentEncoding="gzip")
    got = world.s3.get_object(Bucket=world.bucket, Key="key")
    assert got["Body"].read() == packed
    assert_labelled(got, {"ContentEncoding": "gzip"}, backend)


def test_both_listings_page_through_keys_and_folders(world, backend):
    for key in ["p/a", "p/b/1", "p/b/2", "p/c", "p/d/1", "p/e", "p/f", "q"]:
        backend.put(key, b"x")

    def names(operation, size, **options):
        found = []
        for page in world.s3.get_paginator(operation).paginate(
            Bucket=world.bucket, Prefix="p/", PaginationConfig={"PageSize": size}, **options
        ):
            keys = [each["Key"] for each in page.get("Contents", [])]
            keys += [each["Prefix"] for each in page.get("CommonPrefixes", [])]
            assert len(keys) <= size
            found += sorted(keys)
        return found

    level = ["p/a", "p/b/", "p/c", "p/d/", "p/e", "p/f"]
    for operation in ("list_objects", "list_objects_v2"):
        for size in (1, 2, 1000):
            assert names(operation, size, Delimiter="/") == level
    assert names("list_objects_v2", 2, StartAfter="p/b/2") == ["p/c", "p/d/1", "p/e", "p/f"]


def test_an_upload_in_parts_keeps_bytes_and_labels(world, backend):
    body, config = payload(10 * 2**20), TransferConfig(2**20, multipart_chunksize=9 * 2**20)
    world.s3.upload_fileobj(io.BytesIO(body), world.bucket, "key", dict(LABELS), Config=config)
    got = world.s3.get_object(Bucket=world.bucket, Key="key")
    assert got["Body"].read() == body
    assert_labelled(got, LABELS, backend)


def test_a_wrong_md5_leaves_no_object(world):
    wrong = base64_digest("md5", b"other")
    with pytest.raises(ClientError, match="BadDigest"):
        world.s3.put_object(Bucket=world.bucket, Key="key", Body=b"body", ContentMD5=wrong)
    assert world.get("key").status == 404


def test_many_objects_are_deleted_at_once(world, backend):
    for key in ("a<&", "b", "kept"):
        backend.put(key, b"x")
    doomed = [{"Key": key} for key in ("a<&", "b", "never there")]
    answer = world.s3.delete_objects(Bucket=world.bucket, Delete={"Objects": doomed})
    assert answer["Deleted"] == doomed
    left = world.s3.list_objects_v2(Bucket=world.bucket)["Contents"]
    assert [each["Key"] for each in left] == ["kept"]


def test_a_bucket_is_found_and_has_a_location(world):
    world.s3.head_bucket(Bucket=world.bucket)
    assert not world.s3.get_bucket_location(Bucket=world.bucket)["LocationConstraint"]
    with pytest.raises(ClientError, match="404"):
        world.s3.head_bucket(Bucket="no-such-bucket")
