"""Bytes on their way from the origin to one reader, when they cannot be stored."""

from proxy.cache.download.parallel import ParallelDownload
from proxy.cache.download.resumable import ResumableDownload
from proxy.origin.protocol import Chunk


class Passthrough:
    """The reader sets the pace, so memory stays bounded and nobody else is held up."""

    def __init__(self, stream: ResumableDownload) -> None:
        self.span = stream.rest
        self._parallel = ParallelDownload(stream)
        self._verifier = stream.remote.verifier(self.span)

    def covers(self, offset: int) -> bool:
        return offset == self._parallel.position < self._parallel.stop

    async def open(self) -> None:
        await self._parallel.open()

    async def start(self) -> tuple[Chunk, None]:
        return await self.read(self.span.start), None

    async def read(self, offset: int) -> Chunk:
        assert self.covers(offset)
        chunk = await self._parallel.read()
        if self._verifier:
            self._verifier.update(chunk)
            if self._parallel.position == self._parallel.stop:
                self._verifier.verify()
        return chunk

    def close(self) -> None:
        self._parallel.close()
