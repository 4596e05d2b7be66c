"""Keeping an index as an entry of the cache, for other workers and for the next start.

It is charged, checked and evicted like any other entry. Its bucket is one that no request can
name, and its key follows from the shard's version, so it never needs to be invalidated.
"""

import hashlib
import secrets
from contextlib import suppress

import msgspec

from proxy.archives.index import LAYOUT, Index
from proxy.archives.shard import Version
from proxy.errors import DiskError
from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.disk.files import Extent
from proxy.store.draft import Draft
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description, Facts
from proxy.store.model.schema import OWN_BUCKET
from proxy.store.model.write_fence import Write
from proxy.store.store import Store


def stored_name(version: Version) -> ObjectRef:
    digest = hashlib.sha256(msgspec.json.encode([LAYOUT, *version])).hexdigest()
    return ObjectRef(OWN_BUCKET, digest)


async def load(store: Store, name: ObjectRef) -> Index | None:
    entry = store.catalog.lookup(name)
    if entry is None:
        return None
    parts, offset = [], 0
    with suppress(DiskError, OSError):
        while offset < entry.size and entry.stored == entry.size:
            # With `rehash` a thread reads each block, and hands over the bytes that it checked.
            piece = await store.read(entry, Span(offset, entry.size), rehash=True)
            if not piece or isinstance(piece, Extent):
                break
            parts.append(piece)
            offset += len(piece)
    if offset < entry.size:
        with suppress(DiskError):
            await store.change(lambda transaction: transaction.delete(entry.id, name))
        return None
    store.volume.policy.on_read(entry.id, 0)
    return Index(b"".join(parts))


async def save(store: Store, name: ObjectRef, index: Index) -> None:
    """Without room or a working disk, nothing is saved."""
    size = len(index.content)
    facts = msgspec.json.encode(Facts(Attributes(size), (), None))
    description = Description(size, b"", b"", b"", facts)
    draft = Draft(store, Write(secrets.randbits(62), store.worker, OWN_BUCKET, [name.key]))
    try:
        await draft.open(size)
        await draft.append(index.content)
        if draft.is_whole:
            now = store.volume.shared.now()
            await draft.publish(OriginReport(name, "", description, now, fresh=False))
    finally:
        await draft.discard()
