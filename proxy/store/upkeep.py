"""The store's background work: recovering from trouble, and giving space back."""

import asyncio
import contextlib
import itertools
import os
import shutil
from collections.abc import AsyncIterator, Callable
from functools import partial

from proxy.errors import DiskError
from proxy.store import doubts, pinning, space
from proxy.store.draft import discard_drafts
from proxy.store.files import FOLDER_BITS
from proxy.store.health import DISK_FAILURES
from proxy.store.properties import PropertyFile
from proxy.store.shared import Cell
from proxy.store.store import Store
from proxy.store.transaction import Transaction

_TICK_SECONDS = 1.0
_TICKS_BETWEEN_TIDYING = 60
_TRIM_BATCH = 256
_SHRINK_AT_START_SECONDS = 0.5
_SWEEP_PAUSE_SECONDS = 0.05  # between folders: a million objects take about a minute
_PROBE_BYTES = 2**16


class Upkeep:
    def __init__(self, store: Store, properties: PropertyFile) -> None:
        self._store = store
        self._volume = store.volume
        self._cells = store.volume.shared.cells
        self._properties = properties
        self._is_first_worker = store.worker == 0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self._attempt(self._abandon_writes)
        with contextlib.suppress(TimeoutError):  # a large cache goes on shrinking in service
            await asyncio.wait_for(self._shrink(), _SHRINK_AT_START_SECONDS)
        task = asyncio.create_task(self._run())
        try:
            yield
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    async def _run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            if self._is_first_worker:
                tasks.create_task(self._reclaim_space())
            for tick in itertools.count(1):
                await asyncio.sleep(_TICK_SECONDS)
                self._store.blocks.sweep()
                if await self._replace_lost_index():
                    await self._attempt(pinning.restore_file)
                    tasks.create_task(self._reclaim_space())
                with contextlib.suppress(DiskError):
                    await self._properties.restore()
                if self._store.health.degraded:
                    await self._attempt(self._probe)
                if self._is_first_worker and tick % _TICKS_BETWEEN_TIDYING == 0:
                    await self._attempt(self._forget_doubts)

    async def _shrink(self) -> None:
        """Evict what a larger size had let in."""
        while await self._attempt(partial(space.trim, most=_TRIM_BATCH)):
            pass

    async def _attempt(self, change: Callable[[Transaction], bool | None]) -> bool:
        try:
            return bool(await self._store.change(change))
        except DiskError:
            return False

    def _abandon_writes(self, transaction: Transaction) -> None:
        doubts.abandon(transaction.db, self._volume.shared.now(), self._store.worker)
        discard_drafts(transaction, self._store.worker)

    def _forget_doubts(self, transaction: Transaction) -> None:
        doubts.forget_lapsed(transaction.db, self._volume.shared.now())

    async def _replace_lost_index(self) -> bool:
        health = self._store.health
        epoch = self._cells[Cell.INDEX_EPOCH]
        try:
            if not await asyncio.to_thread(self._directory_is_whole):
                health.damage = "it was deleted", epoch
            if health.damage is None:
                return False
            await asyncio.to_thread(self._replace_index, *health.damage)
        except DISK_FAILURES as error:
            health.failed(error)
            return False
        health.damage = None
        return True

    def _directory_is_whole(self) -> bool:
        if self._is_first_worker:
            self._volume.directory.mark()
        return self._volume.directory.index.exists()

    def _replace_index(self, reason: str, epoch: int) -> None:
        with self._volume.locks.holding_index():
            if epoch == self._cells[Cell.INDEX_EPOCH]:  # or else another worker was first
                # The doubts are lost with the index, so what is in flight must not be trusted.
                self._store.health.distrust_everything()
                self._volume.replace_index(reason)

    def _probe(self, transaction: Transaction) -> None:
        """End the degraded state if both a file and the index can be written."""
        transaction.create_file(0).write(0, bytes(_PROBE_BYTES))
        self._volume.files.delete(0)
        self._volume.files.prune(0)
        now = self._volume.shared.now()
        transaction.db.execute("REPLACE INTO state VALUES ('probed_at', ?)", (now,))
        trusted_after = None
        if self._store.health.distrustful:
            trusted_after = max(now, self._cells[Cell.DOUBTED_UNTIL])
            doubts.trust_only_after(transaction.db, trusted_after)
        transaction.after_commit(partial(self._store.health.recovered, trusted_after))

    async def _reclaim_space(self) -> None:
        """Shrink to a lowered size, empty the trash, and delete files that no entry owns."""
        with contextlib.suppress(DiskError):
            await pinning.reconcile(self._store)
        await self._shrink()
        with contextlib.suppress(OSError):
            for path in await asyncio.to_thread(self._discarded_folders):
                await asyncio.to_thread(shutil.rmtree, path, ignore_errors=True)
            for folder in sorted(await asyncio.to_thread(self._volume.files.folders), reverse=True):
                await self._attempt(partial(self._sweep, folder=folder))
                await asyncio.sleep(_SWEEP_PAUSE_SECONDS)

    def _discarded_folders(self) -> list[os.PathLike[str]]:
        trash = self._volume.directory.trash
        return [*trash.glob("*/*"), trash]  # in small steps, so that a stop need not wait

    def _sweep(self, transaction: Transaction, folder: int) -> None:
        bounds = folder << FOLDER_BITS, (folder + 1) << FOLDER_BITS
        rows = transaction.db.execute("SELECT id FROM entries WHERE id >= ? AND id < ?", bounds)
        for orphan in set(self._volume.files.ids(folder)) - {entry_id for (entry_id,) in rows}:
            self._volume.files.delete(orphan)
        self._volume.files.prune(folder)
