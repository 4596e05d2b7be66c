"""Against SeaweedFS, which checks every signature."""

import gzip
import hashlib
from contextlib import closing

import pytest

from proxy.errors import NotFoundError, ObjectChangedError, OriginError
from proxy.origin.digests import Verifier
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.ranges import ByteRange

BODY = bytes(range(256)) * 64


@pytest.fixture
async def origin(connect, seaweed_client, seaweed_credentials):
    return connect(seaweed_client.meta.endpoint_url)


@pytest.fixture
def put(seaweed_client, seaweed_bucket):
    def store(body=BODY, key="key", **options):
        seaweed_client.put_object(Bucket=seaweed_bucket, Key=key, Body=body, **options)
        return ObjectRef(seaweed_bucket, key)

    return store


@pytest.mark.parametrize("key", ["lib++.rpm", "img (1).jpg", "a=b&c", "日本/é", "50%25?#"])
async def test_keys_are_signed_as_sent(origin, put, read_all, key):
    assert await read_all(origin.get(put(key=key), fresh=True)) == BODY


async def test_head_and_get_describe_an_object_alike(origin, put):
    ref = put(Metadata={"owner": "a  b"}, ChecksumAlgorithm="SHA256")
    info = await origin.head(ref)
    with closing(await origin.get(ref)) as download:
        assert download.info == info
    headers = {name.lower(): value for name, value in info.headers}
    assert headers["x-amz-meta-owner"] == "a  b"
    assert not headers.keys() & {"date", "server", "content-length", "x-amz-request-id"}
    assert ("sha256", hashlib.sha256(BODY).hexdigest()) in info.digests
    assert (info.attributes.size, info.pin) == (len(BODY), headers["etag"])


@pytest.mark.parametrize("asked", [(5, 10), (-7,), (16000,), (0, 10**9), (-(10**9),)])
async def test_a_range_brings_its_bytes(origin, put, read_all, asked):
    asked = ByteRange(*asked)
    assert await read_all(origin.get(put(), asked)) == BODY[slice(*asked)]


async def test_an_empty_object_is_read(origin, put, read_all):
    assert await read_all(origin.get(put(b""))) == b""


async def test_gzip_is_not_inflated(origin, put, read_all):
    packed = gzip.compress(BODY)
    assert await read_all(origin.get(put(packed, ContentEncoding="gzip"))) == packed


async def test_a_pin_holds_until_the_object_changes(origin, put, read_all, seaweed_client):
    ref = put()
    pin = (await origin.head(ref)).pin
    assert await read_all(origin.get(ref, ByteRange(9, 20), pin=pin)) == BODY[9:20]
    put(b"short")
    with pytest.raises(ObjectChangedError):
        await origin.get(ref, ByteRange(9, 20), pin=pin)
    seaweed_client.delete_object(Bucket=ref.bucket, Key=ref.key)
    with pytest.raises(ObjectChangedError):
        await origin.get(ref, pin=pin)


async def test_a_missing_bucket_is_not_a_missing_object(origin, seaweed_bucket):
    for read in (origin.head, origin.get):
        with pytest.raises(NotFoundError, match="NoSuchKey"):
            await read(ObjectRef(seaweed_bucket, "absent"))
    with pytest.raises(OriginError, match="NoSuchBucket") as raised:
        await origin.get(ObjectRef("absent", "key"))
    assert not isinstance(raised.value, NotFoundError)


async def test_versions_are_read_by_id(
    origin, read_all, seaweed_client, versioned_bucket, seaweed_bucket
):
    where = {"Bucket": versioned_bucket, "Key": "key"}
    version = seaweed_client.put_object(**where, Body=b"old")["VersionId"]
    seaweed_client.delete_object(**where)
    assert await read_all(origin.get(ObjectRef(versioned_bucket, "key", version))) == b"old"
    assert await origin.keeps_versions(versioned_bucket) is True
    assert await origin.keeps_versions(seaweed_bucket) is False


async def test_unsigned_requests_may_not_ask_about_versions(connect, seaweed_client, put):
    origin = connect(seaweed_client.meta.endpoint_url, anonymous=True)
    assert await origin.keeps_versions(put().bucket) is None


@pytest.mark.parametrize("algorithm", ["CRC32C", "CRC64NVME", "SHA256"])
async def test_a_multipart_object_passes_its_digests(
    origin, read_all, seaweed_client, seaweed_bucket, algorithm
):
    where = {"Bucket": seaweed_bucket, "Key": "parts"}
    upload = seaweed_client.create_multipart_upload(**where, ChecksumAlgorithm=algorithm)
    where["UploadId"] = upload["UploadId"]
    part = seaweed_client.upload_part(**where, PartNumber=1, Body=BODY, ChecksumAlgorithm=algorithm)
    parts = [{"PartNumber": 1} | {name: part[name] for name in ("ETag", f"Checksum{algorithm}")}]
    seaweed_client.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})
    ref = ObjectRef(seaweed_bucket, "parts")
    verifier = Verifier((await origin.head(ref)).digests)
    verifier.update(body := await read_all(origin.get(ref)))
    verifier.verify()
    assert body == BODY


async def test_any_call_is_relayed_under_our_signature(origin, relay, stream, seaweed_bucket):
    theirs = [("Authorization", "theirs"), ("X-Amz-Date", "1999"), ("x-amz-meta-a", "é  b")]
    length = ("Content-Length", str(2 * len(BODY)))
    upload = Call("PUT", seaweed_bucket, "a b", (), [*theirs, length], stream(BODY, BODY))
    assert await relay(origin, upload) == (200, b"")
    assert await relay(origin, Call("GET", seaweed_bucket, "a b")) == (200, BODY * 2)
    assert await relay(origin, Call("PUT", seaweed_bucket, "big", body=BODY * 99)) == (200, b"")

    query = [("prefix", "a "), ("list-type", "2"), ("X-Amz-Signature", "theirs")]
    assert b"<Key>a b</Key>" in (await relay(origin, Call("GET", seaweed_bucket, "", query)))[1]
    assert seaweed_bucket.encode() in (await relay(origin, Call("GET", "", "")))[1]

    doomed = b"<Delete><Object><Key>a b</Key></Object></Delete>"
    await relay(origin, Call("POST", seaweed_bucket, "", [("delete", "")], body=doomed))
    status, body = await relay(origin, Call("GET", seaweed_bucket, "a b"))
    assert (status, b"NoSuchKey" in body) == (404, True)
