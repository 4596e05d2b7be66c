"""The payload of a write, stored before anyone knows whether it will be the object.

A draft is an entry under the empty key, which no read can name. So it is charged, evicted and
recovered like any other, and becomes the object's entry by a change of name.
"""

import contextlib

from proxy.errors import DiskError
from proxy.origin.protocol import ObjectRef
from proxy.store.disk.files import BlockWriter, CutShortError
from proxy.store.index import changes
from proxy.store.index.changes import OriginReport
from proxy.store.index.transaction import Transaction
from proxy.store.model import write_fence
from proxy.store.model.block_sums import PAGE_BLOCKS, block_count
from proxy.store.model.description import Description
from proxy.store.model.entry import Entry
from proxy.store.reservation import NoRoomError, Reservation
from proxy.store.store import Store


class Draft:
    """No method fails: without room or a working disk, the draft just never becomes whole."""

    def __init__(self, store: Store, write: write_fence.Write) -> None:
        self.length = 0
        self._store = store
        self._ref = ObjectRef(write.bucket, "", f"{write.worker}/{write.id}")
        self._entry: Entry | None = None
        self._writer: BlockWriter | None = None
        self._sums: dict[int, int] = {}

    @property
    def is_whole(self) -> bool:
        return bool(self._writer and self._entry and self.length == self._entry.size)

    async def open(self, size: int) -> None:
        volume = self._store.volume
        block_size = volume.settings.block_size
        if size > volume.settings.size:
            return  # a client may claim any size
        blank = Description(size, b"", b"", b"", b"")
        report = OriginReport(self._ref, "", blank, volume.shared.now(), fresh=False)
        blocks = range(block_count(size, block_size))
        self._entry = await self._store.insert(report, blocks)
        if self._entry:
            self._room = Reservation(self._store, self._entry, blocks)
            with contextlib.suppress(DiskError):  # it may have been evicted already
                file = await self._room.open(is_admitted=True)
                self._writer = BlockWriter(file, 0, block_size, size)

    async def append(self, data: bytes) -> None:
        if self._writer is None or self._entry is None:
            return
        try:
            await self._room.cover(self.length + len(data))
            self._store.catalog.refresh(self._entry)
            if self._entry.gone:  # its space is no longer reserved
                raise NoRoomError
            self._sums |= await self._store.block_writers.run(self._writer.write, data)
            self.length += len(data)
            if len(self._sums) >= PAGE_BLOCKS:
                await self._store.set_blocks(self._entry, self._sums)
                self._sums = {}
        except (CutShortError, DiskError):
            self._writer = None
        except OSError as error:
            self._writer = None
            self._store.health.failed(error)

    async def publish(self, report: OriginReport) -> None:
        """Become the reported object's entry, unless a write may have overtaken the report."""
        with contextlib.suppress(DiskError):
            if await self._store.change(lambda transaction: self._rename(transaction, report)):
                self._entry = None

    async def discard(self) -> None:
        self._writer = None
        if entry := self._entry:
            with contextlib.suppress(DiskError):
                await self._store.change(lambda txn: txn.delete(entry.id, entry.ref))

    def _rename(self, transaction: Transaction, report: OriginReport) -> bool:
        ref, db, entry = report.ref, transaction.db, self._entry
        assert entry is not None
        if write_fence.covers(db, transaction.volume.shared, ref, report.sent_at):
            return False
        # Ignored if a reader has been quicker to cache the object.
        renamed = db.execute(
            "UPDATE OR IGNORE entries SET key = ?, version_id = '' WHERE id = ?",
            (ref.key, entry.id),
        )
        if renamed.rowcount:
            if self._sums:
                changes.set_blocks(transaction, entry, self._sums)
            changes.confirm(transaction, entry, report)
        return bool(renamed.rowcount)


def discard_drafts(transaction: Transaction, worker: int) -> None:
    """Delete the drafts that a worker left behind when it died."""
    condition = "bucket IN (SELECT bucket FROM usage) AND key = '' AND version_id LIKE ?"
    transaction.delete_where(condition, f"{worker}/%")
