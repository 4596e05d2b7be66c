"""Building a snapshot from the event loop: in short steps on a thread, within the cache's size."""

import asyncio
import contextlib
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from proxy.errors import DiskError, OriginError
from proxy.store.snapshots.builder import SnapshotBuilder
from proxy.store.snapshots.model import FrozenObject, SnapshotError, SnapshotInfo
from proxy.store.store import Store

T = TypeVar("T")

_MEASURE_EVERY = 5000  # objects


@dataclass
class Progress:
    objects: int = 0
    bytes: int = 0

    def count(self, objects: Sequence[FrozenObject]) -> None:
        self.objects += len(objects)
        self.bytes += sum(each.size for each in objects)


class Made(msgspec.Struct):
    snapshot: SnapshotInfo
    is_new: bool  # or else it was there already, with the same contents
    warnings: list[str] = []
    job: object = None  # its prefetch, if one was asked for


def name_taken(name: str) -> SnapshotError:
    message = f"The snapshot {name} exists, with other contents. Choose another name."
    return SnapshotError("SnapshotExists", message)


@contextlib.contextmanager
def on_disk() -> Iterator[None]:
    try:
        yield
    except sqlite3.IntegrityError:
        raise OriginError(502, "BadGateway", "The origin's listing repeats a key.") from None
    except (OSError, sqlite3.Error) as error:
        raise DiskError(error) from error


class Draft:
    """Its methods raise `S3Error`."""

    def __init__(self, store: Store, info: SnapshotInfo) -> None:
        self._store, self._info = store, info
        self._snapshots = store.volume.snapshots
        # One thread, so that the closing comes after a step that a cancellation left running.
        self._thread = ThreadPoolExecutor(1, "snapshot")
        self._builder: SnapshotBuilder | None = None
        self._unmeasured = 0

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator["Draft"]:
        """Unless it has been published by the end, nothing of it is left."""
        try:
            yield self
        finally:
            closed = self._thread.submit(self._close)
            self._thread.shutdown(wait=False)
            await asyncio.shield(asyncio.wrap_future(closed))

    async def add(self, objects: Sequence[FrozenObject]) -> None:
        await self._run(lambda builder: builder.add(objects))
        self._unmeasured += len(objects)
        if self._unmeasured >= _MEASURE_EVERY:
            await self._make_room()

    async def digest(self) -> None:
        """Catch up with what has been added. Any key that is added later must sort after that."""
        while await self._run(SnapshotBuilder.digest_more):
            pass

    async def publish(self) -> Made:
        await self.digest()
        name, created_at, as_of = self._info.name, self._info.created_at, self._info.as_of
        info = await self._run(lambda builder: builder.finish(name, created_at, as_of))
        await self._make_room()
        is_new = await self._run(lambda builder: self._snapshots.publish(builder, info))
        return Made(self._snapshots.get(name).info, is_new)

    async def _make_room(self) -> None:
        self._unmeasured = 0
        limit = self._store.volume.settings.size * 3 // 4
        if await self._run(lambda _: self._snapshots.measure()) > limit:
            message = (
                f"Snapshots can take {limit:,} bytes in all, which is 3/4 of cache.size. "
                "Remove one, or raise that size."
            )
            raise SnapshotError("SnapshotTooLarge", message, 413)
        await self._store.shrink()

    async def _run(self, step: Callable[[SnapshotBuilder], T]) -> T:
        def work() -> T:
            if not self._builder:
                self._builder = self._snapshots.begin(self._info.bucket, self._info.prefixes)
            return step(self._builder)

        with on_disk():
            return await asyncio.wrap_future(self._thread.submit(work))

    def _close(self) -> None:
        with contextlib.suppress(OSError, sqlite3.Error):  # the next start removes a dead draft
            if self._builder:
                self._builder.close()
            self._snapshots.measure()
