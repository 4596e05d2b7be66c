"""Writing a snapshot out: as a stream of bytes, or to an object at an origin."""

import asyncio
import zlib
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from functools import partial

import aiofiles.tempfile
from aiofiles.threadpool.binary import AsyncBufferedReader

from proxy.cache.cache import Cache
from proxy.errors import DiskError
from proxy.jobs.upload import Upload
from proxy.origin.protocol import Headers, ObjectRef
from proxy.snapshots.draft import Progress, on_disk
from proxy.snapshots.file_format import GZIP_WINDOW, header_line, trailer_line
from proxy.snapshots.pages import pages_of
from proxy.store.snapshots.model import ContentDigest, encode_lines
from proxy.store.snapshots.snapshot import Snapshot

_PART_BYTES = 2**26
_CHUNK_BYTES = 2**18


def content_type(*, gzip: bool) -> str:
    return "application/gzip" if gzip else "application/x-ndjson"


async def exported(
    snapshot: Snapshot, progress: Progress, *, gzip: bool
) -> AsyncGenerator[bytes, None]:
    deflater = zlib.compressobj(wbits=GZIP_WINDOW)
    async with aclosing(_lines(snapshot, progress)) as chunks:
        async for chunk in chunks:
            if data := await asyncio.to_thread(deflater.compress, chunk) if gzip else chunk:
                yield data
    if gzip:
        yield deflater.flush()


async def export_to_object(
    cache: Cache, snapshot: Snapshot, ref: ObjectRef, progress: Progress
) -> None:
    """An origin wants each request's length first, so a part at a time goes to a temporary file."""
    gzip = ref.key.endswith(".gz")
    upload, kind = Upload(cache, ref), [("Content-Type", content_type(gzip=gzip))]
    with on_disk():
        async with (
            aclosing(exported(snapshot, progress, gzip=gzip)) as chunks,
            aiofiles.tempfile.TemporaryFile("w+b") as part,
        ):
            length = await _fill(part, chunks)
            if length < _PART_BYTES:
                await upload.put([*kind, *_length_of(length)], partial(_contents, part))
                return
            async with upload.in_parts(kind):
                number = 1
                while length:
                    await upload.put_part(number, _length_of(length), partial(_contents, part))
                    number, length = number + 1, await _fill(part, chunks)


async def _lines(snapshot: Snapshot, progress: Progress) -> AsyncGenerator[bytes, None]:
    info, header = snapshot.info, header_line(snapshot.info)
    digest = ContentDigest(info.bucket, info.prefixes)
    yield header
    async for page in pages_of(snapshot):
        digest.update(page)
        progress.count(page)
        yield encode_lines(page)
    if str(digest) != info.digest:
        raise DiskError(f"the snapshot {info.name} no longer has its digest")
    yield trailer_line(header, info.objects, info.digest)


async def _fill(part: AsyncBufferedReader, chunks: AsyncIterator[bytes]) -> int:
    await part.seek(0)
    await part.truncate()
    length = 0
    while length < _PART_BYTES and (chunk := await anext(chunks, None)):
        length += await part.write(chunk)
    return length


async def _contents(part: AsyncBufferedReader) -> AsyncIterator[bytes]:
    await part.seek(0)
    while chunk := await part.read(_CHUNK_BYTES):
        yield chunk


def _length_of(length: int) -> Headers:
    return [("Content-Length", str(length))]
