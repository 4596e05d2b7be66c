"""The cached copies of a snapshot's objects: counting them, and dropping those nobody wants."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import msgspec

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.index.space import SLICE
from proxy.store.index.superseding import supersede
from proxy.store.index.transaction import Transaction
from proxy.store.snapshots.model import KEPT_MARK, SnapshotInfo
from proxy.store.snapshots.snapshot import Snapshot
from proxy.store.store import Store

_PAGE_KEYS = 256
# Every copy of the next keys, as one JSON value, so that the thread lets go of the GIL only once.
_COPIES = f"""
    SELECT json_group_array(json_array(
        id, key, version_id, size, stored, json_extract(CAST(facts AS TEXT), '$[0].etag')
    )) FROM entries WHERE bucket = :bucket AND key IN (
        SELECT DISTINCT key FROM entries
        WHERE bucket = :bucket AND key >= :first AND key < CAST(:bound AS TEXT)
        ORDER BY key LIMIT {_PAGE_KEYS}
    )
"""


class _Copy(NamedTuple):
    id: int
    key: str
    version_id: str
    size: int
    stored: int
    etag: str | None


_decode = msgspec.json.Decoder(list[_Copy]).decode


async def count_cached(store: Store, snapshot: Snapshot) -> tuple[int, int]:
    """How many of its objects are cached whole, and how many of its bytes. Raises `DiskError`.

    It walks the cached entries under the snapshot's prefixes, which takes seconds for a million.
    """
    objects = total = 0
    async for copies in _copies_under(store, snapshot.info):
        frozen = await asyncio.to_thread(snapshot.find_all, [copy.key for copy in copies])
        stored: dict[str, int] = {}
        for copy in copies:
            wanted = frozen.get(copy.key)
            is_readable = not copy.version_id or copy.version_id.startswith(KEPT_MARK)
            if is_readable and wanted and wanted.is_held_by(copy.size, copy.etag):
                stored[copy.key] = max(stored.get(copy.key, 0), copy.stored)
        objects += sum(length == frozen[key].size for key, length in stored.items())
        total += sum(stored.values())
    return objects, total


async def drop_unwanted(store: Store, removed: SnapshotInfo) -> None:
    """Drop the old versions that were kept for that snapshot alone. Raises `DiskError`."""

    def drop(copies: list[_Copy], transaction: Transaction) -> None:
        for copy in copies:
            supersede(transaction, copy.id, ObjectRef(removed.bucket, copy.key, copy.version_id))

    async for copies in _copies_under(store, removed):
        kept = [copy for copy in copies if copy.version_id.startswith(KEPT_MARK)]
        for start in range(0, len(kept), SLICE):
            await store.change(partial(drop, kept[start : start + SLICE]))


async def _copies_under(store: Store, info: SnapshotInfo) -> AsyncIterator[list[_Copy]]:
    def read(first: str, bound: bytes) -> list[_Copy]:
        values = {"bucket": info.bucket, "first": first or "\0", "bound": bound}  # no drafts
        with closing(store.volume.connect()) as db:
            return _decode(db.execute(_COPIES, values).fetchone()[0])

    # No UTF-8 text has the byte 0xFF, so every key with a prefix sorts below that bound.
    ranges = [(prefix, prefix.encode() + b"\xff") for prefix in info.prefixes]
    ranges += [(key, f"{key}\0".encode()) for key in info.folder_keys]
    try:
        for first, bound in ranges:
            while copies := await asyncio.to_thread(read, first, bound):
                yield copies
                first = max(copy.key for copy in copies) + "\0"
    except (*DISK_FAILURES, msgspec.DecodeError) as error:
        raise store.health.failed(error) from error
