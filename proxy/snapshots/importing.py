"""Reading an exported snapshot into this cache, from an upload, a file or an object."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from contextlib import AsyncExitStack, aclosing, closing

import aiofiles
import msgspec

from proxy.cache.cache import Cache
from proxy.origin.protocol import ObjectRef
from proxy.snapshots.draft import Draft, Made, Progress, name_taken
from proxy.snapshots.file_format import Inflater, Parser
from proxy.snapshots.pages import FrozenPages
from proxy.store.snapshots.model import check_name
from proxy.store.store import Store

_CHUNK_BYTES = 2**18


async def import_snapshot(
    store: Store,
    chunks: AsyncIterable[bytes],
    name: str | None,
    require: Callable[[str], None],
    progress: Progress,
) -> Made:
    """`name` replaces the file's own. `require` raises for a bucket that the caller may not use."""
    if name is not None:
        check_name(name)
    parser = Parser()
    async with aclosing(_parse(parser, chunks)) as pages, AsyncExitStack() as stack:
        page = await anext(pages)
        assert parser.info is not None
        info = msgspec.structs.replace(parser.info, name=name or parser.info.name)
        require(info.bucket)
        if existing := store.volume.snapshots.all().get(info.name):
            progress.count(page)
            async for page in pages:
                progress.count(page)
            if parser.finish() != existing.info.digest:
                raise name_taken(info.name)
            return Made(existing.info, is_new=False)
        draft = await stack.enter_async_context(Draft(store, info).open())
        await draft.add(page)
        progress.count(page)
        async for page in pages:
            await draft.add(page)
            await draft.digest()  # now, so that the last byte is not followed by a long silence
            progress.count(page)
        return await draft.publish()


async def read_file(path: str) -> AsyncGenerator[bytes, None]:
    async with aiofiles.open(path, "rb") as file:
        while chunk := await file.read(_CHUNK_BYTES):
            yield chunk


async def read_object(cache: Cache, ref: ObjectRef) -> AsyncGenerator[bytes, None]:
    """From the origin, since a cached copy may be of an older file."""
    with closing(await cache.buckets.get(ref.bucket).origin.get(ref, fresh=True)) as download:
        while chunk := await download.read():
            yield bytes(chunk)


async def _parse(parser: Parser, chunks: AsyncIterable[bytes]) -> FrozenPages:
    """The first page, which may be empty, follows the header. It ends only if the file is sound."""
    inflater = Inflater()
    async for chunk in chunks:
        for piece in inflater.feed(chunk):
            page = await asyncio.to_thread(parser.feed, piece)
            if parser.info:
                yield page
    inflater.finish()
    parser.finish()
