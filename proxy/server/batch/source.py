"""One entry, through the cache's ordinary read path."""

from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from proxy.archives.members import open_member
from proxy.cache.cache import Cache
from proxy.cache.reading.read import Read
from proxy.errors import NotFoundError, RequestError, S3Error
from proxy.origin.ranges import ByteRange
from proxy.server.batch.request import Batch, Wanted
from proxy.server.batch.warm import Bytes
from proxy.store.disk.files import Extent
from proxy.store.small.records import MAX_OBJECT_BYTES

_COPY_BYTES = 2**18
_NO_BYTES = ByteRange(0, 0)


class Missing(NamedTuple):
    message: str


# A small entry is in memory. A large one is an open read, which its holder must close.
Content = Bytes | Read | Missing


class Source:
    def __init__(self, cache: Cache, batch: Batch) -> None:
        self._cache = cache
        self._batch = batch

    async def fetch(self, index: int) -> Content:
        try:
            read = await self._open(index)
        except S3Error as error:
            return self._as_missing(error)
        if read.span.length > MAX_OBJECT_BYTES:
            return read
        with read:
            body = b"".join([piece async for piece in pieces(read)])
        self.count(index, read)
        return body

    async def measure(self, index: int) -> int | Missing:
        """How many bytes `fetch` would give."""
        wanted = self._batch.entries[index]
        try:
            if not wanted.span(size := await self._whole_size(index)):
                await self._recheck(index)
                size = await self._whole_size(index)
        except S3Error as error:
            return self._as_missing(error)
        if span := wanted.span(size):
            return span.length
        raise _misfit(wanted, size)

    def count(self, index: int, read: Read) -> None:
        bucket = self._batch.refs[index].bucket
        self._cache.buckets.traffic.served(bucket, read.outcome, read.span.length)

    def _as_missing(self, error: S3Error) -> Missing:
        """Any other failure is raised: to pass it off as missing would drop a sample silently."""
        is_absent = isinstance(error, NotFoundError) and error.code != "NoSuchBucket"
        if is_absent and self._batch.allows_missing:
            return Missing(error.message)
        raise error

    async def _open(self, index: int) -> Read:
        batch, cache = self._batch, self._cache
        wanted, ref = batch.entries[index], batch.refs[index]
        get = partial(cache.get, ref)
        if wanted.archpath:
            get = partial(open_member, cache, ref, wanted.archpath)
        for is_rechecked in (False, True):
            read = await get(
                wanted.byte_range,
                latest=batch.latest,
                wanted=lambda description: wanted.span(description.size) is not None,
                snapshot=batch.snapshot,
            )
            if wanted.span(read.description.size):
                return read
            read.close()
            if not is_rechecked:
                await self._recheck(index)
        raise _misfit(wanted, read.description.size)

    async def _whole_size(self, index: int) -> int:
        batch, cache = self._batch, self._cache
        ref, latest, snapshot = batch.refs[index], batch.latest, batch.snapshot
        if not (name := batch.entries[index].archpath):
            return (await cache.head(ref, latest=latest, snapshot=snapshot))[0].size
        read = await open_member(cache, ref, name, _NO_BYTES, latest=latest, snapshot=snapshot)
        with read:
            return read.description.size

    async def _recheck(self, index: int) -> None:
        """A range does not fit, but the object may have grown since it was cached."""
        batch = self._batch
        request = batch.entries[index].byte_range, None
        await self._cache.recheck(batch.refs[index], request, batch.snapshot)


async def pieces(read: Read) -> AsyncIterator[Bytes]:
    """All of a read's bytes, in memory."""
    offset = read.span.start
    while offset < read.span.stop:
        piece = await read.piece(offset)
        if not isinstance(piece, Extent):
            offset += len(piece)
            yield piece
            continue
        start, stop = piece.span
        # If the file has been cut short, the read finds the rest elsewhere when it is next asked.
        while start < stop and (part := _read_part(piece, start)):
            start, offset = start + len(part), offset + len(part)
            yield part


def _read_part(extent: Extent, start: int) -> bytes:
    span = extent.span._replace(start=start, stop=min(extent.span.stop, start + _COPY_BYTES))
    try:
        return extent.file.read(span)
    except OSError:
        return b""


def _misfit(wanted: Wanted, size: int) -> RequestError:
    message = f"Start {wanted.start} and length {wanted.length} do not fit its {size} bytes."
    return RequestError(416, "InvalidRange", message)
