"""Copying one object: within its origin where both ends share one, and else through the cache.

A copy's ETag need not be its source's: not after a multipart upload on either side, nor under
some kinds of encryption, nor in another store. Such a copy gets a *mark* in its metadata, which
names the version that it was made from, so that the next job can skip it.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import closing
from functools import partial
from urllib.parse import quote

import xxhash

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.cache import Cache
from proxy.cache.reading.read import Read
from proxy.cache.tasks import in_parallel
from proxy.errors import DiskError, ObjectChangedError
from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import compare
from proxy.jobs.upload import Upload
from proxy.origin.protocol import MAX_PARTS, ObjectInfo, ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.store.disk.files import Extent
from proxy.store.model.description import Description

_MARK = "x-amz-meta-warmget-source"
_METADATA = re.compile(
    r"content-(type|encoding|language|disposition)|cache-control|expires|x-amz-meta-.*", re.I
)
# S3's limits.
_MIN_PART_BYTES = 5 * 2**20
_MAX_SINGLE_BYTES = 5 * 2**30

_USUAL_PART_BYTES = 2**26
_PARTS_AT_ONCE = 8
_CHUNK_BYTES = 2**18


def share_an_origin(source: Bucket, target: Bucket) -> bool:
    """Whether one origin can copy between them by itself."""
    return source.place.origin is target.place.origin and source.place.provider == "s3"


class Transfers:
    def __init__(
        self, cache: Cache, source: Bucket, target: Bucket, *, latest: bool, threshold: int
    ) -> None:
        self._cache = cache
        self._source = source
        self._latest = latest
        self._threshold = min(max(threshold, _MIN_PART_BYTES + 1), _MAX_SINGLE_BYTES)
        # A snapshot's version may be only in the cache by now.
        self._is_server_side = share_an_origin(source, target) and source.snapshot is None
        self._keeps_etags = True  # until a copy shows otherwise
        self._sends_md5 = False  # until the target asks
        self._outlast = source.retry_policy.outlast

    def are_alike(self, source: Attributes, copy: Attributes) -> bool:
        """By the usual comparison, less the versions, which each bucket gives out for itself."""
        unversioned = Attributes(copy.size, None, copy.etag, copy.xxhash, copy.md5, copy.crc32c)
        return compare(source, unversioned, same_source=self._is_server_side, min_matches=1).same

    def is_copy(self, key: str, source: Attributes, found: ObjectInfo) -> bool:
        mark = self._mark(key, source)
        is_marked = any((name.lower(), value) == (_MARK, mark) for name, value in found.headers)
        if is_marked and source.size == found.attributes.size:
            return True
        return self.are_alike(source, found.attributes)

    async def describe(self, key: str) -> Description:
        """The version that would be copied."""
        ref = ObjectRef(self._source.name, key)
        if self._is_server_side:
            return Description.of(await self._source.origin.head(ref, fresh=self._latest))
        description, _ = await self._outlast(partial(self._cache.head, ref, latest=self._latest))
        return description

    async def copy(self, key: str, source: Attributes, to: ObjectRef) -> int:
        """Returns the object's size."""
        if not self._is_server_side:
            return await self._outlast(partial(self._stream, key, to))
        upload = Upload(self._cache, to)
        origin = [("x-amz-copy-source", quote(f"/{self._source.name}/{key}"))]
        if self._keeps_etags and source.size < self._threshold and "-" not in (source.etag or ""):
            receipt = await upload.put(origin)
            if normalise.etag(receipt.etag) == source.etag:
                return source.size
            self._keeps_etags = False
        description = await self.describe(key)
        await self._copy_marked(key, description, origin, upload)
        return description.size

    async def _copy_marked(
        self, key: str, source: Description, origin: list[tuple[str, str]], upload: Upload
    ) -> None:
        if pin := source.facts.pin:
            origin = [*origin, ("x-amz-copy-source-if-match", pin)]
        metadata = self._metadata(key, source)
        # Without an If-Match token, parts could be of different versions.
        if source.size < (self._threshold if pin else _MAX_SINGLE_BYTES):
            await upload.put([*origin, ("x-amz-metadata-directive", "REPLACE"), *metadata])
            return

        async def copy_part(part: tuple[int, Span]) -> None:
            wanted = ("x-amz-copy-source-range", ByteRange(*part[1]).header())
            await upload.put_part(part[0], [*origin, wanted])

        async with upload.in_parts(metadata):
            await in_parallel(_parts(source.size), copy_part, _PARTS_AT_ONCE)

    async def _stream(self, key: str, to: ObjectRef) -> int:
        upload = Upload(self._cache, to)
        upload.sends_md5 = self._sends_md5
        get = partial(self._cache.get, ObjectRef(self._source.name, key), latest=self._latest)
        read = await get()
        with closing(_BodySplitter(read, get)) as splitter:
            size, metadata = read.description.size, self._metadata(key, read.description)
            if size < self._threshold:
                length = [("Content-Length", str(size))]
                await upload.put([*metadata, *length], partial(splitter.take, Span(0, size)))
            else:
                async with upload.in_parts(metadata):
                    for number, span in _parts(size):
                        length = [("Content-Length", str(span.length))]
                        await upload.put_part(number, length, partial(splitter.take, span))
        self._sends_md5 |= upload.sends_md5
        return size

    def _metadata(self, key: str, source: Description) -> list[tuple[str, str]]:
        kept = [
            (name, value)
            for name, value in source.headers
            if _METADATA.fullmatch(name) and name.lower() != _MARK
        ]
        mark = self._mark(key, source.facts.attributes)
        return [*kept, (_MARK, mark)] if mark else kept

    def _mark(self, key: str, source: Attributes) -> str | None:
        if not source.etag or source.etag.startswith(normalise.WEAK):
            return None
        name = f"{self._source.source}\0{key}\0{source.etag}"
        return xxhash.xxh3_128_hexdigest(name.encode(errors="surrogateescape"))


def _parts(size: int) -> list[tuple[int, Span]]:
    step = min(-(-size // _PARTS_AT_ONCE), _USUAL_PART_BYTES)
    step = max(step, _MIN_PART_BYTES, -(-size // MAX_PARTS))
    spans = (Span(start, min(start + step, size)) for start in range(0, size, step))
    return list(enumerate(spans, 1))


class _BodySplitter:
    """Splits one read's bytes, in order, into the bodies of consecutive requests.

    A body that is wanted again takes a new read, from `get`, which must find the same version.
    """

    def __init__(self, read: Read, get: Callable[[ByteRange | None], Awaitable[Read]]) -> None:
        self._read = read
        self._get = get
        self._facts = read.description.facts
        self._offset = 0
        self._held: Extent | memoryview | None = None

    def close(self) -> None:
        self._read.close()

    async def take(self, span: Span) -> AsyncIterator[bytes]:
        if self._offset != span.start:
            await self._go_back(span.start)
        while self._offset < span.stop:
            try:
                chunk = await self._next(min(span.stop - self._offset, _CHUNK_BYTES))
            except BaseException:
                self._offset = -1  # this read has failed, so a retry needs another
                raise
            self._offset += len(chunk)
            yield chunk

    async def _go_back(self, start: int) -> None:
        facts = self._facts
        again = await self._get(ByteRange(start, facts.attributes.size) if start else None)
        self._read.close()
        self._read = again
        found = again.description.facts.attributes
        if not compare(facts.attributes, found, same_source=True, min_matches=1).same:
            raise ObjectChangedError
        self._offset, self._held = start, None

    async def _next(self, most: int) -> bytes:
        piece = self._held or await self._read.piece(self._offset)
        if not isinstance(piece, Extent):
            self._held = memoryview(piece)[most:]
            return bytes(piece[:most])
        stop = min(self._offset + most, piece.span.stop)
        try:
            chunk = await asyncio.to_thread(piece.file.read, Span(self._offset, stop))
        except OSError as error:
            raise DiskError(error) from error
        # After a short read, the cache sees that its file was cut short, and turns to the origin.
        goes_on = self._offset + len(chunk) == stop < piece.span.stop
        self._held = piece if goes_on else None
        return chunk
