"""Who is fetching which blocks, so that each is fetched once."""

import contextlib
from collections.abc import Iterator

from proxy.cache.download.fill import Fill
from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.range_budget import slow_down
from proxy.cache.tasks import Tasks
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.model.entry import Entry
from proxy.store.shared.locks import block_region
from proxy.store.store import Store


class Fills:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._locks = store.volume.locks
        self._by_entry: dict[int, list[Fill]] = {}
        self._tasks = Tasks()
        self._reserved = 0

    async def close(self) -> None:
        await self._tasks.cancel()

    def has_room(self, remote: RemoteVersion) -> bool:
        return len(self._tasks) + self._reserved < remote.request.bucket.range_budget.fills

    @contextlib.contextmanager
    def keeping_room(self, remote: RemoteVersion) -> Iterator[None]:
        """Reserve a slot for a fill that can start only once its entry is in the index."""
        if not self.has_room(remote):
            raise slow_down("fills")
        self._reserved += 1
        try:
            yield
        finally:
            self._reserved -= 1

    def covering(self, entry: Entry, block: int) -> Fill | None:
        """This worker's fill that is bringing the block."""
        fills = self._by_entry.get(entry.id, ())
        return next((fill for fill in fills if block in fill.blocks), None)

    def start(
        self,
        entry: Entry,
        blocks: range,
        stream: ResumableDownload,
        prefetched: Prefetched | None = None,
    ) -> Fill | None:
        """Fetch the first of the blocks, and as many after it as nobody has or is fetching.

        Returns None if another worker is fetching the first, or just has. Takes over `stream`.
        """
        claimed = self._claim(entry, blocks)
        if not claimed:
            stream.close()
            return None
        fill = Fill(self._store, entry, claimed, stream.aim(entry.span(claimed)), prefetched)
        self._by_entry.setdefault(entry.id, []).append(fill)
        self._tasks.start(self._run(fill))
        return fill

    def _claim(self, entry: Entry, blocks: range) -> range:
        for fill in self._by_entry.get(entry.id, ()):
            if fill.blocks.start in blocks:
                blocks = range(blocks.start, fill.blocks.start)
        while blocks and not self._locks.take(block_region(entry.id, blocks)):
            blocks = blocks[: len(blocks) // 2]
        self._store.catalog.refresh(entry)  # the last holder of the claim may have finished
        if blocks and (entry.has(blocks.start) or entry.run(blocks) != blocks):
            self._locks.release(block_region(entry.id, blocks))
            return range(0)
        return blocks

    async def _run(self, fill: Fill) -> None:
        try:
            await fill.run()
        finally:
            self._locks.release(block_region(fill.entry.id, fill.blocks))
            self._by_entry[fill.entry.id].remove(fill)
            if not self._by_entry[fill.entry.id]:
                del self._by_entry[fill.entry.id]
