"""Fetching every block that an entry lacks, with no reader waiting for the bytes."""

import asyncio

from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.reading.body import ReadContext
from proxy.errors import ChecksumError, ObjectChangedError
from proxy.origin.digests import Verifier
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.model.entry import Entry
from proxy.store.shared.locks import POLL_SECONDS


class Completion:
    """Its methods raise `ObjectChangedError` if the entry goes before it is whole."""

    def __init__(
        self,
        context: ReadContext,
        entry: Entry,
        remote: RemoteVersion,
        prefetched: Prefetched | None = None,
    ) -> None:
        self._prefetched = prefetched
        self._store, _, self._fills = context
        self._entry = entry
        self._remote = remote
        self.blocks = range(len(entry.sums))
        self._came_whole = False

    async def fill(self) -> None:
        entry, blocks = self._entry, self.blocks
        while blocks:
            self._store.catalog.refresh(entry)
            if entry.gone:
                raise ObjectChangedError
            run = entry.run(blocks)
            if entry.has(blocks.start):
                blocks = range(run.stop, blocks.stop)
            elif fill := self._fills.covering(entry, blocks.start) or self._fills.start(
                entry, run, ResumableDownload(self._remote, entry.span(run)), self._prefetched
            ):
                await fill.see_through()
                self._came_whole = fill.blocks == self.blocks
                blocks = range(fill.blocks.stop, blocks.stop)
            else:
                await asyncio.sleep(POLL_SECONDS)  # another worker is bringing it

    async def verify(self) -> None:
        """Check the checksum of an object that no single fill saw whole, and drop it if bad."""
        verifier = self._remote.verifier(Span(0, self._entry.size))
        if verifier is None or self._came_whole:
            return
        try:
            file = await self._store.blocks.open(self._entry)
            for block in self.blocks:
                span = self._entry.span(range(block, block + 1))
                await asyncio.to_thread(_hash_span, verifier, file, span)
            verifier.verify()
        except FileNotFoundError:
            raise ObjectChangedError from None
        except OSError as error:
            raise self._store.health.failed(error) from error
        except ChecksumError:
            self._store.volume.shared.condemn(self._entry.id)
            await self._store.remove(self._entry)
            raise


def _hash_span(verifier: Verifier, file: BlockFile, span: Span) -> None:
    verifier.update(file.read(span))
