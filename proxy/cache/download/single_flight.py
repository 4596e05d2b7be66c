"""At most one cold GET for an object at a time, among all workers.

One reader, the leader, sends the GET. The single flight lasts until the object's entry is in the
index and its fill has started.
Those who waited then look in the cache again, and judge what they find like any other entry.
"""

import asyncio
import logging
from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

from proxy.errors import DiskError, OriginError
from proxy.origin.protocol import ObjectRef
from proxy.store.shared.locks import POLL_SECONDS, Locks, Region, name_region

log = logging.getLogger(__name__)

T = TypeVar("T")

# Polling is not fair: a worker busy with an uncacheable key could keep the others out for ever.
_TIMEOUT_SECONDS = 10.0
# Each deferred store holds a small object in memory until it has been written to disk.
_MAX_DEFERRED_STORES = 128


class SingleFlight:
    def __init__(self, locks: Locks) -> None:
        self._locks = locks
        self._flights: dict[ObjectRef, _Flight] = {}
        self._deferred: dict[asyncio.Future[Any], _Flight] = {}  # by the store that each awaits

    async def close(self) -> None:
        if self._deferred:
            await asyncio.wait(self._deferred)

    async def join(self, ref: ObjectRef) -> bool:
        """Wait for this worker's cold GET. Returns False, at once, if there is none."""
        flight = self._flights.get(ref)
        if flight is None:
            return False
        await flight.wait()
        return True

    def lead(self, ref: ObjectRef) -> AbstractAsyncContextManager[None]:
        """Enter right after `join` returns False. Another worker may store the object meanwhile."""
        return _Flight(ref, self._flights, self._locks)

    @property
    def may_store_later(self) -> bool:
        """Whether the leader may answer its client before the object is stored.

        With many cold GETs at once, waiting for the disk would make readers queue behind each
        commit. A lone GET waits only briefly, and its client then finds the object in the cache.
        """
        return len(self._flights) > 1 and len(self._deferred) < _MAX_DEFERRED_STORES

    def store_later(self, ref: ObjectRef, storing: Awaitable[T]) -> asyncio.Future[T]:
        """Let the leader return now, while other readers keep waiting until `storing` is done."""
        stored = asyncio.ensure_future(storing)
        flight = self._deferred[stored] = self._flights[ref]
        flight.is_deferred = True
        stored.add_done_callback(self._on_stored)
        return stored

    async def wait_until_stored(self, ref: ObjectRef) -> None:
        if (flight := self._flights.get(ref)) and flight.is_deferred:
            await flight.wait()

    def is_under_way(self, ref: ObjectRef) -> bool:
        """Whether any worker's cold GET may still be about to claim the blocks of its entry."""
        if ref in self._flights:
            return True
        region = name_region(ref)
        if not self._locks.take(region):
            return True
        self._locks.release(region)
        return False

    def _on_stored(self, stored: asyncio.Future[Any]) -> None:
        self._deferred.pop(stored).end()
        failure = None if stored.cancelled() else stored.exception()
        if failure and not isinstance(failure, DiskError):  # which has been reported
            log.error("an object could not be stored", exc_info=failure)


class _Flight:
    __slots__ = ("_ended", "_failure", "_flights", "_locks", "_ref", "_region", "is_deferred")

    def __init__(self, ref: ObjectRef, flights: "dict[ObjectRef, _Flight]", locks: Locks) -> None:
        self.is_deferred = False  # if so, it outlasts its leader
        self._ref = ref
        self._flights = flights
        self._locks = locks
        self._region = name_region(ref) if locks.are_shared else None
        self._ended: asyncio.Event | None = None  # made for the first reader who waits
        self._failure: OriginError | None = None  # one that every waiter would meet too

    async def __aenter__(self) -> None:
        self._flights[self._ref] = self
        if self._region and not self._locks.take(self._region):
            try:
                await self._outwait_other_worker(self._region)
            except BaseException:
                self.end()
                raise

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if not self.is_deferred:
            if isinstance(error, OriginError) and error.status >= 500 and self._ended:
                self._failure = error
            self.end()

    async def wait(self) -> None:
        self._ended = self._ended or asyncio.Event()
        await self._ended.wait()
        if self._failure:
            raise self._failure.with_traceback(None)

    def end(self) -> None:
        if self._region:
            self._locks.release(self._region)
        del self._flights[self._ref]
        if self._ended:
            self._ended.set()

    async def _outwait_other_worker(self, region: Region) -> None:
        now = asyncio.get_running_loop().time
        deadline = now() + _TIMEOUT_SECONDS
        while not self._locks.take(region) and now() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(POLL_SECONDS)
