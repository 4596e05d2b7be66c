"""At most one cold GET for an object at a time, among all workers.

One reader, the leader, sends the GET. The single flight lasts until the object's entry is in the
index and its fill has started.
Those who waited then look in the cache again, and judge what they find like any other entry.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any, TypeVar

from proxy.cache.tasks import Tasks
from proxy.errors import OriginError
from proxy.origin.protocol import ObjectRef
from proxy.store.shared.locks import POLL_SECONDS, Locks, name_region

T = TypeVar("T")

# Polling is not fair: a worker busy with an uncacheable key could keep the others out for ever.
_TIMEOUT_SECONDS = 10.0
# Each deferred store holds a small object in memory until it has been written to disk.
_MAX_DEFERRED_STORES = 128


class SingleFlight:
    def __init__(self, locks: Locks) -> None:
        self._locks = locks
        self._loop = asyncio.get_running_loop()
        # Each ends with the origin's failure, if it was one that every waiter would meet too.
        self._local: dict[ObjectRef, asyncio.Future[OriginError | None]] = {}
        self._deferred: set[ObjectRef] = set()
        self._deferred_stores = Tasks()

    async def close(self) -> None:
        await self._deferred_stores.finish()

    async def join(self, ref: ObjectRef) -> bool:
        """Wait for this worker's cold GET. Returns False, at once, if there is none."""
        flight = self._local.get(ref)
        if flight is None:
            return False
        if failure := await asyncio.shield(flight):
            raise failure.with_traceback(None)
        return True

    @contextlib.asynccontextmanager
    async def lead(self, ref: ObjectRef) -> AsyncIterator[None]:
        """Enter right after `join` returns False. Another worker may store the object meanwhile."""
        self._local[ref] = self._loop.create_future()
        failure = None
        try:
            region, deadline = name_region(ref), self._loop.time() + _TIMEOUT_SECONDS
            while not self._locks.take(region) and self._loop.time() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(POLL_SECONDS)
            yield
        except OriginError as error:
            failure = error if error.status >= 500 else None
            raise
        finally:
            if ref not in self._deferred:
                self._end(ref, failure)

    @property
    def may_store_later(self) -> bool:
        """Whether the leader may answer its client before the object is stored.

        With many cold GETs at once, waiting for the disk would make readers queue behind each
        commit. A lone GET waits only briefly, and its client then finds the object in the cache.
        """
        return len(self._local) > 1 and len(self._deferred) < _MAX_DEFERRED_STORES

    def store_later(self, ref: ObjectRef, storing: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Let the leader return now, while other readers keep waiting until `storing` is done."""
        self._deferred.add(ref)
        task = self._deferred_stores.start(storing)
        task.add_done_callback(lambda _: self._end(ref, None))
        return task

    async def wait_until_stored(self, ref: ObjectRef) -> None:
        if ref in self._deferred:
            await self.join(ref)

    def is_under_way(self, ref: ObjectRef) -> bool:
        """Whether any worker's cold GET may still be about to claim the blocks of its entry."""
        if ref in self._local:
            return True
        region = name_region(ref)
        if not self._locks.take(region):
            return True
        self._locks.release(region)
        return False

    def _end(self, ref: ObjectRef, failure: OriginError | None) -> None:
        self._locks.release(name_region(ref))
        self._deferred.discard(ref)
        self._local.pop(ref).set_result(failure)
