"""A download's bytes in order, over several connections once one has proved too slow.

A download begins as one GET. If much is left and the origin keeps it waiting, the rest is cut
into parts: conditional range requests, sent a window at a time from the front. Fills and
passthroughs take their bytes from here, and see data and failures just as from one connection.

The connection that is open finishes the first part. Read-ahead and a prefetch's large objects split
at once. A download that finds no range free in the worker's budget stays on its one connection.

The reader waits for the front part alone. So if that one stalls, the rest of it is hedged.
If it is throttled, the download goes back to one connection. For that case the first connection
is kept open until the origin has agreed to send the second part.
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
from proxy.origin.retry_policy import is_throttling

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

    def __init__(
        self, stream: ResumableDownload, *, keeps_open: bool = False, before: "_Part | None" = None
    ) -> None:
        """A part that `keeps_open` leaves its stream open, until the one after it has begun."""
        self.stop = stream.stop
        self._keeps_open = keeps_open
        self._before = before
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
        if not self._keeps_open:
            self._stream.close()

    def let_go(self) -> None:
        if self._keeps_open and self._task.done():
            self._stream.close()
        self._keeps_open = False

    async def _fetch(self) -> None:
        stream = self._stream
        try:
            is_ranged = stream.is_open or (await stream.open()).span.start >= stream.position
            if self._before:
                self._before.let_go()
            if not is_ranged:
                return
            self._progress.set()
            while chunk := await stream.read():
                self._chunks.append(chunk)
                self._progress.set()
        except Exception as error:  # raised when the reader gets this far
            self._failure = error
        finally:
            if not self._keeps_open:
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
        self._first: _Part | None = None  # until there is a second
        self._policy = stream.remote.request.bucket.retry_policy
        origin = stream.remote.request.bucket.place.origin
        self._hedger = origin.gets if isinstance(origin, HedgedOrigin) else None

    async def open(self) -> None:
        """Wait until the origin has agreed to send this version."""
        if self._may_split and self._remote.eager and self._has_room():
            self._split()
        await (self._parts[0].wait() if self._parts else self._stream.open())

    async def read(self) -> Chunk:
        """The next bytes, or none at the end of the span."""
        try:
            if self._parts and not await self._wait_for_front():
                self._go_on_alone()
        except OriginError as error:
            if not is_throttling(error):
                raise
            self._go_on_alone()
        return self._read_part() if self._parts else await self._read_alone()

    def close(self) -> None:
        self._stream.close()
        while self._parts:
            self._drop_part()

    def _go_on_alone(self) -> None:
        while self._parts:
            self._drop_part()
        if self._stream.is_open and self._stream.position == self.position:
            self._stream.stop = self.stop
        else:
            self._stream.close()
            self._stream = ResumableDownload(self._remote, Span(self.position, self.stop))

    def _has_room(self) -> bool:
        return self._range_budget.has_room and not self._policy.is_throttled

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
                front.let_go()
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
            if self._speed.is_slow and self._has_room():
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
        self._parts.append(_Part(self._stream, keeps_open=self._stream.is_open))
        self._first = self._parts[0]
        self._add_parts(self._stream.stop)

    def _add_parts(self, start: int) -> None:
        while start < self.stop and self._range_budget.take(len(self._parts)):
            stop = min(start + self._part_size, self.stop)
            stream = ResumableDownload(self._remote, Span(start, stop))
            self._parts.append(_Part(stream, before=self._first))
            start, self._first = stop, None

    def _drop_part(self) -> None:
        self._range_budget.give_back(len(self._parts))
        self._parts.popleft().close()
