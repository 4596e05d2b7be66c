"""The bytes of one read, all of one version, from wherever each block can best be had."""

import asyncio
from typing import NamedTuple, Protocol

from proxy.cache.download.fill import Fill
from proxy.cache.download.fills import Fills
from proxy.cache.download.passthrough import Passthrough
from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.download.single_flight import SingleFlight
from proxy.cache.outcome import Outcome
from proxy.errors import ChecksumError, DiskError, ObjectChangedError
from proxy.origin.ranges import Span
from proxy.store.disk.files import Extent, Piece
from proxy.store.model.entry import Entry
from proxy.store.shared.locks import POLL_SECONDS
from proxy.store.store import Store


class Body(Protocol):
    async def start(self) -> tuple[Piece, Outcome | None]:
        """The first piece, and the read's outcome if the cache lacks any of its bytes."""

    async def read(self, offset: int) -> Piece:
        """At least one byte from `offset`, which is where the last piece ended or was cut short."""

    def close(self) -> None: ...


class ReadContext(NamedTuple):
    store: Store
    flights: SingleFlight
    fills: Fills


class HeldBody:
    """A body that is all in memory."""

    def __init__(self, content: bytes, span: Span) -> None:
        self._content = content
        self._span = span

    async def start(self) -> tuple[Piece, None]:
        return await self.read(self._span.start), None

    async def read(self, offset: int) -> Piece:
        return self._content[offset : self._span.stop]

    def close(self) -> None:
        pass


class EntryBody:
    """Stored blocks, then fills for the missing ones, and the origin itself if all else fails."""

    def __init__(
        self,
        context: ReadContext,
        entry: Entry,
        span: Span,
        remote: RemoteVersion,
        sent: int | None = None,
    ) -> None:
        """`sent` is where to go on from, if the response has begun."""
        self._store, self._flights, self._fills = context
        self._entry = entry
        self._span = span
        self._remote = remote
        self._rehash = remote.request.bucket.properties.checksum_warm_get
        self._fill: Fill | None = None
        self._passthrough: Passthrough | None = None
        self._sent = sent  # where the last piece ended

    async def start(self) -> tuple[Piece, Outcome | None]:
        entry, span = self._entry, self._span
        blocks = entry.blocks(span)
        had = len(blocks) if entry.stored == entry.size else sum(map(entry.has, blocks))
        fill = self._fills.covering(entry, blocks.start)
        if had < len(blocks) and entry.has(blocks.start):
            await self._request_early(Span(entry.run(blocks).stop * entry.block_size, span.stop))
        elif fill and fill.span.stop < span.stop and not entry.has(fill.blocks.stop):
            # Adjacent ranges share a block, which the other's fill brings last of all.
            await self._request_early(Span(fill.span.stop, span.stop))
        piece = await self.read(span.start)
        if self._passthrough and self._passthrough.span == span:
            return piece, Outcome.BYPASS
        if had == len(blocks):
            had -= self._fill is not None  # the first block turned out to be damaged
        if had == len(blocks):
            return piece, None
        return piece, Outcome.PARTIAL if had else Outcome.MISS

    async def read(self, offset: int) -> Piece:
        rest = Span(offset, self._span.stop)
        if self._sent not in (None, offset):  # the file has been cut short under us
            self._store.blocks.suspect(self._entry)
            self._pass_through(rest)
        while True:
            try:
                piece = await self._read(rest)
            except DiskError:
                self._pass_through(self._run(rest))
                continue
            if piece is not None:
                self._sent = piece.span.stop if isinstance(piece, Extent) else offset + len(piece)
                return piece

    def close(self) -> None:
        self.follow(None)
        if self._passthrough:
            self._passthrough.close()

    def follow(self, fill: Fill | None) -> None:
        if self._fill:
            self._fill.detach()
        self._fill = fill
        if fill:
            fill.attach()

    async def _request_early(self, missing: Span) -> None:
        """Request later blocks now: if the object has changed, the read can still start again."""
        try:
            if fill := self._find_fill(missing):
                await fill.opened()
        except DiskError:
            await self._pass_through(self._run(missing)).open()

    async def _read(self, rest: Span) -> Piece | None:
        entry, fill = self._entry, self._fill
        if self._passthrough and self._passthrough.covers(rest.start):
            return await self._passthrough.read(rest.start)
        if fill and fill.span.start <= rest.start < fill.span.stop:
            stop = min(rest.stop, fill.span.stop)
            # Bytes that we wait for are still in the page cache when we get them.
            is_in_memory = not fill.has_written(rest.start)
            extent = await fill.read(Span(rest.start, stop), ends_read=stop == rest.stop)
            return extent if is_in_memory else await self._store.page_in(extent)
        self._store.catalog.refresh(entry)
        if entry.has(rest.start // entry.block_size):
            return await self._store.read(entry, self._run(rest), rehash=self._rehash)
        if not self._find_fill(rest):
            await asyncio.sleep(POLL_SECONDS)
        return None

    def _find_fill(self, rest: Span) -> Fill | None:
        """Follow a fill that brings the first block of `rest`; None if another worker's does."""
        entry = self._entry
        blocks = entry.blocks(rest)
        fill = self._fills.covering(entry, blocks.start)
        if fill is None and entry.gone:
            raise DiskError("the entry has gone")
        if fill is None and not self._flights.is_under_way(entry.ref):
            if not self._fills.has_room(self._remote):
                raise DiskError("too many fills")  # the response may have begun: pass it through
            fill = self._fills.start(
                entry, entry.run(blocks), ResumableDownload(self._remote, rest)
            )
        if fill is not None:
            self.follow(fill)
        return fill

    def _run(self, rest: Span) -> Span:
        """The start of `rest`, for as long as its blocks are all present or all missing."""
        entry = self._entry
        return Span(rest.start, min(rest.stop, entry.span(entry.run(entry.blocks(rest))).stop))

    def _pass_through(self, span: Span) -> Passthrough:
        self.close()
        self._store.catalog.refresh(self._entry)
        if self._store.volume.shared.is_condemned(self._entry.id):
            raise ChecksumError("own")  # what has been sent so far may be bad
        if self._entry.gone and self._sent is None:
            raise ObjectChangedError  # nothing is out yet: start again, and fill a new entry
        self._passthrough = Passthrough(ResumableDownload(self._remote, span))
        return self._passthrough
