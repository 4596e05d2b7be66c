"""A download's bytes in order, over several connections once one has proved too slow.

A download begins as one GET. If much is left and the origin keeps it waiting, the rest is cut
into parts: conditional range requests, sent a window at a time from the front. Fills and
passthroughs take their bytes from here, and see data and failures just as from one connection.

The reader waits for the front part alone. So if that one stalls, the rest of it is hedged.
"""

import asyncio
import time
from collections import deque
from contextlib import suppress
from functools import partial

from proxy.cache.download.resumable import ResumableDownload
from proxy.errors import BrokenBodyError, OriginError
from proxy.origin.hedged import HedgedOrigin
from proxy.origin.protocol import Chunk
from proxy.origin.ranges import Span

# S3 gives a connection 60 to 100 MB/s.
_FAST_BYTES_A_SECOND = 150e6
# Less waiting than this says more about the scheduler than about the origin.
_MIN_SAMPLE_SECONDS = 0.03


class _SpeedMeter:
    """Judges a connection by the time spent waiting for it, so a slow reader does not count."""

    def __init__(self) -> None:
        self._bytes = 0
        self._waited = 0.0
        self._longest = 0.0

    def add(self, length: int, waited: float) -> None:
        self._bytes += length
        self._waited += waited
        self._longest = max(self._longest, waited)

    @property
    def is_slow(self) -> bool:
        waited = self._waited - self._longest  # a single stall does not make a connection slow
        return waited >= _MIN_SAMPLE_SECONDS and self._bytes < waited * _FAST_BYTES_A_SECOND


class _Part:
    """A range that comes into memory at the origin's pace."""

    def __init__(self, stream: ResumableDownload) -> None:
        self.stop = stream.stop
        self._stream = stream
        self._chunks: list[Chunk] = []
        self._failure: Exception | None = None
        self._progress = asyncio.Event()
        self._task = asyncio.create_task(self._fetch())

    @property
    def has_bytes(self) -> bool:
        return bool(self._chunks)

    async def wait_for_head(self) -> None:
        while not (self._stream.is_open or self._chunks or self._task.done()):
            self._progress.clear()
            await self._progress.wait()

    async def wait(self) -> bool:
        """Wait for bytes. Returns False if none will come because the origin ignores ranges."""
        while not self._chunks:
            if self._failure:
                raise self._failure
            if self._task.done():
                return False
            self._progress.clear()
            await self._progress.wait()
        return True

    def take(self) -> Chunk:
        chunks, self._chunks = self._chunks, []
        return chunks[0] if len(chunks) == 1 else b"".join(chunks)

    def close(self) -> None:
        self._task.cancel()
        self._stream.close()

    async def _fetch(self) -> None:
        stream = self._stream
        try:
            if not stream.is_open and (await stream.open()).span.start < stream.position:
                return
            self._progress.set()
            while chunk := await stream.read():
                self._chunks.append(chunk)
                self._progress.set()
        except Exception as error:  # raised when the reader gets this far
            self._failure = error
        finally:
            stream.close()
            self._progress.set()


class ParallelDownload:
    def __init__(self, stream: ResumableDownload) -> None:
        """Takes over `stream`, and closes it."""
        self.position, self.stop = stream.rest
        self._length = stream.rest.length
        self._stream = stream
        self._remote = stream.remote
        self._range_budget = stream.remote.request.bucket.range_budget
        self._may_split = stream.remote.facts.pin is not None and self._range_budget.width > 1
        self._speed = _SpeedMeter()
        self._parts: deque[_Part] = deque()
        self._part_size = 0
        origin = stream.remote.request.bucket.place.origin
        self._hedger = origin.gets if isinstance(origin, HedgedOrigin) else None

    async def open(self) -> None:
        """Wait until the origin has agreed to send this version."""
        if self._may_split and self._remote.eager and self._range_budget.has_room:
            self._split()
        await (self._parts[0].wait() if self._parts else self._stream.open())

    async def read(self) -> Chunk:
        """The next bytes, or none at the end of the span."""
        if self._parts and not await self._wait_for_front():
            self.close()
            self._stream = ResumableDownload(self._remote, Span(self.position, self.stop))
        return self._read_part() if self._parts else await self._read_alone()

    def close(self) -> None:
        self._stream.close()
        while self._parts:
            self._drop_part()

    async def _wait_for_front(self) -> bool:
        front = self._parts[0]
        if self._hedger and not front.has_bytes:
            await front.wait_for_head()  # a late head is hedged as any GET's is

            async def first() -> _Part:
                await front.wait()
                return front

            rival = partial(self._fetch_again, Span(self.position, front.stop))
            winner = await self._hedger.run(first, _Part.close, instead=rival)
            if winner is not front:
                front.close()
                self._parts[0] = winner
        return await self._parts[0].wait()

    async def _fetch_again(self, span: Span) -> _Part:
        """A part that has begun to come. No failure of it ends a download that may yet go on."""
        part = _Part(ResumableDownload(self._remote, span))
        try:
            with suppress(OriginError):
                if await part.wait():
                    return part
            raise BrokenBodyError("The origin did not send the range again.")
        except BaseException:
            part.close()
            raise

    async def _read_alone(self) -> Chunk:
        began = time.monotonic()
        chunk = await self._stream.read()
        self.position += len(chunk)
        if self._may_split and self._is_worth_splitting():
            self._speed.add(len(chunk), time.monotonic() - began)
            if self._speed.is_slow and self._range_budget.has_room:
                self._split()
        return chunk

    def _is_worth_splitting(self) -> bool:
        threshold = self._range_budget.threshold
        return self._length >= threshold and self.stop - self.position > threshold // 2

    def _read_part(self) -> Chunk:
        part = self._parts[0]
        chunk = part.take()
        self.position += len(chunk)
        if self.position == part.stop:
            asked_up_to = self._parts[-1].stop
            self._drop_part()
            self._add_parts(asked_up_to)
        return chunk

    def _split(self) -> None:
        """The first part stays with the connection that is open already."""
        self._may_split = False
        self._part_size = self._range_budget.part_size(self.stop - self.position)
        self._stream.stop = min(self.position + self._part_size, self.stop)
        self._range_budget.take(0)
        self._parts.append(_Part(self._stream))
        self._add_parts(self._stream.stop)

    def _add_parts(self, start: int) -> None:
        while start < self.stop and self._range_budget.take(len(self._parts)):
            stop = min(start + self._part_size, self.stop)
            self._parts.append(_Part(ResumableDownload(self._remote, Span(start, stop))))
            start = stop

    def _drop_part(self) -> None:
        self._range_budget.give_back(len(self._parts))
        self._parts.popleft().close()
