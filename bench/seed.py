"""Fills a cache directory through the store itself, which is far quicker than reading each key."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from bench.objects import Object
from bench.origin import read_object
from bench.processes import Server
from proxy.config.settings import CacheSettings, OriginSettings
from proxy.origin.protocol import ObjectRef
from proxy.origin.s3.headers import describe
from proxy.origin.s3.origin import S3Origin
from proxy.store.index import changes, record_writer
from proxy.store.index.transaction import Transaction
from proxy.store.model.description import Description
from proxy.store.store import Store
from proxy.store.volume import Volume

_BATCH = 5000


def seed(directory: Path, size: int, origin: Server, objects: Sequence[Object]) -> None:
    """Leave the cache as a read of each object, all of one bucket, from `origin` would."""

    async def fill(volume: Volume) -> None:
        remote, store = (
            S3Origin(OriginSettings(url=origin.url, anonymous=True), "seed"),
            Store(volume),
        )
        source = remote.source(objects[0].bucket)
        rebuilder = asyncio.create_task(record_writer.keep_rebuilding(volume, store.change))
        try:
            for start in range(0, len(objects), _BATCH):
                await store.change(partial(_insert, source, objects[start : start + _BATCH]))
        finally:
            rebuilder.cancel()
            await store.close()
            await remote.close()

    with closing(Volume(CacheSettings(dir=directory, size=size))) as volume:
        asyncio.run(fill(volume))


def _insert(source: str, objects: Sequence[Object], transaction: Transaction) -> None:
    for item in objects:
        reply = read_object(item, {"x-amz-checksum-mode": "ENABLED"})
        headers = [(name.encode(), value.encode()) for name, value in reply.headers.items()]
        description = Description.of(describe(headers, item.size))
        ref, now = ObjectRef(item.bucket, item.key), transaction.volume.shared.now()
        report = changes.OriginReport(ref, source, description, now, fresh=False)
        changes.insert(transaction, report, b"".join(reply.body))
