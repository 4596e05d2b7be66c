"""One worker's view of the cache directory."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import TypeVar

from proxy.errors import DiskError
from proxy.origin.ranges import Span
from proxy.store.blocks import BlockReader, DamagedBlockError
from proxy.store.disk.files import BlockFile, Extent, Piece
from proxy.store.disk.health import Health
from proxy.store.disk.threads import DiskThreads
from proxy.store.eviction.prefetched import Prefetched, Staging
from proxy.store.index import changes, space, superseding
from proxy.store.index.catalog import SMALL_BODY, Catalog
from proxy.store.index.changes import OriginReport
from proxy.store.index.lookahead import Lookahead
from proxy.store.index.transaction import Transaction
from proxy.store.index.victims import VictimSearch
from proxy.store.index.writer import Writer, giving_way
from proxy.store.model import write_fence
from proxy.store.model.entry import Entry, Row
from proxy.store.shared.memory import Cell
from proxy.store.volume import Volume

log = logging.getLogger(__name__)

T = TypeVar("T")

_KEYS_A_CHANGE = 64
_MOST_BLOCK_WRITERS = 8


class Store:
    def __init__(self, volume: Volume, worker: int = 0) -> None:
        self.volume = volume
        self.worker = worker
        self.health = Health(volume.shared)
        self.catalog = Catalog(volume, self.health)
        self.blocks = BlockReader(volume.files)
        self.lookahead = Lookahead(volume)
        self._cores = len(os.sched_getaffinity(0))
        # Their work is hashing and copying, so more threads than cores only spoil the CPU's caches.
        writers = min(self._cores, _MOST_BLOCK_WRITERS)
        self.block_writers = DiskThreads(writers, "disk-writer", niceness=0)
        self._writer = Writer(volume, self.health)

    async def close(self) -> None:
        hot = list(self.catalog.hot_ids())
        with contextlib.suppress(DiskError):
            await self.change(lambda transaction: changes.record_uses(transaction, hot))
        with contextlib.suppress(OSError):
            if self.has_lost_index(self.volume.shared.cells[Cell.INDEX_GENERATION]):
                self.volume.shut_index()  # so that the stop does not pass for a clean one
        self.block_writers.stop()
        await asyncio.to_thread(self.block_writers.join)
        await self.lookahead.close()
        await self._writer.close()
        self.catalog.close()
        self.blocks.close()

    def has_lost_index(self, generation: int) -> bool:
        """Whether any of the index's files has been deleted under this worker. May block."""
        connections = self._writer.connection, self.catalog.connection
        is_detached = any(connection.is_detached(generation) for connection in connections)
        return is_detached or not self.volume.directory.index.exists()

    async def change(self, change: Callable[[Transaction], T], *, urgent: bool = True) -> T:
        """Run a function in a transaction, or in as many as it takes. Raises `DiskError`."""
        return await self._writer.submit(change, urgent=urgent)

    async def insert(
        self,
        report: OriginReport,
        content: range | bytes,
        *,
        urgent: bool = True,
        prefetched: Prefetched | None = None,
        offset: int = 0,
        gives_way: bool = False,
    ) -> Entry | None:
        """Cache a version in place of any other, if there is room and the disk works.

        `content` is the whole body, or else the blocks that a fill is about to write. `offset`
        is where the client's read starts, which tells the policy a new visit from an old one.
        `gives_way` is for a job that works beside readers.
        """
        inserted = None
        claim = space.Claim(report.ref, prefetched, offset, by_right=not report.ref.key)

        def insert(transaction: Transaction) -> tuple[Row, int] | None:
            return changes.insert(transaction, report, content, claim)

        # With more cores the loop does not wait for this one, and other programs would take it.
        change = giving_way(insert) if gives_way and self._cores == 1 else insert
        try:
            if not self.health.degraded:
                inserted = await self.change(change, urgent=urgent)
        except DiskError:
            pass
        if inserted is None:
            old = self.catalog.lookup(report.ref)
            if old is not None and old.checked_at <= report.sent_at:
                await self.supersede(old)
            return None
        # What is not about to be read is kept from displacing hot entries.
        if prefetched and not isinstance(prefetched, Staging) and isinstance(content, bytes):
            row, stamp = inserted
            return Entry(report.ref, row, self.volume.shared.slot(report.ref), stamp)
        entry = self.catalog.adopt(report.ref, *inserted)
        if isinstance(content, bytes):
            entry.sound[:] = b"\1" * len(entry.sound)
            entry.body = content if entry.size <= SMALL_BODY else None
        return entry

    def insert_later(
        self, report: OriginReport, content: bytes, offset: int
    ) -> asyncio.Future[object]:
        """Cache a whole object that has no copy yet, in a commit that it shares with others.

        It does not become hot: one among many cold reads is seldom read again soon.
        """
        claim = space.Claim(report.ref, None, offset)
        return self._writer.submit(
            lambda transaction: changes.insert(transaction, report, content, claim), urgent=False
        )

    async def open_for_fill(
        self, entry: Entry, blocks: range, prefetched: Prefetched | None = None
    ) -> BlockFile:
        """Reserve all of a few blocks at once. Raises `DiskError` if they cannot be stored."""
        claim = space.Claim(entry.ref, prefetched, entry_id=entry.id)

        def reserve_and_open(transaction: Transaction) -> BlockFile | None:
            is_reserved = changes.reserve(transaction, entry, blocks, claim)
            return self.volume.files.open(entry.id, os.O_RDWR) if is_reserved else None

        if file := await self.change(reserve_and_open):
            return file
        raise DiskError("there is no room")

    async def shrink(self) -> None:
        """Evict until the cache fits its size again, as far as the disk allows."""
        victims = VictimSearch()
        with contextlib.suppress(DiskError):
            while await self.change(lambda txn: space.trim(txn, space.SLICE, victims)):
                pass

    async def set_blocks(self, entry: Entry, sums: Mapping[int, int]) -> None:
        await self.change(lambda transaction: changes.set_blocks(transaction, entry, sums))
        self.catalog.refresh(entry)

    async def read(self, entry: Entry, span: Span, *, rehash: bool = False) -> Piece | None:
        """The start of a span of stored blocks; None if it is lost, which the entry then shows.

        Raises `DiskError` if it cannot be read and the index cannot be told so.
        """
        if not rehash and (piece := self.blocks.ready(entry, span)) is not None:
            return piece
        try:
            return await self.blocks.load(await self.blocks.open(entry), entry, span, rehash=rehash)
        except DamagedBlockError as damage:
            log.warning("%s/%r: %s", entry.ref.bucket, entry.ref.key, damage)
            block = damage.block
            self.blocks.suspect(entry)
            await self.change(lambda transaction: changes.mark_damaged(transaction, entry, block))
        except FileNotFoundError:
            await self.change(lambda transaction: transaction.delete(entry.id, entry.ref))
        except OSError as error:
            raise self.health.failed(error) from error
        self.catalog.refresh(entry)
        if entry.gone:
            raise DiskError("the entry has gone")
        return None

    async def page_in(self, extent: Extent) -> Extent:
        try:
            return await self.blocks.page_in(extent)
        except OSError as error:
            raise self.health.failed(error) from error

    async def confirm(self, entry: Entry, report: OriginReport) -> None:
        with contextlib.suppress(DiskError):  # at worst, the next read validates again
            if not self.health.degraded:
                await self.change(lambda txn: changes.confirm(txn, entry, report))

    async def supersede(self, entry: Entry) -> None:
        """Remove a copy that is out of date, or keep it for the snapshots that name it."""
        await self.insist(self.change(partial(_supersede, entry)))
        self.catalog.refresh(entry)

    async def remove(self, entry: Entry) -> None:
        await self.insist(self.change(lambda txn: txn.delete(entry.id, entry.ref)))
        self.catalog.refresh(entry)

    async def record_write(self, write: write_fence.Write, until: int) -> None:
        """Drop each cached version of the written keys, and fence requests sent before `until`.

        Raises `DiskError` if the write has not been sent yet and nothing on disk would tell the
        next start about it.
        """

        async def record() -> None:
            for start in range(0, len(write.keys), _KEYS_A_CHANGE):
                part = write._replace(keys=write.keys[start : start + _KEYS_A_CHANGE])
                await self.change(
                    partial(changes.record_write, write=part, until=until, progress={})
                )

        is_over = until != write_fence.FOREVER
        is_on_disk = await self.insist(record(), until if is_over else 0)
        if not (is_on_disk or is_over) and await asyncio.to_thread(self._would_be_trusted):
            raise DiskError("a write could not be recorded, so the old object might come back")

    def _would_be_trusted(self) -> bool:
        """Whether there is an index that looks as if its last run had stopped cleanly."""
        is_recorded = self.volume.shared.cells[Cell.RUN_IS_RECORDED]
        return not is_recorded and os.path.exists(self.volume.directory.index)

    async def insist(self, change: Awaitable[None], doubted_until: int = 0) -> bool:
        """Make a change on which freshness depends, or else stop trusting the cache.

        Returns False if the disk took neither the change nor a note of its loss.
        """

        async def attempt() -> bool:
            try:
                await change
            except DiskError:
                self.volume.crash_token.withdraw()
                self.health.distrust_everything(doubted_until)
                return await asyncio.to_thread(self.volume.directory.note_lost_change)
            return True

        return await asyncio.shield(attempt())


def _supersede(entry: Entry, transaction: Transaction) -> None:
    superseding.supersede(transaction, entry.id, entry.ref)
