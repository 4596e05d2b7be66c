"""The emulators keep no past versions, so these answers are scripted from the clouds' manuals."""

import json
from contextlib import asynccontextmanager, closing
from datetime import datetime

import pytest

from proxy.config.settings import OriginSettings
from proxy.origin.inventory import HistoryUnknownError
from proxy.origin.protocol import ObjectRef
from proxy.origin.registry import origin_class
from tests.support import emulators
from tests.support.memory_s3 import LAST_MODIFIED, Reply, elements


def day(number):
    return f"2025-03-{number:02}T00:00:00.0000000Z"


def noon(number):
    return datetime.fromisoformat(f"2025-03-{number:02}T12:00Z")


@asynccontextmanager
async def connect(**settings):
    origin = origin_class(settings["provider"])(OriginSettings(retries=0, **settings), "us")
    try:
        yield origin
    finally:
        await origin.close()


def versions_in(objects):
    return [(listed.key, listed.attributes.version) for listed in objects]


async def test_gcs_gives_the_generations_that_were_live(scripted, take, monkeypatch):
    items = [
        {"name": key, "size": "1", "generation": str(made), "updated": day(9)}
        | {"timeCreated": day(made)}
        | ({"timeDeleted": day(ended)} if ended else {})
        for key, made, ended in [("a", 1, 3), ("a", 3, None), ("b", 1, 2), ("b", 4, None)]
    ]

    def answer(call, **_):
        if not call.key.endswith("/o"):
            found = {"name": "data", "timeCreated": day(1), "versioning": {"enabled": True}}
        else:
            assert call.query["versions"] == "true"
            at = int(call.query.get("pageToken", 0))
            token = {"nextPageToken": str(at + 1)} if items[at + 1 :] else {}
            found = {"kind": "storage#objects", "items": items[at : at + 1], **token}
        return Reply(200, {}, json.dumps(found).encode())

    monkeypatch.setattr(scripted, "answer", answer)
    async with connect(provider="gcs", url=scripted.url, anonymous=True) as gcs:
        assert versions_in(await take(source=gcs, as_of=noon(1))) == [("a", "1"), ("b", "1")]
        assert versions_in(await take(source=gcs, as_of=noon(3))) == [("a", "3")]
        assert versions_in(await take(source=gcs, as_of=noon(4))) == [("a", "3"), ("b", "4")]


async def test_azure_gives_and_reads_the_versions_that_were_current(scripted, take, monkeypatch):
    facts = {"Last-Modified": LAST_MODIFIED, "Etag": "0x8D"}
    properties = elements(**facts, BlobType="BlockBlob", **{"Content-Length": 28})
    blobs = "".join(
        f"<Blob>{elements(Name=key, VersionId=day(made), **current)}"
        f"<Properties>{properties}</Properties></Blob>"
        for key, made, current in [
            ("a", 1, {}),
            ("a", 2, {"IsCurrentVersion": "true"}),
            ("b", 3, {}),
        ]
    )

    def answer(call, **_):
        if version := call.query.get("versionid"):
            return Reply(200, facts | {"x-ms-version-id": version}, version.encode())
        assert call.query["include"] == "versions"
        page = f"<EnumerationResults><Blobs>{blobs}</Blobs><NextMarker/></EnumerationResults>"
        return Reply(200, {"Content-Type": "application/xml"}, page.encode())

    monkeypatch.setattr(scripted, "answer", answer)
    account = {"account": emulators.AZURE_ACCOUNT, "key": emulators.AZURE_KEY}
    url = f"{scripted.url}/{emulators.AZURE_ACCOUNT}"
    async with connect(provider="azure", url=url, **account) as azure:
        assert versions_in(await take(source=azure, as_of=noon(1))) == [("a", day(1))]
        assert versions_in(await take(source=azure, as_of=noon(2))) == [("a", day(2))]
        with pytest.raises(HistoryUnknownError, match="'b' was deleted"):
            await take(source=azure, as_of=noon(3))
        ref = ObjectRef("data", "a", day(1))
        assert (await azure.head(ref)).attributes.version == day(1)
        with closing(await azure.get(ref)) as download:
            assert bytes(await download.read()) == day(1).encode()
