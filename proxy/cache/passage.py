"""Bytes on their way from the origin to one reader, when they cannot be stored."""

from proxy.cache.feed import Feed
from proxy.cache.intake import Intake
from proxy.origin.protocol import Chunk


class Passage:
    """The reader sets the pace, so memory stays bounded and nobody else is held up."""

    def __init__(self, feed: Feed) -> None:
        self.span = feed.rest
        self._intake = Intake(feed)
        self._verifier = feed.remote.verifier(self.span)

    def covers(self, offset: int) -> bool:
        return offset == self._intake.position < self._intake.stop

    async def open(self) -> None:
        await self._intake.open()

    async def start(self) -> tuple[Chunk, None]:
        return await self.read(self.span.start), None

    async def read(self, offset: int) -> Chunk:
        assert self.covers(offset)
        chunk = await self._intake.read()
        if self._verifier:
            self._verifier.update(chunk)
            if self._intake.position == self._intake.stop:
                self._verifier.verify()
        return chunk

    def close(self) -> None:
        self._intake.close()
