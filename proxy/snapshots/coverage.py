"""How much of each snapshot is cached. A count walks the index, so recent ones are reused."""

import asyncio
import contextlib
import time
from collections.abc import Collection
from typing import Any, NamedTuple

import msgspec

from proxy.cache.cache import Cache
from proxy.cache.tasks import Tasks
from proxy.errors import DiskError
from proxy.store.maintenance import snapshot_copies
from proxy.store.snapshots.snapshot import Snapshot

_WAIT_SECONDS = 0.5
_LEAST_REST_SECONDS = 15.0
_REST_FOR_WORK = 20  # so that counting takes a twentieth of a worker's time at most


class _Count(NamedTuple):
    objects: int
    bytes: int
    good_until: float


class Coverage:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._snapshots = cache.store.volume.snapshots
        self._counts: dict[str, _Count] = {}  # by digest
        self._tasks = Tasks()
        cache.background.push_async_callback(self._tasks.cancel)

    async def recent(self, buckets: Collection[str] | None) -> list[dict[str, Any]]:
        """The snapshots of these buckets, or of all. A count that is not ready soon is None."""
        if self._snapshots.all() and not self._tasks:
            await asyncio.wait([self._tasks.start(self._refresh())], timeout=_WAIT_SECONDS)
        return [
            self._describe(each)
            for each in self._snapshots.all().values()
            if buckets is None or each.info.bucket in buckets
        ]

    async def afresh(self, snapshot: Snapshot) -> dict[str, Any]:
        await self._count(snapshot)
        return self._describe(snapshot)

    async def _refresh(self) -> None:
        snapshots = {each.info.digest: each for each in self._snapshots.all().values()}
        self._counts = {key: each for key, each in self._counts.items() if key in snapshots}
        for digest, snapshot in snapshots.items():
            if digest not in self._counts or self._counts[digest].good_until < time.monotonic():
                with contextlib.suppress(DiskError):  # the disk's health is reported elsewhere
                    await self._count(snapshot)

    async def _count(self, snapshot: Snapshot) -> None:
        started = time.monotonic()
        objects, size = await snapshot_copies.count_cached(self._cache.store, snapshot)
        now = time.monotonic()
        rest = max(_LEAST_REST_SECONDS, _REST_FOR_WORK * (now - started))
        self._counts[snapshot.info.digest] = _Count(objects, size, now + rest)

    def _describe(self, snapshot: Snapshot) -> dict[str, Any]:
        count = self._counts.get(snapshot.info.digest)
        return {
            **msgspec.structs.asdict(snapshot.info),
            "pinned": snapshot.is_pinned,
            "cached_objects": count.objects if count else None,
            "cached_bytes": count.bytes if count else None,
        }
