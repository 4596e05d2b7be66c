"""A store with no server around it."""

import contextlib

from proxy.config.settings import CacheSettings
from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import ObjectInfo, ObjectRef
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description
from proxy.store.store import Store
from proxy.store.volume import Volume

REF = ObjectRef("data", "key")


@contextlib.asynccontextmanager
async def opened_store(directory, **settings):
    settings = CacheSettings(**{"dir": directory, "size": 2**24, "block_size": 4096} | settings)
    with contextlib.closing(Volume(settings)) as volume:
        store = Store(volume)
        try:
            yield store
        finally:
            await store.close()


def report(store, size, ref=REF, etag="a", sent_at=None):
    info = ObjectInfo(Attributes(size, etag=etag), [("ETag", f'"{etag}"')], pin=f'"{etag}"')
    sent_at = store.volume.shared.now() if sent_at is None else sent_at
    return OriginReport(ref, "source", Description.of(info), sent_at, fresh=False)
