"""Copying one object: within its origin where both ends share one, and else through the cache.

A copy's ETag need not be its source's: not after a multipart upload on either side, nor under
some kinds of encryption, nor in another store. Such a copy gets a *mark* in its metadata, which
names the version that it was made from, so that the next job can skip it.
"""

import asyncio
import re
from collections.abc import AsyncIterator
from urllib.parse import quote

import xxhash

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.cache import Cache
from proxy.cache.reading.read import Read
from proxy.cache.tasks import in_parallel
from proxy.errors import DiskError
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
        description, _ = await self._cache.head(ref, latest=self._latest)
        return description

    async def copy(self, key: str, source: Attributes, to: ObjectRef) -> int:
        """Returns the object's size."""
        upload = Upload(self._cache, to)
        if not self._is_server_side:
            ref = ObjectRef(self._source.name, key)
            with await self._cache.get(ref, latest=self._latest) as read:
                await self._stream(key, read, upload)
                return read.description.size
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

    async def _stream(self, key: str, read: Read, upload: Upload) -> None:
        size, metadata = read.description.size, self._metadata(key, read.description)
        splitter = _BodySplitter(read)
        if size < self._threshold:
            await upload.put([*metadata, ("Content-Length", str(size))], splitter.take(size))
            return
        async with upload.in_parts(metadata):
            for number, span in _parts(size):
                length = [("Content-Length", str(span.length))]
                await upload.put_part(number, length, splitter.take(span.length))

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
    """Splits one read's bytes, in order, into the bodies of consecutive requests."""

    def __init__(self, read: Read) -> None:
        self._read = read
        self._offset = 0
        self._held: Extent | memoryview | None = None

    async def take(self, length: int) -> AsyncIterator[bytes]:
        stop = self._offset + length
        while self._offset < stop:
            chunk = await self._next(min(stop - self._offset, _CHUNK_BYTES))
            self._offset += len(chunk)
            yield chunk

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
