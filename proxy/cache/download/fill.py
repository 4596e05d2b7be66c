"""A download of consecutive blocks into an entry's file.

It belongs to the cache, and not to the reader that caused it. It runs at the origin's pace, and
readers follow it through the file at their own.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from proxy.cache.download.parallel import ParallelDownload
from proxy.cache.download.resumable import ResumableDownload
from proxy.errors import (
    ChecksumError,
    DiskError,
    NotFoundError,
    ObjectChangedError,
    OriginError,
    S3Error,
)
from proxy.origin.protocol import Chunk
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile, BlockWriter, CutShortError, Extent
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.model.entry import Entry
from proxy.store.model.write_fence import BY_WRITE
from proxy.store.reservation import Reservation
from proxy.store.store import Store

log = logging.getLogger(__name__)

# How long finished blocks may wait to share a transaction, while no reader here waits for them.
_RECORD_SECONDS = 0.05


class Fill:
    def __init__(
        self,
        store: Store,
        entry: Entry,
        blocks: range,
        stream: ResumableDownload,
        prefetched: Prefetched | None = None,
    ) -> None:
        self.entry = entry
        self.blocks = blocks
        self.span = entry.span(blocks)
        self._store = store
        self._room = Reservation(store, entry, blocks, prefetched)
        self._is_first = stream.is_open  # it carries on the GET that made the entry
        self._parallel = ParallelDownload(stream)
        self._remote = stream.remote
        self._verifier = stream.remote.verifier(self.span)
        self._file: BlockFile | None = None
        self._written = self.span.start  # bytes before this are in the file
        self._touched = self.span.start  # a write that was cut off may have got this far
        self._recorded = self.span.start  # bytes before this are in the index too
        self._unrecorded: dict[int, int] = {}
        self._recording: asyncio.Task[None] | None = None
        self._record_now = asyncio.Event()
        self._failure: S3Error | None = None
        self._progress = asyncio.Event()
        self._readers = 0
        self._timeout: asyncio.Timeout | None = None

    def attach(self) -> None:
        self._readers += 1
        self._reset_timeout()

    def detach(self) -> None:
        self._readers -= 1
        self._reset_timeout()

    def has_written(self, offset: int) -> bool:
        return offset < self._written

    async def opened(self) -> None:
        """Wait until the origin has agreed to send this version."""
        await self._until(lambda: self._file is not None)

    async def read(self, span: Span, *, ends_read: bool) -> Extent:
        """The start of a span, once it has come. Raises whatever ended the fill before that.

        The bytes that end a read wait for their block to be recorded. So a read that completes
        has left its blocks in the cache, and a whole download has passed its checksum.
        """

        def has_come() -> bool:
            if ends_read and self._written >= span.stop:
                if self._recorded < span.stop:
                    self._record_now.set()
                return self._recorded >= span.stop
            return self.has_written(span.start)

        await self._until(has_come)
        assert self._file is not None
        return Extent(self._file, Span(span.start, min(span.stop, self._written)))

    async def see_through(self) -> None:
        """Wait until every block is in the index. Cancelled, it ends a fill that nobody reads."""
        self.attach()
        try:
            await self.read(Span(self.span.stop - 1, self.span.stop), ends_read=True)
        finally:
            self.detach()
            if self._written < self.span.stop:
                self._reset_timeout(0)

    async def run(self) -> None:
        try:
            async with asyncio.timeout(None) as self._timeout:
                self._reset_timeout()
                await self._download()
        except TimeoutError:
            pass  # it has had no reader for too long
        except CutShortError:
            await self._store.remove(self.entry)
        except OSError as error:
            self._failure = self._store.health.failed(error)
        except S3Error as error:
            self._failure = error
        finally:
            self._timeout = None
            self._parallel.close()
            await self._finish()

    def _reset_timeout(self, seconds: float | None = None) -> None:
        if self._timeout and not self._timeout.expired():
            if seconds is None:
                seconds = self._store.volume.settings.unattended_fill
            deadline = asyncio.get_running_loop().time() + seconds
            self._timeout.reschedule(None if self._readers else deadline)

    async def _download(self) -> None:
        file = await self._room.open(is_admitted=self._is_first)
        await self._parallel.open()
        self._file = file
        self._announce()
        writer = BlockWriter(file, self.span.start, self.entry.block_size, self.entry.size)
        while (self._readers or not self.entry.gone) and (chunk := await self._parallel.read()):
            await self._room.cover(self._written + len(chunk))
            self._touched = self._written + len(chunk)
            sums = await self._store.block_writers.run(self._write, writer, chunk)
            self._unrecorded |= sums
            self._written += len(chunk)
            if self._unrecorded and self._recording is None:
                self._recording = asyncio.create_task(self._record())
            self._announce()

    def _write(self, writer: BlockWriter, chunk: Chunk) -> dict[int, int]:
        if self._verifier:
            self._verifier.update(chunk)
            if self._written + len(chunk) == self.span.stop:
                self._verifier.verify()
        return writer.write(chunk)

    async def _record(self) -> None:
        while self._unrecorded:
            if self._timeout:  # more blocks are coming
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._record_now.wait(), _RECORD_SECONDS)
            self._record_now.clear()
            sums, self._unrecorded = self._unrecorded, {}
            # If this fails, the bytes are still right for those who follow, though not cached.
            with contextlib.suppress(DiskError):
                await self._store.set_blocks(self.entry, sums)
            for block in sums:
                self.entry.sound[block] = self.entry.has(block)
            self._recorded = min((max(sums) + 1) * self.entry.block_size, self.span.stop)
            self._announce()
        self._recording = None

    async def _finish(self) -> None:
        failure, self._failure = self._failure, None  # readers learn of it once all is in order
        try:
            if self._recording:
                self._record_now.set()
                await self._recording
            if isinstance(failure, ChecksumError):
                self._store.volume.shared.condemn(self.entry.id)
            if isinstance(failure, ObjectChangedError | NotFoundError):
                self._report_change(failure)
            elif isinstance(failure, OriginError):
                log.warning("%s/%r: %s", self.entry.ref.bucket, self.entry.ref.key, failure)
            if isinstance(failure, ChecksumError):
                await self._store.remove(self.entry)
            elif isinstance(failure, ObjectChangedError):
                await self._room.release(self._touched)
                await self._store.supersede(self.entry)
            elif self._written < self.span.stop:
                await self._room.release(self._touched)
                if self._touched == self.span.start and not isinstance(failure, DiskError):
                    await self._room.drop_if_empty()
        finally:
            self._failure = failure or DiskError("the download was given up")
            self._announce()

    def _report_change(self, failure: OriginError) -> None:
        entry, pin = self.entry, self._remote.facts.pin
        self._store.catalog.refresh(entry)
        # A write through the proxy drops or doubts the entry before it is sent.
        if pin is not None and not (entry.gone or entry.doubted == BY_WRITE):
            what = f"version differs: was {pin}, which the origin no longer has"
            is_deleted = isinstance(failure, NotFoundError)
            traffic = self._remote.request.bucket.traffic
            traffic.note_change(entry.ref, entry.id, None if is_deleted else what)

    def _announce(self) -> None:
        self._progress.set()
        self._progress.clear()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self._failure:
                raise self._failure.with_traceback(None)
            await self._progress.wait()
