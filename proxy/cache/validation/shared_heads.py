"""The HEADs that validate cached copies, shared among readers where that is safe.

A reader must see every write that finished before it arrived. A HEAD already on its way may have
been answered before such a write, so readers that arrive meanwhile share the *next* HEAD.

Among workers a lock elects the sender, who posts the answer if another worker is waiting. So a
worker that never wins the lock is served all the same, by the winner's next HEAD.
"""

import asyncio
import pickle
from collections import deque
from typing import NamedTuple

from proxy.cache.read_request import ReadRequest
from proxy.cache.tasks import Tasks
from proxy.errors import NotFoundError, OriginError
from proxy.origin.protocol import ObjectInfo, ObjectRef
from proxy.store.shared.locks import POLL_SECONDS, Locks, check_region
from proxy.store.shared.memory import Shared

# A reader waits no longer than this for another worker, which may be stuck.
_TIMEOUT_NS = 5 * 10**9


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


class _Waiter(NamedTuple):
    asked_at: int
    future: asyncio.Future[Check]


_Name = tuple[ObjectRef, str]


class SharedHeads:
    def __init__(self, shared: Shared, locks: Locks) -> None:
        self._now = shared.now
        self._answers = shared.answers
        self._locks = locks
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[_Name, deque[_Waiter]] = {}
        self._tasks = Tasks()

    def ask(self, request: ReadRequest) -> asyncio.Future[Check]:
        """The result of a HEAD that has not been sent yet."""
        name = request.ref, request.bucket.source
        if name not in self._waiting:
            self._waiting[name] = deque()
            self._tasks.start(self._serve(name, request))
        future: asyncio.Future[Check] = self._loop.create_future()
        self._waiting[name].append(_Waiter(self._now(), future))
        return future

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _serve(self, name: _Name, request: ReadRequest) -> None:
        waiters = self._waiting[name]
        try:
            while waiters:
                check = await self._obtain(name, request, waiters[0].asked_at)
                while waiters and waiters[0].asked_at <= check.sent_at:
                    future = waiters.popleft().future
                    if not future.done():
                        future.set_result(check)
        finally:
            for waiter in self._waiting.pop(name):
                waiter.future.cancel()

    async def _obtain(self, name: _Name, request: ReadRequest, since: int) -> Check:
        """A check that some worker sent no earlier than `since`."""
        region = check_region(request.ref)
        topic = region.start
        while not self._locks.take(region):
            self._answers.want(topic, self._now())
            if check := self._posted(name, topic, since):
                return check
            if self._now() - since > _TIMEOUT_NS:
                return await self._send(request)
            await asyncio.sleep(POLL_SECONDS)
        try:
            if check := self._posted(name, topic, since):
                return check
            check = await self._send(request)
            if self._answers.is_wanted(topic, check.sent_at - _TIMEOUT_NS):
                self._answers.post(topic, check.sent_at, _encode(name, check))
            return check
        finally:
            self._locks.release(region)

    def _posted(self, name: _Name, topic: int, since: int) -> Check | None:
        if message := self._answers.read(topic, since):
            about, check = _decode(message)
            if about == name and check.sent_at >= since:
                return check
        return None

    async def _send(self, request: ReadRequest) -> Check:
        sent_at = self._now()
        try:
            return Check(sent_at, await request.bucket.origin.head(request.ref, fresh=True))
        except OriginError as error:
            return Check(sent_at, error)


def _encode(name: _Name, check: Check) -> bytes:
    sent_at, answer = check
    if isinstance(answer, ObjectInfo):
        return pickle.dumps((name, sent_at, answer))
    # Pickle would call the error's constructor, and each kind has its own arguments.
    return pickle.dumps((name, sent_at, (type(answer), answer.args, vars(answer))))


def _decode(message: bytes) -> tuple[_Name, Check]:
    """Only this server's own workers can have written the message."""
    name, sent_at, answer = pickle.loads(message)
    if not isinstance(answer, ObjectInfo):
        kind, arguments, fields = answer
        answer = kind.__new__(kind, *arguments)
        vars(answer).update(fields)
    return name, Check(sent_at, answer)
