"""Room for the blocks of one download or upload, taken as its bytes arrive.

Each step reserves as much as has arrived so far, up to a limit. So a long transfer needs few
transactions, and one that fails has evicted little more than it brought.
"""

import contextlib
import os
from functools import partial

from proxy.errors import DiskError
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile, CutShortError
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.index import changes, space
from proxy.store.index.transaction import Transaction
from proxy.store.model.block_sums import ABSENT, PAGE_BLOCKS
from proxy.store.model.entry import Entry
from proxy.store.store import Store

_MOST_AHEAD_BYTES = 2**25


class NoRoomError(DiskError):
    def __init__(self) -> None:
        super().__init__("there is no room")


class Reservation:
    """Its methods raise `DiskError`."""

    def __init__(
        self, store: Store, entry: Entry, blocks: range, prefetched: Prefetched | None = None
    ) -> None:
        self._store = store
        self._entry = entry
        self._blocks = blocks
        self._claim = space.Claim(entry.ref, prefetched, entry_id=entry.id)
        self._file: BlockFile | None = None
        self._reserved_to = blocks.start
        self._is_deleted = False

    async def open(self, *, is_admitted: bool) -> BlockFile:
        """The entry's file. With `is_admitted`, its insertion has just let these blocks in."""
        if self._store.health.degraded:
            raise DiskError("it has not recovered yet")
        self._claim.is_admitted = is_admitted
        self._file = await self._store.change(self._open)
        if self._file is None:
            raise NoRoomError
        return self._file

    async def cover(self, stop: int) -> None:
        """Reserve the blocks up to this offset. A deleted entry's readers need no room."""
        entry, first = self._entry, self._blocks.start
        needed = entry.blocks(Span(0, stop)).stop
        while self._reserved_to < needed and not self._is_deleted:
            most = min(max(_MOST_AHEAD_BYTES // entry.block_size, 1), PAGE_BLOCKS)
            count = min(max(needed - self._reserved_to, self._reserved_to - first), most)
            wanted = range(self._reserved_to, min(self._reserved_to + count, self._blocks.stop))
            self._reserved_to = wanted.stop  # first, since a cancelled change is still made
            if not await self._store.change(partial(self._reserve, wanted)):
                raise NoRoomError

    async def release(self, written_to: int) -> None:
        """Give back the blocks that nothing was written to. It never fails."""
        unused = range(self._entry.blocks(Span(0, written_to)).stop, self._reserved_to)

        def release(transaction: Transaction) -> None:
            assert self._file is not None
            self._file.deallocate(self._entry.span(unused))
            changes.set_blocks(transaction, self._entry, dict.fromkeys(unused, ABSENT))

        if unused:
            with contextlib.suppress(DiskError):
                await self._store.change(release)

    async def drop_if_empty(self) -> None:
        """Remove an entry whose first download failed before any byte came. It never fails."""

        def drop(transaction: Transaction) -> None:
            if changes.charge_of(transaction, self._entry) == space.NAME_COST:
                transaction.delete(self._entry.id, self._entry.ref)

        with contextlib.suppress(DiskError):
            await self._store.change(drop)

    def _open(self, transaction: Transaction) -> BlockFile | None:
        entry, claim = self._entry, self._claim
        try:
            file = transaction.volume.files.open(entry.id, os.O_RDWR)
            file.check_length(entry.size)
        except (FileNotFoundError, CutShortError):
            transaction.delete(entry.id, entry.ref)
            return None
        if claim.is_admitted:
            return file if self._is_promised(transaction) else None
        if claim.prefetched:
            return file  # it asks at its first bytes, so that a refused GET holds up no other
        # A damaged block is still charged, and is fetched again into the room that it has.
        charge = changes.charge_of(transaction, entry) or 0
        needed = min(entry.span(self._blocks).length, space.disk_cost(entry.size) - charge)
        claim.is_admitted = needed <= 0 or space.admit(transaction, needed, claim)
        return file if claim.is_admitted else None

    def _reserve(self, wanted: range, transaction: Transaction) -> bool:
        assert self._file is not None
        if changes.charge_of(transaction, self._entry) is None:
            self._is_deleted = True
            return True
        is_reserved = self._is_promised(transaction) and changes.reserve(
            transaction, self._entry, wanted, self._claim
        )
        if is_reserved:
            transaction.volume.files.allocate(self._file, self._entry.span(wanted))
        return is_reserved

    def _is_promised(self, transaction: Transaction) -> bool:
        """A prefetch fetches many objects at once, and must not end with a part of each."""
        entry, prefetched = self._entry, self._claim.prefetched
        if prefetched and entry.id not in prefetched.promised:
            missing = space.disk_cost(entry.size) - (changes.charge_of(transaction, entry) or 0)
            if not space.admit(transaction, missing, self._claim):
                return False
            prefetched.promised[entry.id] = missing
        self._claim.is_admitted = True
        return True
