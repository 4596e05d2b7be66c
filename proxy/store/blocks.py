"""Reading stored blocks: each is checked before this worker first serves it."""

import os
import resource

from xxhash import xxh3_64_intdigest

from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile, Extent, ObjectFiles, Piece, read_into
from proxy.store.disk.threads import DiskThreads
from proxy.store.index.catalog import SMALL_BODY
from proxy.store.model.entry import Entry, block_sum
from proxy.store.small.records import SmallRecord

# The most bytes that one check of the page cache may cover.
_PIECE_BYTES = 2**23
# The most that a thread reads at once, so that the first byte does not wait for many blocks.
_LOAD_BYTES = 2**22
# Up to this, one copy and one write cost less than a write and a sendfile.
_COPIED_BYTES = 2**14
# Checking this much costs the loop less than a trip to a thread would.
_INLINE_CHECK_BYTES = 2**18
# Enough reads at once to keep an NVMe disk busy.
_THREADS = 16


class DamagedBlockError(Exception):
    def __init__(self, block: int) -> None:
        super().__init__(f"block {block} fails its checksum")
        self.block = block


class BlockReader:
    def __init__(self, files: ObjectFiles) -> None:
        self._files = files
        self._open: dict[int, BlockFile] = {}
        self._idle: dict[int, BlockFile] = {}  # not used since the last sweep
        self._threads = DiskThreads(_THREADS, "disk-reader")
        self._max_open = min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 4096)
        files.on_delete = self._forget

    def sweep(self) -> None:
        """Called every second, so that an evicted file's space does not stay taken."""
        self._open, self._idle = {}, self._open

    def close(self) -> None:
        self._open, self._idle = {}, {}
        self._threads.stop()

    def suspect(self, entry: Entry) -> None:
        """Open the entry's file afresh, and check each block again before it is next served."""
        self._forget(entry.id)
        entry.suspect_blocks()

    def ready(self, entry: Entry, span: tuple[int, int]) -> Piece | None:
        """The start of a span, or all of it, if it is all stored and that needs no waiting."""
        start, stop = span
        if entry.body is not None:
            return entry.body[start:stop]
        if entry.stored != entry.size and not entry.holds(Span(start, stop)):
            return None
        try:
            if entry.size <= SMALL_BODY and entry.stored == entry.size:
                body = self._check_now(self._files.open(entry.id), entry)
                entry.body = None if body is None else bytes(body)
                return None if entry.body is None else entry.body[start:stop]
            file = self._open.get(entry.id) or self._reopen(entry)
            if stop - start > _PIECE_BYTES:
                stop = start + _PIECE_BYTES
            step = entry.block_size
            if 0 not in entry.sound[start // step : (stop - 1) // step + 1]:
                if stop - start <= _COPIED_BYTES:
                    count = read_into(file.fd, part := bytearray(stop - start), start)
                    return part if count == stop - start else None
                return Extent(file, Span(start, stop)) if file.is_resident(start, stop) else None
            if entry.size <= _INLINE_CHECK_BYTES and self._check_now(file, entry):
                return Extent(file, Span(start, stop))
        except OSError:
            pass  # `load` will run into the same error, and report it
        return None

    def body(self, record: SmallRecord) -> bytearray | None:
        """All of a small object, checked. None if it is lost, or if reading it would wait."""
        body = self._files.read_whole(record.id, record.size, os.RWF_NOWAIT)
        return body if body and xxh3_64_intdigest(body) == record.block_sum else None

    async def open(self, entry: Entry) -> BlockFile:
        file = self._open.get(entry.id)
        return file or self._keep(entry, await self._threads.run(self._files.open, entry.id))

    async def load(self, file: BlockFile, entry: Entry, span: Span, *, rehash: bool) -> Piece:
        """Read and check the start of a span of stored blocks, off the loop."""
        blocks = entry.blocks(span)[: 1 if rehash else max(_LOAD_BYTES // entry.block_size, 1)]
        loaded = entry.span(blocks)
        span = Span(span.start, min(span.stop, loaded.stop))
        sound = entry.sound  # if it is replaced meanwhile, what we found is out of date
        is_sound = not rehash and sound.find(0, blocks.start, blocks.stop) < 0
        if is_sound and await self._threads.run(file.page_in, loaded):
            return Extent(file, span)
        try:
            last_block = await self._threads.run(_read_checked, file, entry, blocks)
        except DamagedBlockError as damage:
            if damage.block == blocks.start:
                raise
            return await self.load(
                file, entry, Span(span.start, damage.block * entry.block_size), rehash=rehash
            )
        sound[blocks.start : blocks.stop] = b"\1" * len(blocks)
        if rehash:  # send the very bytes that were checked
            return last_block[span.start - loaded.start : span.stop - loaded.start]
        return Extent(file, span)

    async def page_in(self, extent: Extent) -> Extent:
        """The start of an extent that needs no check, once it is in the page cache."""
        file, (start, stop) = extent
        span = Span(start, min(stop, start + _LOAD_BYTES))
        if not file.is_resident(*span):
            await self._threads.run(file.page_in, span)
        return Extent(file, span)

    def _forget(self, entry_id: int) -> None:
        """The writer's thread calls this too. At worst it misses a file, which a sweep closes."""
        self._open.pop(entry_id, None)
        self._idle.pop(entry_id, None)

    def _reopen(self, entry: Entry) -> BlockFile:
        file = self._idle.pop(entry.id, None) or self._files.open(entry.id)
        file.forget_residency()
        return self._keep(entry, file)

    def _keep(self, entry: Entry, file: BlockFile) -> BlockFile:
        if len(self._open) + len(self._idle) < self._max_open:
            self._open[entry.id] = file
        return file

    @staticmethod
    def _check_now(file: BlockFile, entry: Entry) -> memoryview | None:
        body = file.read_if_resident(0, entry.size)
        if body is None:
            return None
        step = entry.block_size
        for block, expected in enumerate(entry.sums):
            if block_sum(body[block * step : (block + 1) * step]) != expected:
                return None
            entry.sound[block] = 1
        return body


def _read_checked(file: BlockFile, entry: Entry, blocks: range) -> bytes:
    data = b""
    for block in blocks:
        data = file.read(entry.span(range(block, block + 1)))
        if block_sum(data) != entry.sums[block]:
            raise DamagedBlockError(block)
    return data
