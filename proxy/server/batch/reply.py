"""Answering a batch. A failure after the first byte aborts the connection, so none goes unseen."""

import asyncio
import logging

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.cache.reading.read import Read
from proxy.errors import ObjectChangedError, S3Error
from proxy.server.ais.call import AisCall
from proxy.server.ais.errors import naming, unsupported
from proxy.server.batch.formats import new_archive
from proxy.server.batch.multipart import Multipart, Size, measure_from
from proxy.server.batch.output import Output
from proxy.server.batch.request import Batch, read_batch
from proxy.server.batch.source import Content, Missing, Source, pieces
from proxy.server.batch.warm import WarmReads
from proxy.server.batch.window import Window
from proxy.server.http.request_log import current_request
from proxy.server.http.responses import unexpected

log = logging.getLogger(__name__)

_MISSING_FOLDER = "__404__/"
# What may wait in memory for its turn: of one batch, and of all of a worker's, in equal shares.
MAX_AHEAD_BYTES = 2**24
ALL_AHEAD_BYTES = 2**28


class Batches:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._warm = WarmReads(cache)
        self._under_way = 0

    async def handle(self, call: AisCall, default_bucket: str) -> web.StreamResponse:
        if call.request.method != "GET":
            raise unsupported(f"{call.request.method} for a batch")
        batch = await read_batch(call, default_bucket, self._cache.buckets)
        source, output = Source(self._cache, batch), Output(call)
        self._under_way += 1
        try:
            with Window(batch, self._warm, source, self._room) as window:
                reply = _Reply(batch, source, window, output)
                await (reply.stream() if batch.is_streamed else reply.describe_and_stream())
            return await output.finish()
        except Exception as error:
            if isinstance(error, ConnectionError) or not output.has_begun:
                raise
            failure = error if isinstance(error, S3Error) else unexpected(error)
            log.warning("cut off a batch: %r", str(failure))
            current_request.get().cut_off()
            raise ConnectionAbortedError from error
        finally:
            self._under_way -= 1

    def _room(self) -> int:
        return min(MAX_AHEAD_BYTES, ALL_AHEAD_BYTES // self._under_way)


class _Reply:
    def __init__(self, batch: Batch, source: Source, window: Window, output: Output) -> None:
        self._batch = batch
        self._source = source
        self._window = window
        self._output = output
        self._archive = new_archive(batch.mime, output.parts.append)
        self._written = 0
        self._promised: list[Size] = []
        output.content_type = self._archive.content_type

    async def stream(self) -> None:
        while self._written < len(self._batch.entries):
            await self._write(await self._window.take())
        self._archive.close()

    async def describe_and_stream(self) -> None:
        """Sizes come first. Those of entries that are too many to hold are asked for by HEAD."""
        multipart = Multipart(self._batch)
        slices: list[list[Content]] = []
        sizes, held = self._promised, 0
        try:
            while len(sizes) < len(self._batch.entries) and held < self._window.room():
                slices.append(contents := await self._window.take())
                sizes += (found := [_size_of(content) for content in contents])
                held += sum(size for size in found if isinstance(size, int))
            sizes += await measure_from(len(sizes), self._batch, self._source)
            self._output.content_type = multipart.content_type
            self._output.parts.append(multipart.opening(sizes, self._archive.content_type))
            while slices:
                await self._write(slices.pop(0))
                await asyncio.sleep(0)
        finally:
            for contents in slices:
                _close(contents)
        await self.stream()
        self._output.parts.append(multipart.ending)

    async def _write(self, contents: list[Content]) -> None:
        add, name_of = self._archive.add, self._batch.member_name
        try:
            if self._promised:
                self._check_promises(contents)
            for index, content in enumerate(contents, self._written):
                if isinstance(content, Read):
                    await self._write_large(index, content)
                elif isinstance(content, Missing):
                    add(_MISSING_FOLDER + name_of(index), b"")
                else:
                    add(name_of(index), content)
        finally:
            _close(contents)
        self._written += len(contents)
        if self._written < len(self._batch.entries):
            await self._output.send_if_full()

    async def _write_large(self, index: int, read: Read) -> None:
        self._source.count(index, read)
        self._archive.begin(self._batch.member_name(index), read.span.length)
        try:
            if self._archive.is_verbatim:
                await self._output.send_read(read)
            else:
                async for piece in pieces(read):
                    self._archive.write(piece)
                    await self._output.send_if_full()
                    await asyncio.sleep(0)
        except S3Error as error:
            raise self._naming(error, index) from error
        self._archive.end()

    def _check_promises(self, contents: list[Content]) -> None:
        for index, content in enumerate(contents, self._written):
            size, promised = _size_of(content), self._promised[index]
            if size != promised and (isinstance(size, int) or isinstance(promised, int)):
                raise self._naming(ObjectChangedError(), index)

    def _naming(self, error: S3Error, index: int) -> S3Error:
        return naming(error, self._batch.url(index), self._batch.entries[index].objname)


def _size_of(content: Content) -> Size:
    if isinstance(content, Read):
        return content.span.length
    return content if isinstance(content, Missing) else len(content)


def _close(contents: list[Content]) -> None:
    if isinstance(last := contents[-1], Read):
        last.close()
