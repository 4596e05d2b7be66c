"""A long queue in bounded memory: what waits goes to files that have no name."""

import asyncio
import os
import struct
import tempfile
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from proxy.errors import DiskError
from proxy.jobs.disk_budget import Charge, DiskBudget, NoRoomError
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile

T = TypeVar("T")
Batches = AsyncGenerator[list[T], None]

# Items in a batch: few enough that working through one holds up no read.
BATCH = 32

_FRAME_ITEMS = 256
_SEGMENT_BYTES = 2**18
_LENGTH = struct.Struct("<I")


class _Segment:
    """One file of a spool. Its room is given back when all of it has been read."""

    def __init__(self, folder: Path, budget: DiskBudget) -> None:
        self.charge = Charge(budget)
        self.written = self.read = 0
        self._folder = folder
        self._file: BlockFile | None = None

    def write(self, frame: bytes) -> None:
        if self._file is None:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                self._file = BlockFile(os.dup(file.fileno()))
        self._file.write(self.written, frame)

    def read_frame(self) -> bytes:
        file, start = self._file, self.read + _LENGTH.size
        assert file is not None
        (length,) = _LENGTH.unpack(file.read(Span(self.read, start)))
        return file.read(Span(start, start + length))

    def close(self) -> None:
        self._file = None
        self.charge.set(0)


class Spool(Generic[T]):
    """For one writer and one reader. Its methods raise `DiskError` or `NoRoomError`."""

    def __init__(self, folder: Path, item: type[T], budget: DiskBudget) -> None:
        self._folder = folder
        self._budget = budget
        self._decoder = msgspec.msgpack.Decoder(list[item])  # type: ignore[valid-type]
        self._segments: deque[_Segment] = deque()  # at most two
        self._newest: list[T] = []
        self._changed = asyncio.Event()
        self._emptied = asyncio.Event()
        # Set once `ahead` has read all of its source, or has had to wait for the reader.
        self.is_far_ahead = asyncio.Event()

    async def add(self, items: Iterable[T]) -> None:
        await self._add(items, self._budget.temporary_limit)

    def close(self) -> None:
        while self._segments:
            self._segments.pop().close()

    async def drain(self) -> Batches[T]:
        """All that has been added, in order."""
        while items := await self._take():
            for start in range(0, len(items), BATCH):
                yield items[start : start + BATCH]

    async def ahead(self, source: Batches[T]) -> Batches[T]:
        """The source's items, read ahead as far as there is room. Its failure comes last."""
        filling = asyncio.create_task(self._fill(source))
        try:
            while True:
                self._changed.clear()
                is_over = filling.done()
                async for batch in self.drain():
                    yield batch
                if is_over:
                    filling.result()
                    return
                await self._changed.wait()
        finally:
            filling.cancel()
            await asyncio.gather(filling, return_exceptions=True)

    async def _fill(self, source: Batches[T]) -> None:
        try:
            async with aclosing(source):
                async for batch in source:
                    await self._add_or_wait(batch)
        finally:
            self.is_far_ahead.set()
            self._changed.set()

    async def _add_or_wait(self, items: list[T]) -> None:
        try:
            # Half is left for key lists, and for the spools whose writers cannot wait.
            await self._add(items, self._budget.temporary_limit // 2)
        except NoRoomError:
            # The reader needs no room to take the items from memory, so this cannot deadlock.
            self.is_far_ahead.set()
            self._emptied.clear()
            await self._emptied.wait()

    async def _add(self, items: Iterable[T], limit: int) -> None:
        """If there is no room, the items stay in memory."""
        self._newest += items
        try:
            if len(self._newest) >= _FRAME_ITEMS:
                await self._write_newest(limit)
        finally:
            self._changed.set()

    async def _write_newest(self, limit: int) -> None:
        items, self._newest = self._newest, []
        packed = msgspec.msgpack.encode(items)
        frame = _LENGTH.pack(len(packed)) + packed
        # Leave a file that is being read, so that the reader comes to its end and frees it.
        if not self._segments or self._segments[-1].read >= _SEGMENT_BYTES:
            self._segments.append(_Segment(self._folder, self._budget))
        segment = self._segments[-1]
        try:
            await segment.charge.grow_to(segment.written + len(frame), limit)
            await asyncio.to_thread(segment.write, frame)
        except NoRoomError:
            self._newest = items
            raise
        except OSError as error:
            raise DiskError(error) from error
        segment.written += len(frame)

    async def _take(self) -> list[T]:
        segments = self._segments
        while len(segments) > 1 and segments[0].read == segments[0].written:
            segments.popleft().close()
        if not segments or segments[0].read == segments[0].written:
            items, self._newest = self._newest, []
            if items:  # so the writer is not in the middle of a frame
                self.close()
                self._emptied.set()
            return items
        try:
            frame = await asyncio.to_thread(segments[0].read_frame)
        except OSError as error:
            raise DiskError(error) from error
        segments[0].read += _LENGTH.size + len(frame)
        return self._decoder.decode(frame)
