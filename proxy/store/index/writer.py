"""The thread that writes to the index, so that the event loop never waits for a lock or a disk.

Every write and every cold read of every worker waits for its turn here. So there is a contract:

- Isolated. Changes that queue up share a commit, but one that raises is undone and fails alone.
  Only a failure of the transaction itself fails them all.
- Bounded. No change does work that grows with the size of the cache or of an object. One that has
  more to do than `space.SLICE` entries raises `UnfinishedError`: what it did is kept, and it is
  made again behind whatever has queued up meanwhile.
- Charged. Whatever a change puts on the disk is counted against the cache's size before it is
  written, and is given back by the change that removes it. Room is taken as bytes arrive
  (`store/reservation.py`), so a download that fails evicts nothing.
"""

import asyncio
import os
import queue
import sqlite3
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from proxy.store.disk.health import DISK_FAILURES, Health
from proxy.store.index.record_writer import post_changed
from proxy.store.index.transaction import MOST_CHANGES, Transaction, UnfinishedError
from proxy.store.shared.memory import Cell
from proxy.store.volume import Volume

T = TypeVar("T")

# How long a change that is not urgent waits for others to share its commit.
_LINGER_SECONDS = 0.01


_Outcome = tuple[Any, Exception | None]


class _Job(NamedTuple):
    change: Callable[[Transaction], Any]
    future: asyncio.Future[Any]


class Connection:
    """A connection that follows the index when it is replaced."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._cells = volume.shared.cells
        self._db: sqlite3.Connection | None = None
        self._inodes: tuple[int, ...] = ()
        self.generation = -1

    def get(self) -> sqlite3.Connection:
        generation = self._cells[Cell.INDEX_GENERATION]
        if self._db is None or generation != self.generation:
            self.close()
            self.generation = generation
            self._db = self._volume.connect()
            self._inodes = self._volume.directory.index_inodes()
        return self._db

    def is_detached(self, generation: int) -> bool:
        """Whether a file that it has open was deleted, so that others would not see its commits."""
        inodes = self._inodes
        if not inodes or generation != self.generation:
            return False
        return not all(inodes) or inodes != self._volume.directory.index_inodes()

    def close_if_stuck(self) -> None:
        """A rollback that failed would keep every other worker from writing."""
        if self._db is not None and self._db.in_transaction:
            self.close()

    def close(self) -> None:
        self._inodes = ()
        if self._db is not None:
            self._db.close()
            self._db = None


class Writer:
    def __init__(self, volume: Volume, health: Health | None = None) -> None:
        self._volume = volume
        self._health = health or Health(volume.shared)
        self.connection = Connection(volume)
        self._loop = asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._gathered: list[_Job] = []
        self._thread = threading.Thread(target=self._work, name="index-writer", daemon=True)
        self._thread.start()

    def submit(
        self, change: Callable[[Transaction], T], *, urgent: bool = True
    ) -> asyncio.Future[T]:
        """Changes are made in order, even if the future is cancelled. It may raise `DiskError`."""
        future: asyncio.Future[T] = self._loop.create_future()
        self._gathered.append(_Job(change, future))
        if urgent or len(self._gathered) >= MOST_CHANGES:
            self._hand_over()
        elif len(self._gathered) == 1:
            self._loop.call_later(_LINGER_SECONDS, self._hand_over)
        return future

    def _hand_over(self) -> None:
        gathered, self._gathered = self._gathered, []
        for job in gathered:
            self._jobs.put(job)

    async def close(self) -> None:
        self._hand_over()
        self._jobs.put(None)
        await asyncio.to_thread(self._thread.join)

    def _work(self) -> None:
        while job := self._jobs.get():
            batch = [job]
            while len(batch) < MOST_CHANGES and not self._jobs.empty():
                if (job := self._jobs.get()) is None:
                    self._jobs.put(None)
                    break
                batch.append(job)
            self._commit(batch)
            del batch, job  # they may hold bodies and open files
        self.connection.close()

    def _commit(self, batch: list[_Job]) -> None:
        try:
            with self._volume.locks.holding_index():
                transaction = Transaction(self.connection.get(), self._volume)
                with transaction.running():
                    outcomes = [_apply(transaction, job, is_alone=len(batch) == 1) for job in batch]
                post_changed(transaction)
        except Exception as error:
            self.connection.close_if_stuck()
            outcomes = [(None, error)] * len(batch)
        self._loop.call_soon_threadsafe(self._settle, batch, outcomes)

    def _settle(self, batch: list[_Job], outcomes: list[_Outcome]) -> None:
        for job, (result, error) in zip(batch, outcomes, strict=True):
            if job.future.done():
                continue
            if error is None:
                job.future.set_result(result)
            elif isinstance(error, UnfinishedError):
                self._gathered.append(job)
                self._hand_over()
            elif isinstance(error, DISK_FAILURES):
                failure = self._health.failed(error)
                failure.__cause__ = error
                job.future.set_exception(failure)
            else:
                job.future.set_exception(error)


def giving_way(change: Callable[[Transaction], T]) -> Callable[[Transaction], T]:
    """The same change, around which the thread offers its core to the event loop.

    If the scheduler agrees, a hit then waits for one change, and not for a batch of them.
    """

    def make(transaction: Transaction) -> T:
        os.sched_yield()
        result = change(transaction)
        os.sched_yield()
        return result

    return make


def _apply(transaction: Transaction, job: _Job, *, is_alone: bool) -> _Outcome:
    """A change that has the transaction to itself needs no savepoint."""
    if not is_alone:
        transaction.begin_savepoint()
    try:
        return job.change(transaction), None
    except UnfinishedError as unfinished:
        return None, unfinished.with_traceback(None)
    except Exception as error:
        if is_alone or not transaction.db.in_transaction:  # SQLite may have rolled it all back
            raise
        transaction.undo_to_savepoint()
        return None, error
