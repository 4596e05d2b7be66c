"""Read-only queries for reports. They run on a thread, and bypass the map of hot entries."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.model.entry import BY_NAME, COLUMNS, DamagedRowError, Entry, Row
from proxy.store.model.schema import OWN_BUCKET
from proxy.store.store import Store


class Usage(NamedTuple):
    objects: int = 0
    cached_bytes: int = 0
    disk_bytes: int = 0


async def read_usage(store: Store) -> dict[str, Usage]:
    """By bucket. Raises `DiskError`."""
    rows = await _select(store, "SELECT bucket, objects, stored, charge FROM usage")
    return {bucket: Usage(*figures) for bucket, *figures in rows if bucket != OWN_BUCKET}


async def read_record(store: Store, ref: ObjectRef) -> tuple[Entry, int] | None:
    """The entry, not fit to serve from, and when it was cached. Raises `DiskError`."""
    rows = await _select(store, f"SELECT cached_at, {COLUMNS} FROM entries WHERE {BY_NAME}", ref)
    try:
        return (Entry(ref, rows[0][1:], slot=0, stamp=0), rows[0][0]) if rows else None
    except DamagedRowError as error:
        raise store.health.failed(error) from error


async def _select(store: Store, query: str, values: Sequence[str] = ()) -> list[Row]:
    def select() -> list[Row]:
        with closing(store.volume.connect()) as db:
            return db.execute(query, values).fetchall()

    try:
        return await asyncio.to_thread(select)
    except DISK_FAILURES as error:
        raise store.health.failed(error) from error
