"""Bodies in every form reach the origin as their payload, and bad ones leave nothing there."""

import gzip
import hashlib
import io

import pytest
from botocore.httpchecksum import AwsChunkedWrapper, CrtCrc64NvmeChecksum

from tests.support.chunked import KEYS, SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER, chunked_put
from tests.support.payloads import base64_digest, payload
from tests.support.raw import RawConnection, raw_request
from tests.support.script import Status
from tests.support.waiting import wait_until

LARGE = 2**21 + 17  # streamed, and not held whole
SIZES = [0, 70_000, LARGE]


def framed(world, content, form, algorithm=None, **options):
    return chunked_put(world.url, world.path("key"), content, form, algorithm, **options)


def put(world, headers, body):
    return world.request("PUT", world.path("key"), headers, body)


def stored(world):
    return world.origin.get_object(Bucket=world.bucket, Key="key", ChecksumMode="ENABLED")


def assert_nothing_is_stored(world, size):
    if size == LARGE:
        wait_until(lambda: world.origin.cut_short, "the origin sees the upload break off")
    assert "PUT" not in world.origin.methods
    assert not world.origin.buckets[world.bucket].current


@pytest.mark.parametrize(
    ("form", "algorithm"),
    [
        (SIGNED, None),
        (UNSIGNED_TRAILER, None),
        (SIGNED_TRAILER, "crc32c"),
        *((UNSIGNED_TRAILER, name) for name in ("crc32", "sha1", "sha256")),
    ],
)
def test_each_chunked_form_stores_its_payload_and_its_checksum(real_world, form, algorithm):
    for content in map(payload, SIZES):
        response = put(real_world, *framed(real_world, content, form, algorithm))
        assert response.status == 200, response.body
        found = stored(real_world)
        assert found["Body"].read() == content
        assert "ContentEncoding" not in found
        if algorithm:
            assert found[f"Checksum{algorithm.upper()}"] == base64_digest(algorithm, content)


def test_botocores_own_chunks_are_taken_inside_http_chunks(real_world):
    content, name = payload(LARGE), "x-amz-checksum-crc64nvme"
    headers = {
        "Content-Encoding": "aws-chunked",
        "X-Amz-Content-SHA256": UNSIGNED_TRAILER,
        "X-Amz-Decoded-Content-Length": str(LARGE),
        "X-Amz-Trailer": name,
    }
    body = AwsChunkedWrapper(io.BytesIO(content), CrtCrc64NvmeChecksum, name)
    assert put(real_world, headers, body).status == 200
    found = stored(real_world)
    assert found["Body"].read() == content
    assert found["ChecksumCRC64NVME"] == CrtCrc64NvmeChecksum().handle(content)


def test_parts_with_trailers_complete_an_upload_that_demands_checksums(real_world):
    world, parts, contents = real_world, [], [payload(5 * 2**20), b"tail"]
    which = {"Bucket": world.bucket, "Key": "key"}
    upload = world.s3.create_multipart_upload(**which, ChecksumAlgorithm="CRC32")["UploadId"]
    for number, content in enumerate(contents, 1):
        target = world.path("key", f"partNumber={number}&uploadId={upload}")
        sent = world.request("PUT", target, *framed(world, content, SIGNED_TRAILER, "crc32"))
        checksum = sent.headers["x-amz-checksum-crc32"]
        assert checksum == base64_digest("crc32", content)
        parts.append(
            {"PartNumber": number, "ETag": sent.headers["ETag"], "ChecksumCRC32": checksum}
        )
    world.s3.complete_multipart_upload(**which, UploadId=upload, MultipartUpload={"Parts": parts})
    assert world.get("key").body == b"".join(contents)


def test_an_empty_directory_marker_in_signed_chunks_has_no_bytes(real_world):
    path = real_world.path("folder/")
    headers, body = chunked_put(real_world.url, path, b"", SIGNED)
    assert real_world.request("PUT", path, headers, body).status == 200
    found = real_world.origin.head_object(Bucket=real_world.bucket, Key="folder/")
    assert found["ContentLength"] == 0


@pytest.mark.parametrize("size", [100, LARGE])
def test_gzip_bytes_are_stored_as_sent_and_keep_their_encoding(real_world, size):
    content = gzip.compress(payload(size), 1)
    for request in (
        ({"Content-Encoding": "gzip"}, content),
        framed(real_world, content, SIGNED, coding="aws-chunked, gzip"),
        framed(real_world, content, UNSIGNED_TRAILER, "crc32", coding="gzip,aws-chunked"),
    ):
        assert put(real_world, *request).status == 200
        found = real_world.origin.head_object(Bucket=real_world.bucket, Key="key")
        assert found["ContentEncoding"] == "gzip"
        assert found["ETag"] == f'"{hashlib.md5(content).hexdigest()}"'


@pytest.mark.parametrize("size", [5, LARGE])
def test_a_body_of_unstated_length_is_relayed(real_world, size):
    content = payload(size)
    assert put(real_world, {}, iter([content[:3], content[3:]])).status == 200
    assert stored(real_world)["Body"].read() == content


@pytest.mark.parametrize("size", SIZES)
def test_a_wrong_trailer_checksum_leaves_no_object(world, size):
    request = framed(world, payload(size), UNSIGNED_TRAILER, "crc32", checksum="BBBBBA==")
    assert put(world, *request).error == (400, "BadDigest")
    assert_nothing_is_stored(world, size)


@pytest.mark.parametrize(("form", "algorithm"), [(SIGNED, None), (SIGNED_TRAILER, "crc32")])
def test_rightly_signed_chunks_pass_the_check(make_world, seaweed_bucket, form, algorithm):
    world = make_world(seaweed_bucket, keys=KEYS)
    for content in map(payload, SIZES):
        assert put(world, *framed(world, content, form, algorithm)).status == 200
        assert stored(world)["Body"].read() == content


@pytest.mark.parametrize("size", [0, LARGE])
@pytest.mark.parametrize("which", [b";chunk-signature=", b"x-amz-trailer-signature:"])
def test_a_wrong_signature_at_the_very_end_leaves_no_object(make_world, size, which):
    world = make_world(keys=KEYS)
    headers, body = framed(world, payload(size), SIGNED_TRAILER, "crc32")
    at = body.rindex(which) + len(which)
    response = put(world, headers, body[:at] + b"0" * 64 + body[at + 64 :])
    assert response.error == (403, "SignatureDoesNotMatch")
    assert_nothing_is_stored(world, size)


def test_a_signed_chunk_that_was_changed_on_its_way_leaves_no_object(make_world):
    world = make_world(keys=KEYS)
    headers, body = framed(world, b"true", SIGNED)
    response = put(world, headers, body.replace(b"true", b"fake"))
    assert response.error == (403, "SignatureDoesNotMatch")
    assert not world.origin.calls


@pytest.mark.parametrize("size", SIZES)
def test_a_wrong_payload_hash_leaves_no_object(world, size):
    response = put(world, {"x-amz-content-sha256": "0" * 64}, payload(size))
    assert response.error == (400, "XAmzContentSHA256Mismatch")
    assert_nothing_is_stored(world, size)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"x-amz-trailer": "x-amz-checksum-sha1"}, (400, "MalformedTrailerError")),
        ({"x-amz-trailer": ""}, (400, "MalformedTrailerError")),
        ({"x-amz-trailer": "x-amz-acl"}, (400, "InvalidRequest")),
        ({"x-amz-decoded-content-length": "3"}, (400, "IncompleteBody")),
        ({"x-amz-decoded-content-length": "5"}, (400, "IncompleteBody")),
        ({"x-amz-decoded-content-length": "-4"}, (411, "MissingContentLength")),
        ({"x-amz-content-sha256": "STREAMING-OTHERWISE"}, (400, "InvalidArgument")),
    ],
)
def test_headers_that_do_not_fit_the_chunks_are_refused(world, changes, error):
    headers, body = framed(world, b"body", UNSIGNED_TRAILER, "crc32")
    assert put(world, headers | changes, body).error == error
    assert not world.origin.calls


def test_a_client_that_leaves_midway_leaves_no_object_and_no_doubt(world):
    with RawConnection(world.url) as client:
        client.send(raw_request(world.path("key"), method="PUT", body=payload(LARGE))[:-1])
        wait_until(lambda: world.origin.calls, "the proxy has asked for the bucket's region")
    assert_nothing_is_stored(world, LARGE)
    world.put("key", b"body")
    wait_until(lambda: world.get("key").cache == "HIT", "the key is trusted again")


def test_an_empty_put_that_expects_100_does_not_stall_the_next(world):
    with RawConnection(world.url) as client:
        for body in (b"", b"body"):
            headers = {"Expect": "100-continue", "Content-Length": len(body)}
            assert client.exchange(raw_request(world.path("key"), headers, "PUT")).status == 100
            client.send(body)
            assert client.receive().status == 200
    assert world.get("key").body == b"body"


def test_a_small_body_is_sent_again_when_the_origin_stumbles(make_world):
    world = make_world(origin={"retries": 1})
    world.origin.fail(Status(503, "SlowDown"), method="PUT")
    assert put(world, *framed(world, b"body", SIGNED)).status == 200
    assert [call.body for call in world.origin.calls] == [b"body", b"body"]


def test_a_refusal_of_a_long_body_reaches_the_client_that_is_still_sending(real_world):
    with pytest.raises(real_world.s3.exceptions.NoSuchBucket):
        real_world.s3.put_object(Bucket="no-such-bucket", Key="key", Body=bytes(2**24))
