"""The facade's own promises, on the clouds behind it."""

import pytest
from botocore.exceptions import ClientError

from proxy.origin.aws_chunked import Encoder
from proxy.origin.facade.bodies import BLOCK_BYTES
from proxy.origin.facade.cloud import ABSENT, HIDDEN
from proxy.origin.protocol import Call, ObjectRef
from tests.support.job_client import JobClient
from tests.support.payloads import base64_digest, payload

ONLY_CLOUDS = True


def begin(world, key="key"):
    at = {"Bucket": world.bucket, "Key": key}
    return at | {"UploadId": world.s3.create_multipart_upload(**at)["UploadId"]}


def put_part(world, upload, number, body):
    answer = world.s3.upload_part(**upload, PartNumber=number, Body=body)
    return {"PartNumber": number, "ETag": answer["ETag"]}


def test_an_upload_is_hidden_outlives_a_restart_and_leaves_nothing(world, backend):
    upload = begin(world)
    put_part(world, upload, 1, b"replaced")
    parts = [put_part(world, upload, number, b"%d," % number) for number in range(1, 35)]
    listing = world.s3.list_objects_v2(Bucket=world.bucket, Delimiter="/")
    assert listing["KeyCount"] == 0
    assert world.get(backend.keys()[0]).status == 404
    world.restart()
    world.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts[:1] + parts[2:]})
    assert world.get("key").body == b"".join(b"%d," % n for n in range(1, 35) if n != 2)
    assert backend.keys() == ["key"]


def test_a_bad_completion_is_refused_and_an_abort_clears_up(world, backend):
    upload = begin(world)
    first, second = put_part(world, upload, 1, b"a"), put_part(world, upload, 2, b"b")
    for code, changes, parts in [
        ("InvalidPart", {}, [first | {"ETag": second["ETag"]}]),
        ("InvalidPartOrder", {}, [second, first]),
        ("NoSuchUpload", {"Key": "other"}, [first]),
    ]:
        with pytest.raises(ClientError, match=rf"\({code}\)"):
            world.s3.complete_multipart_upload(**upload | changes, MultipartUpload={"Parts": parts})
    world.s3.abort_multipart_upload(**upload)
    assert backend.keys() == []
    with pytest.raises(ClientError, match="NoSuchUpload"):
        put_part(world, upload, 3, b"c")


def test_a_long_body_with_a_trailer_is_stored_bare_and_only_if_it_is_right(world):
    body = payload(BLOCK_BYTES + 5)
    headers = {
        "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "x-amz-decoded-content-length": str(len(body)),
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    trailer = {"x-amz-checksum-crc32": base64_digest("crc32", body)}
    framed = Encoder(len(body)).feed(body) + Encoder.finish(trailer)
    wrong = {"Content-MD5": base64_digest("md5", b"other")}
    assert world.request("PUT", world.path("key"), headers | wrong, framed).status == 400
    assert world.get("key").status == 404
    assert world.request("PUT", world.path("key"), headers, framed).status == 200
    assert world.get("key").body == body


def test_conditional_writes_are_honoured(world):
    at = {"Bucket": world.bucket, "Key": "key"}
    etag = world.s3.put_object(**at, Body=b"first", IfNoneMatch="*")["ETag"]
    world.s3.put_object(**at, Body=b"second", IfMatch=etag)
    for condition in ({"IfNoneMatch": "*"}, {"IfMatch": etag}):
        with pytest.raises(ClientError, match="PreconditionFailed"):
            world.s3.put_object(**at, Body=b"third", **condition)
    assert world.get("key").body == b"second"


@pytest.mark.parametrize("backend", ["strict_gcs", "azure"], indirect=True)
async def test_the_cloud_itself_refuses_a_write_that_lost_a_race(origin, backend, monkeypatch):
    ref = ObjectRef(backend.bucket, "key")
    backend.put("key", b"old")
    stale = (await origin.head(ref)).pin
    backend.put("key", b"winner")
    for condition in (ABSENT, stale):

        async def checked_too_early(*_, condition=condition):
            return condition

        monkeypatch.setattr("proxy.origin.facade.writes.condition_of", checked_too_early)
        async with origin.relay(Call("PUT", backend.bucket, "key", body=b"loser")) as answer:
            assert answer.status == 412
    assert (await origin.head(ref)).attributes.size == len(b"winner")


def test_what_is_not_offered_is_refused_by_name(world, backend):
    at = {"Bucket": world.bucket, "Key": "key"}
    with pytest.raises(ClientError, match=r"NotImplemented.*\?tagging"):
        world.s3.put_object_tagging(**at, Tagging={"TagSet": []})
    with pytest.raises(ClientError, match=r"NotImplemented.*versions"):
        world.s3.list_object_versions(Bucket=world.bucket)
    with pytest.raises(ClientError, match=r"NotImplemented.*x-amz-server-side-encryption"):
        world.s3.put_object(**at, Body=b"x", ServerSideEncryption="aws:kms")
    with pytest.raises(ClientError, match="AccessDenied"):
        world.s3.put_object(Bucket=world.bucket, Key=f"{HIDDEN}x", Body=b"x")
    with pytest.raises(ClientError, match="InvalidArgument"):
        world.s3.list_objects_v2(Bucket=world.bucket, ContinuationToken="nonsense")
    assert backend.keys() == []


def test_a_copy_job_within_a_cloud_copies_once(world, backend):
    bodies = {"small": b"small", "large": payload(6 * 2**20)}
    for key, body in bodies.items():
        backend.put(f"from/{key}", body)
    order = {"prefix": "from/", "to_bucket": world.bucket, "to_prefix": "to/", "blob_threshold": 1}
    assert JobClient(world).counts("cp", **order) == {"done": 2}
    copies = [key for key in backend.keys() if key.startswith("to/")]  # noqa: SIM118
    assert {key.rpartition("/")[2]: world.get(key).body for key in copies} == bodies
    assert JobClient(world).counts("cp", **order) == {"skipped": 2}
