"""The store's background work: recovering from trouble, and giving space back."""

import asyncio
import contextlib
import itertools
import logging
import os
import shutil
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from proxy.errors import DiskError
from proxy.store.disk.files import FOLDER_BITS
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.draft import discard_drafts
from proxy.store.index import record_writer
from proxy.store.index.transaction import Transaction
from proxy.store.maintenance import pinning
from proxy.store.model import write_fence
from proxy.store.properties import PropertyFile
from proxy.store.shared.memory import Cell
from proxy.store.store import Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 1.0
_TICKS_BETWEEN_TIDYING = 60
_SHRINK_AT_START_SECONDS = 0.5
_SWEEP_PAUSE_SECONDS = 0.05  # between folders: a million objects take about a minute
_PROBE_BYTES = 2**16
_CHECKPOINT_WAIT_MS = 100


class Upkeep:
    def __init__(self, store: Store, properties: PropertyFile) -> None:
        self._store = store
        self._volume = store.volume
        self._cells = store.volume.shared.cells
        self._properties = properties
        self._is_first_worker = store.worker == 0
        self._repair_thread = ThreadPoolExecutor(1, "upkeep")

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self._attempt(self._abandon_writes)
        with contextlib.suppress(OSError):
            await asyncio.to_thread(self._volume.snapshots.remove_dead_drafts)
        await self._attempt(record_writer.count_entries)
        with contextlib.suppress(TimeoutError):  # a large cache goes on shrinking in service
            await asyncio.wait_for(self._store.shrink(), _SHRINK_AT_START_SECONDS)
        task = asyncio.create_task(self._run())
        try:
            yield
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
            # A repair must not go on after the directory's lock has been released.
            await asyncio.to_thread(self._repair_thread.shutdown)

    async def _run(self) -> None:
        async with asyncio.TaskGroup() as tasks:

            def reclaim() -> None:
                tasks.create_task(_log_failure(self._reclaim_space()))

            if self._is_first_worker:
                reclaim()
                tasks.create_task(
                    _log_failure(record_writer.keep_rebuilding(self._volume, self._attempt))
                )
            for tick in itertools.count(1):
                await asyncio.sleep(_TICK_SECONDS)
                self._store.blocks.sweep()
                self._store.lookahead.sweep()
                await _log_failure(self._tend(reclaim))
                if self._is_first_worker and tick % _TICKS_BETWEEN_TIDYING == 0:
                    await _log_failure(self._tidy())

    async def _tend(self, on_new_index: Callable[[], None]) -> None:
        try:
            if await asyncio.wrap_future(self._repair_thread.submit(self._repair_directory)):
                on_new_index()
            await self._properties.restore()
        except DISK_FAILURES as error:
            self._store.health.failed(error)
        else:
            if self._store.health.needs_probe:
                await self._attempt(self._probe)

    async def _tidy(self) -> None:
        await self._attempt(self._mark_time)
        await self._store.shrink()

    async def _attempt(self, change: Callable[[Transaction], bool | None]) -> bool:
        try:
            return bool(await self._store.change(change))
        except DiskError:
            return False

    def _abandon_writes(self, transaction: Transaction) -> None:
        write_fence.abandon(transaction.db, self._volume.shared.now(), self._store.worker)
        discard_drafts(transaction, self._store.worker)

    def _mark_time(self, transaction: Transaction) -> None:
        self._volume.record_clock(transaction.db)
        write_fence.forget_lapsed(transaction.db, self._volume.shared.now())

    def _repair_directory(self) -> bool:
        """Returns whether the index has been opened anew."""
        volume = self._volume
        with volume.locks.holding_index():
            try:
                volume.directory.mark()
            except BlockingIOError:
                volume.shut_index()
                raise
            damage = self._damage()
            if is_new := bool(damage) or not volume.is_open:
                # The write fence is lost with the index, so requests in flight must not be trusted.
                volume.shut_index()
                volume.open_index(damage)
            volume.pins.file.restore()
            self._cut_log()
        return is_new

    def _damage(self) -> str | None:
        generation = self._cells[Cell.INDEX_GENERATION]
        if not self._volume.is_open:
            return None
        if self._store.has_lost_index(generation):
            return "a file of it was deleted"
        reason, found_in = self._store.health.damage or (None, generation)
        return reason if found_in == generation else None

    def _cut_log(self) -> None:
        """SQLite lets the log grow for as long as any reader holds on to an old state."""
        if self._volume.directory.log_size() > self._volume.log_budget:
            with contextlib.closing(self._volume.connect()) as db:
                db.execute(f"PRAGMA busy_timeout = {_CHECKPOINT_WAIT_MS}")
                is_blocked, *_ = db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if is_blocked:
                raise OSError("a reader of the index keeps its log from being emptied")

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
            write_fence.trust_only_after(transaction.db, trusted_after)
        transaction.after_commit(partial(self._store.health.recovered, trusted_after))

    async def _reclaim_space(self) -> None:
        """Shrink to a lowered size, empty the trash, and delete files that no entry owns."""
        with contextlib.suppress(DiskError):
            await pinning.reconcile(self._store)
        await self._tidy()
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


async def _log_failure(task: Awaitable[None]) -> None:
    """Only the upkeep recovers the cache from trouble, so one failed task must not end it."""
    try:
        await task
    except Exception:
        log.exception("a chore of the cache's upkeep failed")
