"""At most one cold GET for an object at a time, among all workers.

A flight lasts from sending the GET until its entry is in the index, with its fill under way.
Those who waited then look in the cache again, and judge what they find like any other entry.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from proxy.errors import OriginError
from proxy.origin.protocol import ObjectRef
from proxy.store.locks import POLL_SECONDS, Locks, name_region

# Polling is not fair: a worker busy with an uncacheable key could keep the others out for ever.
_PATIENCE_SECONDS = 10.0


class Flights:
    def __init__(self, locks: Locks) -> None:
        self._locks = locks
        self._loop = asyncio.get_running_loop()
        # Each ends with the origin's failure, if it was one that every waiter would meet too.
        self._local: dict[ObjectRef, asyncio.Future[OriginError | None]] = {}

    async def join(self, ref: ObjectRef) -> bool:
        """Wait for this worker's flight. Returns False, at once, if there is none."""
        flight = self._local.get(ref)
        if flight is None:
            return False
        if failure := await asyncio.shield(flight):
            raise failure.with_traceback(None)
        return True

    @contextlib.asynccontextmanager
    async def lead(self, ref: ObjectRef) -> AsyncIterator[None]:
        """Enter right after `join` found no flight. Another worker's may land meanwhile."""
        flight = self._local[ref] = self._loop.create_future()
        region = name_region(ref)
        failure = None
        try:
            deadline = self._loop.time() + _PATIENCE_SECONDS
            while not self._locks.take(region) and self._loop.time() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(POLL_SECONDS)
            yield
        except OriginError as error:
            failure = error if error.status >= 500 else None
            raise
        finally:
            self._locks.release(region)
            del self._local[ref]
            flight.set_result(failure)

    def is_under_way(self, ref: ObjectRef) -> bool:
        """Whether any worker's flight may still be about to claim the blocks of its entry."""
        if ref in self._local:
            return True
        region = name_region(ref)
        if not self._locks.take(region):
            return True
        self._locks.release(region)
        return False
