"""Taking chosen bytes from a read, from front to back."""

import asyncio
from contextlib import suppress
from time import perf_counter

from proxy.cache.reading.read import Read
from proxy.origin.ranges import Span
from proxy.store.disk.files import Extent, Piece

_WINDOW_BYTES = 2**16
_TURN_SECONDS = 0.002


class Turn:
    """Lets other requests run during work that would otherwise never wait."""

    def __init__(self) -> None:
        self._ends_at = perf_counter() + _TURN_SECONDS

    async def share(self) -> None:
        if perf_counter() > self._ends_at:
            await asyncio.sleep(0)
            self._ends_at = perf_counter() + _TURN_SECONDS


class Cursor:
    """What it skips of a cached file is never copied."""

    def __init__(self, read: Read) -> None:
        self._read = read
        self._piece: Piece = b""
        self._piece_start = self._piece_stop = read.span.start
        self._window = b""
        self._window_start = 0
        self.turn = Turn()

    async def take(self, start: int, stop: int) -> bytes:
        """The span must lie within the read's, and begin no earlier than the last one ended."""
        parts = []
        while start < stop:
            while not 0 <= start - self._window_start < len(self._window):
                await self._move_window(start, max(stop - start, _WINDOW_BYTES))
            parts.append(self._window[start - self._window_start : stop - self._window_start])
            start += len(parts[-1])
        return b"".join(parts)

    async def finish(self) -> None:
        """Read to the end, which is when a download's checksum has been checked."""
        await self._reach(self._read.span.stop - 1)

    async def _reach(self, offset: int) -> None:
        while self._piece_stop <= offset:
            await self.turn.share()
            piece = self._piece = await self._read.piece(self._piece_stop)
            self._piece_start = self._piece_stop
            self._piece_stop += piece.span.length if isinstance(piece, Extent) else len(piece)

    async def _move_window(self, start: int, length: int) -> None:
        await self._reach(start)
        piece, length = self._piece, min(length, self._piece_stop - start)
        place = start - self._piece_start
        if isinstance(piece, Extent):
            place += piece.span.start
            window = b""
            with suppress(OSError):
                window = piece.file.read(Span(place, place + length))
            if len(window) < length:
                # A read turns to the origin when it is asked again for bytes that it has given.
                self._piece_stop = start + len(window)
        else:
            window = bytes(memoryview(piece)[place : place + length])
        self._window, self._window_start = window, start
