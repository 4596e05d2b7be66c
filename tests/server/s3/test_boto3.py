"""boto3 reads from SeaweedFS through the proxy."""

import io

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from tests.support.payloads import payload
from tests.support.world import BLOCK, SYNCHRONIZE

MIB = 2**20


def write(world, key, body, **options):
    return world.origin.put_object(Bucket=world.bucket, Key=key, Body=body, **options)


def read(world, key, **options):
    response = world.s3.get_object(Bucket=world.bucket, Key=key, **options)
    return response["ResponseMetadata"]["HTTPHeaders"]["x-cache"], response["Body"].read()


def refusal(world, key, **options):
    with pytest.raises(ClientError) as raised:
        read(world, key, **options)
    return raised.value.response["Error"]["Code"]


def test_cold_warm_stale_latest_deleted_and_synchronized(real_world):
    world = real_world
    write(world, "key", b"first")
    assert read(world, "key") == ("MISS", b"first")
    assert read(world, "key") == ("HIT", b"first")
    assert world.get("key", "latest").served == ("VALIDATED", b"first")
    write(world, "key", b"later")
    assert read(world, "key") == ("HIT", b"first")
    assert world.get("key", "latest").served == ("REFRESHED", b"later")
    world.origin.delete_object(Bucket=world.bucket, Key="key")
    assert world.get("key", "latest").error == (404, "NoSuchKey")
    assert read(world, "key") == ("HIT", b"later")
    world.set_props(SYNCHRONIZE)
    assert refusal(world, "key") == "NoSuchKey"
    world.reset_props()
    assert refusal(world, "key") == "NoSuchKey"


def test_boto3_sees_the_same_object_directly_cold_and_warm(real_world):
    world = real_world
    described = {"ContentType": "text/csv", "CacheControl": "max-age=9", "Metadata": {"a": "b c"}}
    write(world, "key", payload(2 * BLOCK + 1), ChecksumAlgorithm="SHA256", **described)

    def seen_by(client):
        which = {"Bucket": world.bucket, "Key": "key", "ChecksumMode": "ENABLED"}
        head, got = client.head_object(**which), client.get_object(**which)
        del head["ResponseMetadata"], got["ResponseMetadata"]
        return head, got | {"Body": got["Body"].read()}

    direct = seen_by(world.origin)
    assert "ChecksumSHA256" in direct[1]
    assert seen_by(world.s3) == direct
    assert seen_by(world.s3) == direct


def test_awkward_keys_are_decoded_once_and_encoded_once(real_world):
    keys = ["lib++.rpm", "img (1).jpg", "a=b&c", "日本/é", "100%25", "what?#", "~*'!,;:@$"]
    for key in keys:
        write(real_world, key, key.encode())
    for key in keys:
        assert read(real_world, key) == ("MISS", key.encode())
        assert read(real_world, key) == ("HIT", key.encode())
        assert real_world.get(key, "latest").cache == "VALIDATED"


def test_foo_and_foo_slash_and_foo_slash_bar_are_three_objects(world):
    # On the scripted origin, as SeaweedFS keeps keys in a tree of folders.
    keys = ["foo", "foo/", "foo/bar"]
    for key in keys:
        world.put(key, key.encode())
    for outcome in ("MISS", "HIT"):
        assert [read(world, key) for key in keys] == [(outcome, key.encode()) for key in keys]


def test_list_head_and_get_give_one_quoted_etag(real_world):
    world = real_world
    write(world, "key", b"body")
    [listed] = world.s3.list_objects_v2(Bucket=world.bucket)["Contents"]
    assert listed["ETag"][0] == listed["ETag"][-1] == '"'
    for outcome in ("MISS", "HIT"):
        assert world.head("key").headers["ETag"] == listed["ETag"]
        assert read(world, "key", IfMatch=listed["ETag"]) == (outcome, b"body")
    assert world.get("key").headers["ETag"] == listed["ETag"]
    assert refusal(world, "key", IfMatch='"other"') == "PreconditionFailed"
    assert refusal(world, "key", IfNoneMatch=listed["ETag"]) == "304"


def test_boto3_accepts_ranges_of_an_object_that_has_a_checksum(real_world):
    write(real_world, "key", body := payload(3 * BLOCK), ChecksumAlgorithm="CRC32")
    ranged = {"Range": "bytes=5-9", "ChecksumMode": "ENABLED"}
    assert read(real_world, "key", **ranged) == ("MISS", body[5:10])
    assert read(real_world, "key") == ("PARTIAL", body)
    assert read(real_world, "key", **ranged) == ("HIT", body[5:10])


def test_a_multipart_object_downloads_in_parallel_ranges_and_validates(real_world):
    world, body = real_world, payload(11 * MIB)
    parts = TransferConfig(multipart_threshold=5 * MIB, multipart_chunksize=5 * MIB)
    for key in ("ranged", "whole"):
        world.origin.upload_fileobj(io.BytesIO(body), world.bucket, key, Config=parts)
    for _ in ("cold", "warm"):
        world.s3.download_fileobj(world.bucket, "ranged", target := io.BytesIO(), Config=parts)
        assert target.getvalue() == body
    assert read(world, "whole") == ("MISS", body)
    assert world.get("ranged", "latest").served == ("VALIDATED", body)
    assert world.get("whole", "latest").served == ("VALIDATED", body)


def test_a_named_version_is_immutable_and_never_replaces_the_current(make_world, versioned_bucket):
    world = make_world(versioned_bucket)
    first = write(world, "key", b"first")["VersionId"]
    write(world, "key", b"second")
    assert read(world, "key") == ("MISS", b"second")
    assert read(world, "key", VersionId=first) == ("MISS", b"first")
    assert read(world, "key") == ("HIT", b"second")
    assert read(world, "key", VersionId=first) == ("HIT", b"first")
    world.origin.delete_object(Bucket=world.bucket, Key="key")
    world.set_props(SYNCHRONIZE)
    assert refusal(world, "key") == "NoSuchKey"
    assert read(world, "key", VersionId=first)[1] == b"first"


def test_the_null_version_is_not_taken_for_immutable(world):
    world.put("key", b"old")
    assert world.get("key", "versionId=null").served[1] == b"old"
    world.put("key", b"new")
    assert world.get("key", "versionId=null&latest").served[1] == b"new"


def test_the_null_version_is_not_taken_for_the_current(world):
    world.put("key", b"from before versioning")
    world.origin.create_bucket(world.bucket, versioned=True)
    world.warm("key", b"current")
    assert world.get("key", "versionId=null").served[1] == b"from before versioning"
    assert world.get("key").served == ("HIT", b"current")


def test_boto3_raises_the_errors_that_it_would_raise_directly(real_world):
    with pytest.raises(real_world.s3.exceptions.NoSuchKey):
        read(real_world, "missing")
    with pytest.raises(real_world.s3.exceptions.NoSuchBucket):
        real_world.s3.get_object(Bucket="no-such-bucket", Key="key")
    write(real_world, "key", b"body")
    assert refusal(real_world, "key", Range="bytes=4-") == "InvalidRange"
