"""A span of one version's bytes from the origin, resumed wherever a download breaks off."""

import asyncio
from typing import NamedTuple, Self

from proxy.cache.read_request import ReadRequest
from proxy.errors import BrokenBodyError, ObjectChangedError
from proxy.freshness.comparison import compare
from proxy.origin.digests import Verifier
from proxy.origin.protocol import Chunk, Download
from proxy.origin.ranges import ByteRange, Span
from proxy.origin.retry_policy import backoff
from proxy.store.model.description import Facts

# A download that got this far before it broke starts with a full set of retries.
_PROGRESS_BYTES = 2**20


class RemoteVersion(NamedTuple):
    """One version of an object at its origin."""

    request: ReadRequest
    facts: Facts
    retries: int
    eager: bool = False  # fetch it as parallel ranges at once, without trying one connection first

    async def open(self, span: Span) -> Download:
        if self.facts.pin is None:
            raise ObjectChangedError  # without If-Match, we must assume that it has
        ref, bucket = self.request.ref, self.request.bucket
        byte_range = None if span.length == self.facts.attributes.size else ByteRange(*span)
        download = await bucket.origin.get(
            ref, byte_range, pin=self.facts.pin, fresh=self.request.fresh
        )
        # Not every store honours If-Match.
        found = download.info
        verdict = compare(self.facts.attributes, found.attributes, same_source=True, min_matches=1)
        differs = verdict.differs
        if frozen := self.request.frozen:  # two versions with one ETag are the same to a snapshot
            differs = not frozen.is_held_by(self.facts.attributes.size, self.facts.attributes.etag)
        if differs or found.pin is None:
            download.close()
            raise ObjectChangedError
        return download

    def verifier(self, span: Span) -> Verifier | None:
        """What must check a download of this span. Only a whole object can be checked."""
        is_whole = span.length == self.facts.attributes.size
        if is_whole and self.facts.digests and self.request.bucket.properties.checksum_cold_get:
            return Verifier(self.facts.digests)
        return None

    def verify(self, content: bytes) -> None:
        """Check all of the object at once. Raises `ChecksumError`."""
        if verifier := self.verifier(Span(0, len(content))):
            verifier.update(content)
            verifier.verify()


class ResumableDownload:
    def __init__(self, remote: RemoteVersion, span: Span, download: Download | None = None) -> None:
        """`download` is one that has begun already. This object closes it."""
        self.remote = remote
        self.position, self.stop = span
        self._download = download
        self._arrived = download.span.start if download else 0  # the offset of its next byte
        self._held: Chunk = b""  # what came last, if it has not been taken yet
        self._failures = 0
        self._failed_at = self.position

    @property
    def rest(self) -> Span:
        return Span(self.position, self.stop)

    @property
    def is_open(self) -> bool:
        return self._download is not None

    def aim(self, span: Span) -> Self:
        """Ask for another span, before anything has been taken."""
        self.position, self.stop = span
        return self

    async def open(self) -> Download:
        if self._download is None:
            self._download = await self.remote.open(self.rest)
            self._arrived = self._download.span.start
        return self._download

    def close(self) -> None:
        if self._download is not None:
            self._download.close()
            self._download = None

    async def read(self) -> Chunk:
        """The next bytes, or none at the end of the span."""
        while self.position < self.stop:
            try:
                chunk, self._held = self._held or await self._receive(), b""
            except BrokenBodyError as error:
                await self._back_off(error)
                continue
            start = self._arrived - len(chunk)
            # The origin may start early, having ignored the range, and may go on past its end.
            if self._arrived > self.stop:
                self._held = chunk[self.stop - start :]  # in case `stop` is moved on
            if chunk := chunk[self.position - start : self.stop - start]:
                self.position += len(chunk)
                return chunk
        return b""

    async def read_all(self) -> bytes:
        """All of a download that has just begun."""
        chunks: list[Chunk] = [self._take_whole() or b""]
        while self.position < self.stop:
            chunks.append(await self.read())
        return b"".join(chunks)

    async def read_all_within(self, seconds: float) -> bytes | None:
        """All of a download that has just begun, if it comes soon. Otherwise nothing is taken."""
        if (whole := self._take_whole()) is not None:
            return whole
        chunks = []
        try:
            async with asyncio.timeout(seconds):
                while self._arrived < self.stop:
                    chunks.append(await self._receive())
        except (TimeoutError, BrokenBodyError):
            self._held = b"".join(chunks)
            return None
        self.position = self.stop
        return b"".join(chunks)

    def _take_whole(self) -> bytes | None:
        """A small body tends to come with its head, and then needs no waiting and no timer."""
        whole = self._download.take_whole() if self._download else None
        if whole is not None:
            self._note_arrival(len(whole))
            self.position = self.stop
        return whole

    async def _receive(self) -> Chunk:
        download = self._download or await self.open()
        if download.span.start > self.position:
            raise BrokenBodyError("The origin sent another range than it was asked for.")
        chunk = await download.read()
        if not chunk:
            raise BrokenBodyError("The origin sent less than it was asked for.")
        self._note_arrival(len(chunk))
        return chunk

    def _note_arrival(self, length: int) -> None:
        self._arrived += length
        bucket = self.remote.request.bucket
        bucket.traffic.fetched(bucket.name, length)

    async def _back_off(self, error: BrokenBodyError) -> None:
        self.close()
        if self.position - self._failed_at >= _PROGRESS_BYTES:
            self._failures = 0
        self._failed_at = self.position
        if self._failures >= self.remote.retries or self.remote.facts.pin is None:
            raise error
        await asyncio.sleep(backoff(self._failures))
        self._failures += 1
