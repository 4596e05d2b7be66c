from contextlib import closing
from datetime import UTC, datetime

import pytest

from proxy.errors import NotFoundError, ObjectChangedError
from proxy.origin.inventory import HistoryUnknownError, find_version, take_inventory
from proxy.origin.protocol import ObjectRef

KEYS = [
    "d/a.txt",
    "d/a/b",
    "d/a/c d+e",
    "d/a0",
    "d/é",
    *(f"d/n{number:02}" for number in range(30)),
]


async def inventory(origin, bucket, **options):
    pages = take_inventory(origin, bucket, "d/", **options)
    return sorted([listed async for page in pages for listed in page], key=lambda it: it.key)


async def body_of(origin, ref, **options):
    with closing(await origin.get(ref, **options)) as download:
        return bytes(await download.read())


async def test_an_inventory_has_each_object_once_and_as_it_is_found_alone(origin, backend):
    for key in [*KEYS, "e"]:
        backend.put(key, key.encode())
    found = await inventory(origin, backend.bucket, versions=False)
    assert [listed.key for listed in found] == sorted(KEYS)
    alone = await find_version(origin, backend.bucket, "d/a.txt", versions=False)
    assert alone._replace(sent_at=0) == found[0]._replace(sent_at=0)
    assert await find_version(origin, backend.bucket, "d/n", versions=False) is None
    assert await find_version(origin, backend.bucket, "d/a", versions=False) is None


@pytest.mark.parametrize("backend", ["s3", "azure"], indirect=True)
async def test_a_listed_etag_holds_a_read_to_its_version(origin, backend):
    backend.put("d/key", b"old")
    [listed] = await inventory(origin, backend.bucket, versions=False)
    ref, pin = ObjectRef(backend.bucket, "d/key"), origin.pin_for(listed.etag)
    assert await body_of(origin, ref, pin=pin) == b"old"
    backend.put("d/key", b"new")
    with pytest.raises(ObjectChangedError):
        await origin.get(ref, pin=pin)


@pytest.mark.parametrize("backend", ["s3"], indirect=True)
@pytest.mark.parametrize("page_keys", [2, 7, 1000])
async def test_seaweedfs_versions_are_listed_and_read(
    origin, backend, seaweed_client, monkeypatch, page_keys
):
    bucket, list_page = backend.bucket, origin.list_page
    monkeypatch.setattr(
        origin, "list_page", lambda name, query: list_page(name, query._replace(limit=page_keys))
    )
    seaweed_client.put_bucket_versioning(
        Bucket=bucket, VersioningConfiguration={"Status": "Enabled"}
    )
    versions = {
        key: seaweed_client.put_object(Bucket=bucket, Key=key, Body=b"old")["VersionId"]
        for key in KEYS[:12] * 2
    }
    seaweed_client.delete_object(Bucket=bucket, Key="d/a0")
    del versions["d/a0"]
    found = await inventory(origin, bucket, versions=True)
    assert [(it.key, it.attributes.version) for it in found] == sorted(versions.items())
    assert await find_version(origin, bucket, "d/a", versions=True) is None
    alone = await find_version(origin, bucket, "d/a.txt", versions=True)
    assert alone.attributes.version == versions["d/a.txt"]
    past = inventory(origin, bucket, versions=True, as_of=datetime.now(UTC))
    if page_keys == 1000:
        assert [it[:3] for it in await past] == [it[:3] for it in found]
    else:
        with pytest.raises(HistoryUnknownError, match="can skip versions"):
            await past
    backend.put("d/a/b", b"new")
    assert await body_of(origin, ObjectRef(bucket, "d/a/b", versions["d/a/b"])) == b"old"


@pytest.mark.parametrize("backend", ["strict_gcs"], indirect=True)
async def test_gcs_reads_the_listed_generation_or_nothing(origin, backend):
    backend.put("d/key", b"old")
    [listed] = await inventory(origin, backend.bucket, versions=True)
    ref = ObjectRef(backend.bucket, "d/key", listed.attributes.version)
    assert await body_of(origin, ref) == b"old"
    backend.put("d/key", b"new")
    with pytest.raises(NotFoundError, match="NoSuchVersion"):
        await origin.get(ref)
