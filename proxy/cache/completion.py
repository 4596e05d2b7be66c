"""Bringing in all that an entry lacks, with no reader to take the bytes."""

import asyncio

from proxy.cache.body import Supplies
from proxy.cache.feed import Feed, Remote
from proxy.cache.tasks import in_parallel
from proxy.errors import ChecksumError, ObjectChangedError
from proxy.origin.digests import Verifier
from proxy.origin.ranges import Span
from proxy.store.entry import Entry
from proxy.store.files import BlockFile
from proxy.store.locks import POLL_SECONDS

RANGES_AT_ONCE = 8
_MAX_RANGE_BYTES = 2**26


class Completion:
    """Its methods raise `ObjectChangedError` if the entry goes before it is whole."""

    def __init__(self, supplies: Supplies, entry: Entry, remote: Remote) -> None:
        self._store, _, self._fills = supplies
        self._entry = entry
        self._remote = remote
        self.blocks = range(len(entry.sums))

    async def in_ranges(self, turns: asyncio.Semaphore) -> None:
        """Each range takes one of the `turns`, which bound the connections of a whole job."""
        blocks = self.blocks
        step = -(-len(blocks) // RANGES_AT_ONCE)
        step = max(min(step, _MAX_RANGE_BYTES // self._entry.block_size), 1)

        async def fill_range(start: int) -> None:
            async with turns:
                await self.fill(blocks[start : start + step])

        await in_parallel(blocks[::step], fill_range, RANGES_AT_ONCE)

    async def fill(self, blocks: range) -> None:
        entry = self._entry
        while blocks:
            self._store.catalog.refresh(entry)
            if entry.gone:
                raise ObjectChangedError
            run = entry.run(blocks)
            if entry.has(blocks.start):
                blocks = range(run.stop, blocks.stop)
            elif fill := self._fills.covering(entry, blocks.start) or self._fills.start(
                entry, run, Feed(self._remote, entry.span(run))
            ):
                await fill.see_through()
                blocks = range(fill.blocks.stop, blocks.stop)
            else:
                await asyncio.sleep(POLL_SECONDS)  # another worker is bringing it

    async def verify(self, file: BlockFile) -> None:
        """Check an object that came in pieces, which no single fill could, and drop a bad one."""
        verifier = self._remote.verifier(Span(0, self._entry.size))
        if verifier is None:
            return
        try:
            for block in self.blocks:
                span = self._entry.span(range(block, block + 1))
                await asyncio.to_thread(_feed, verifier, file, span)
            verifier.verify()
        except OSError as error:
            raise self._store.health.failed(error) from error
        except ChecksumError:
            self._store.volume.shared.condemn(self._entry.id)
            await self._store.remove(self._entry)
            raise


def _feed(verifier: Verifier, file: BlockFile, span: Span) -> None:
    verifier.update(file.read(span))
