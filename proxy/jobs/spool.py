"""A queue of any length in bounded memory: what waits goes to a file that has no name."""

import asyncio
import os
import struct
import tempfile
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from proxy.errors import DiskError
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile

T = TypeVar("T")
Batches = AsyncGenerator[list[T], None]

# Items in a batch: few enough that working through one holds up no read.
BATCH = 32

_FRAME_ITEMS = 256
_LENGTH = struct.Struct("<I")


class Spool(Generic[T]):
    """For one writer and one reader. Its methods raise `DiskError`."""

    def __init__(self, folder: Path, item: type[T]) -> None:
        self._folder = folder
        self._decoder = msgspec.msgpack.Decoder(list[item])  # type: ignore[valid-type]
        self._file: BlockFile | None = None
        self._newest: list[T] = []
        self._written = self._read = 0
        self._changed = asyncio.Event()

    async def add(self, items: Iterable[T]) -> None:
        self._newest += items
        if len(self._newest) >= _FRAME_ITEMS:
            frame, self._newest = msgspec.msgpack.encode(self._newest), []
            try:
                self._written = await asyncio.to_thread(self._write, frame)
            except OSError as error:
                raise DiskError(error) from error
        self._changed.set()

    async def drain(self) -> Batches[T]:
        """All that has been added, in order."""
        while items := await self._take():
            for start in range(0, len(items), BATCH):
                yield items[start : start + BATCH]

    async def ahead(self, source: Batches[T]) -> Batches[T]:
        """The source's items, read from it at its own pace. Its failure comes after them."""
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
                    await self.add(batch)
        finally:
            self._changed.set()

    async def _take(self) -> list[T]:
        if self._read == self._written:
            items, self._newest = self._newest, []
            return items
        try:
            frame = await asyncio.to_thread(self._read_frame)
        except OSError as error:
            raise DiskError(error) from error
        self._read += _LENGTH.size + len(frame)
        return self._decoder.decode(frame)

    def _write(self, frame: bytes) -> int:
        if self._file is None:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                self._file = BlockFile(os.dup(file.fileno()))
        self._file.write(self._written, _LENGTH.pack(len(frame)) + frame)
        return self._written + _LENGTH.size + len(frame)

    def _read_frame(self) -> bytes:
        assert self._file is not None
        start = self._read + _LENGTH.size
        (length,) = _LENGTH.unpack(self._file.read(Span(self._read, start)))
        return self._file.read(Span(start, start + length))
