"""The HEADs that validate cached copies, shared among readers where that is safe.

A reader must see every write that finished before it arrived. A HEAD already on its way may have
been answered before such a write, so readers that arrive meanwhile share the *next* HEAD.
"""

import asyncio
from typing import NamedTuple

from proxy.cache.demand import Demand
from proxy.cache.tasks import Tasks
from proxy.errors import NotFoundError, OriginError
from proxy.origin.protocol import ObjectInfo, ObjectRef
from proxy.store.shared import Shared


class Check(NamedTuple):
    sent_at: int
    answer: ObjectInfo | OriginError

    def found(self) -> ObjectInfo | None:
        """The object, or None if there is no such object. Raises any other failure."""
        if isinstance(self.answer, ObjectInfo):
            return self.answer
        if isinstance(self.answer, NotFoundError):
            return None
        raise self.answer.with_traceback(None)


_Waiters = list[asyncio.Future[Check]]


class Checks:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[tuple[ObjectRef, str], _Waiters] = {}
        self._tasks = Tasks()

    def ask(self, demand: Demand) -> asyncio.Future[Check]:
        """The result of a HEAD that has not been sent yet."""
        name = demand.ref, demand.bucket.source
        if name not in self._waiting:
            self._waiting[name] = []
            self._tasks.start(self._serve(name, demand))
        future: asyncio.Future[Check] = self._loop.create_future()
        self._waiting[name].append(future)
        return future

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _serve(self, name: tuple[ObjectRef, str], demand: Demand) -> None:
        waiters: _Waiters = []
        try:
            while waiters := self._waiting[name]:
                self._waiting[name] = []
                check = await self._send(demand)
                for waiter in waiters:
                    if not waiter.done():
                        waiter.set_result(check)
        finally:
            for waiter in waiters + self._waiting.pop(name):
                waiter.cancel()

    async def _send(self, demand: Demand) -> Check:
        sent_at = self._shared.now()
        try:
            return Check(sent_at, await demand.bucket.origin.head(demand.ref, fresh=True))
        except OriginError as error:
            return Check(sent_at, error)
