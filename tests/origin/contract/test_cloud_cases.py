"""What only one cloud does: KMS keys and payers on GCS, and blocks and signatures on Azure."""

import hashlib
from contextlib import closing

import pytest

from proxy.errors import OriginError
from proxy.origin.azure import blocks
from proxy.origin.facade.bodies import BLOCK_BYTES
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.ranges import ByteRange
from tests.support.payloads import payload

on_kms = pytest.mark.parametrize("backend", ["kms_gcs"], indirect=True)
on_azure = pytest.mark.parametrize("backend", ["azure"], indirect=True)


@on_kms
def test_an_object_under_a_kms_key_has_one_etag(world):
    at = {"Bucket": world.bucket, "Key": "key"}
    etag = world.s3.put_object(**at, Body=b"first")["ETag"]
    assert world.get("key").served == ("MISS", b"first")
    assert world.s3.list_objects_v2(Bucket=world.bucket)["Contents"][0]["ETag"] == etag
    assert world.get("key", headers={"If-Match": etag}).served == ("HIT", b"first")
    assert world.s3.put_object(**at, Body=b"other", IfMatch=etag)["ETag"] != etag


@on_kms
async def test_a_kms_key_keeps_checksums_out_of_listings_only(origin, backend):
    backend.put("key", b"x")
    [listed] = [each async for page in origin.list(backend.bucket, "") for each in page]
    assert (listed.attributes.md5, listed.attributes.crc32c) == (None, None)
    info = await origin.head(ObjectRef(backend.bucket, "key"))
    assert {digest.algorithm for digest in info.digests} == {"crc32c", "md5"}


@on_kms
def test_a_part_under_a_kms_key_has_its_md5_and_completes(world):
    at = {"Bucket": world.bucket, "Key": "key"}
    at["UploadId"] = world.s3.create_multipart_upload(**at)["UploadId"]
    etag = world.s3.upload_part(**at, PartNumber=1, Body=b"part")["ETag"]
    assert etag == f'"{hashlib.md5(b"part").hexdigest()}"'
    parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    world.s3.complete_multipart_upload(**at, MultipartUpload=parts)
    assert world.get("key").body == b"part"


@on_azure
def test_a_put_that_another_overtakes_is_retried_by_the_sdk(world, backend, monkeypatch):
    stage, rivals = blocks.stage, [payload(BLOCK_BYTES + 2)]

    async def overtaken(account, ref, *rest):
        staged = await stage(account, ref, *rest)
        if rivals:
            await account.blob(ref).stage_block("r" * 64, rivals.pop())
            await account.blob(ref).commit_block_list(["r" * 64])
        return staged

    monkeypatch.setattr(blocks, "stage", overtaken)
    body, retrying = payload(BLOCK_BYTES + 1), world.client(config=None)
    answer = retrying.put_object(Bucket=world.bucket, Key="key", Body=body)
    assert answer["ResponseMetadata"]["RetryAttempts"] == 1
    assert world.get("key").body == body


@on_azure
async def test_azure_accepts_our_signature_of_a_conditional_range(origin, backend):
    ref = ObjectRef(backend.bucket, "a b+é/%41&=?")
    backend.put(ref.key, b"0123")
    pin = (await origin.head(ref)).pin
    with closing(await origin.get(ref, ByteRange(1, 3), pin=pin)) as download:
        assert bytes(await download.read()) == b"12"


async def test_gcs_bills_the_project_only_if_told_to(
    make_origin, strict_gcs, strict_gcs_backend, monkeypatch
):
    async def no_token(_):
        return []

    monkeypatch.setattr("proxy.origin.gcs.credentials.Credentials.headers", no_token)
    settings, ref = strict_gcs_backend.settings, ObjectRef("data", "key")
    strict_gcs.payer = settings["project"]
    origin = make_origin(settings, anonymous=False, requester_pays=True)
    async with origin.relay(Call("PUT", "data", "key", body=b"x")) as answer:
        assert answer.status == 200
    assert [each.key async for page in origin.list("data", "") for each in page] == ["key"]
    with closing(await origin.get(ref)) as download:
        assert bytes(await download.read()) == b"x"
    with pytest.raises(OriginError, match="400"):
        await make_origin(settings).head(ref)
