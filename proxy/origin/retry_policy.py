"""When a request to an origin is tried again. A worker has one policy for each origin.

A failure that may pass is retried `origin.retries` times, with backoff. That is all that a client's
read gets, as its SDK has retries of its own. A job also waits throttling out, for up to
`origin.throttle_wait`, and all jobs on the origin slow down together meanwhile.

A job must not make clients wait that long. So where it does what a client may join (a cold GET, a
fill, a validating HEAD), it gives up as soon as a client would, and then starts that work again.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from enum import Enum, auto
from typing import Self, TypeVar

from proxy.config.settings import OriginSettings
from proxy.errors import ObjectChangedError, OriginError
from proxy.origin.http.pool import ExchangeError
from proxy.origin.trouble import Trouble, TroubleWatch

T = TypeVar("T")

_FIRST_BACKOFF = 0.1
_LONGEST_BACKOFF = 5.0
_LONGEST_RETRY_AFTER = 60.0
# 501, 505 and 508 (a loop of proxies) are not retried, as the answer would be the same.
_LASTING_STATUSES = (501, 505, 508)
_REFUSING_CODES = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired")

# How long after a throttled answer the origin is still taken to be throttling.
_THROTTLED_SECONDS = 5.0
# Jobs' requests a second while it does. Each throttled answer takes a tenth off and each other
# answer adds one, so at 100 a second about a tenth are throttled, and at 1,000 a hundredth.
_FIRST_RATE = 1000.0
_LEAST_RATE = 2.0
_RATE_KEPT = 0.9
# The loop's timers are too coarse to space single requests, so this much may go in a burst.
_BURST_SECONDS = 0.005


class _Caller(Enum):
    CLIENT = auto()
    JOB = auto()
    JOB_WITH_CLIENTS = auto()  # inside `outlast`


_caller = ContextVar("caller", default=_Caller.CLIENT)
_retried: ContextVar[list[OriginError]] = ContextVar("retried")


async def as_job(work: Callable[[], Awaitable[T]]) -> T:
    """Do work that waits throttling out, as do the tasks that it starts."""
    with _calling_as(_Caller.JOB):
        return await work()


@contextmanager
def watching_retries() -> Iterator[list[OriginError]]:
    """The failures that were retried meanwhile. The cloud may yet act on any of those attempts."""
    failures: list[OriginError] = []
    token = _retried.set(failures)
    try:
        yield failures
    finally:
        _retried.reset(token)


def may_pass(error: OriginError) -> bool:
    if isinstance(error, ObjectChangedError) or (
        isinstance(error, ExchangeError) and error.lasting
    ):
        return False
    # S3 says RequestTimeout, with a 400, of a connection that was idle for too long.
    if error.status in (408, 429) or error.code == "RequestTimeout":
        return True
    return error.status >= 500 and error.status not in _LASTING_STATUSES


def is_throttling(error: OriginError) -> bool:
    return error.status in (429, 503) and not isinstance(error, ObjectChangedError)


def backoff(failures: int) -> float:
    """The pause after so many earlier ones. Jitter keeps those who failed together apart."""
    ceiling = min(_FIRST_BACKOFF * 2.0 ** min(failures, 16), _LONGEST_BACKOFF)
    return random.uniform(ceiling / 2, ceiling)


def retry_after(error: OriginError) -> float:
    """The seconds that the origin has asked us to wait, as a number or as a date; else 0."""
    text = next(
        (v.strip() for name, v in error.headers.items() if name.lower() == "retry-after"), ""
    )
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        is_number = text.isdecimal()
        seconds = (
            float(text) if is_number else parsedate_to_datetime(text).timestamp() - time.time()
        )
    return min(max(seconds, 0), _LONGEST_RETRY_AFTER)


class RetryPolicy:
    def __init__(
        self, retries: int, throttle_wait: float = 0, watch: TroubleWatch | None = None
    ) -> None:
        self.retries = retries
        self.throttle_wait = throttle_wait if retries else 0
        self._watch = watch
        self._throttled_until = 0.0
        self._rate = _FIRST_RATE
        self._resume_at = 0.0  # as the origin has asked
        self._last_turn_at = 0.0
        self._turns = asyncio.Lock()

    @classmethod
    def of(cls, settings: OriginSettings, watch: TroubleWatch | None = None) -> Self:
        return cls(settings.retries, settings.throttle_wait, watch)

    @property
    def is_throttled(self) -> bool:
        return time.monotonic() < self._throttled_until

    @property
    def must_wait(self) -> bool:
        """Whether the caller has to `wait_for_turn` before it sends a request."""
        return _caller.get() is _Caller.JOB and self.is_throttled

    def note_answer(self) -> None:
        """The origin has dealt with a request."""
        self._rate += 1
        if self._watch:
            self._watch.answered()

    def note_failure(self, error: OriginError) -> None:
        """Take in what became of one attempt, whether or not it will be retried."""
        if is_throttling(error):
            trouble = Trouble.THROTTLING
            now, rate = time.monotonic(), self._rate if self.is_throttled else _FIRST_RATE
            self._rate = max(rate * _RATE_KEPT, _LEAST_RATE)
            self._resume_at = max(self._resume_at, now + retry_after(error))
            self._throttled_until = self._resume_at + _THROTTLED_SECONDS
        elif error.status in (401, 403) or error.code in _REFUSING_CODES:
            trouble = Trouble.REFUSING
        elif may_pass(error) or isinstance(error, ExchangeError):
            trouble = Trouble.DOWN
        else:
            self.note_answer()
            return
        if self._watch:
            self._watch.failed(trouble, error)

    async def wait_for_turn(self) -> None:
        """Jobs go one after another, at the rate that the origin now allows."""
        async with self._turns:
            while self.is_throttled:
                now = time.monotonic()
                due = max(self._last_turn_at + 1 / self._rate, self._resume_at)
                if due <= now:
                    self._last_turn_at = max(due, now - _BURST_SECONDS)
                    return
                await asyncio.sleep(due - now)

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Send one request, and again after each failure that may pass."""
        if self.must_wait:
            await self.wait_for_turn()
        retries = Retries(self)
        while True:
            try:
                answer = await attempt()
            except OriginError as error:
                self.note_failure(error)
                if not retries.allow(error):
                    raise
                _retried.get([]).append(error)
            else:
                self.note_answer()
                return answer
            await retries.pause()

    async def outlast(self, work: Callable[[], Awaitable[T]]) -> T:
        """In a job, start `work` again for as long as it is throttled. Clients may share in it."""
        if _caller.get() is _Caller.CLIENT:
            return await work()
        if self.is_throttled:
            await self.wait_for_turn()
        retries = Retries(self, outlasting=True)
        while True:
            try:
                with _calling_as(_Caller.JOB_WITH_CLIENTS):
                    return await work()
            except OriginError as error:
                if not retries.allow(error):
                    raise
            await retries.pause()


class Retries:
    """What is left of one request's retries. After `allow` has said yes, `pause` and try again."""

    __slots__ = ("_asked", "_deadline", "_is_patient", "_left", "_pauses", "_policy")

    def __init__(self, policy: RetryPolicy, *, outlasting: bool = False) -> None:
        self._policy = policy
        self._left = 0 if outlasting else policy.retries
        self._is_patient = outlasting or _caller.get() is _Caller.JOB
        self._pauses = 0
        self._asked = self._deadline = 0.0

    def allow(self, error: OriginError) -> bool:
        if not may_pass(error):
            return False
        self._asked, now = retry_after(error), time.monotonic()
        # A limit of our own is a 503 too, but it does not make the origin throttled.
        if self._is_patient and is_throttling(error) and self._policy.is_throttled:
            self._deadline = self._deadline or now + self._policy.throttle_wait
            if now < self._deadline:
                return True
        # Asked to wait for long, a client is better served by the answer, which says so.
        if not self._left or self._asked > _LONGEST_BACKOFF:
            return False
        self._left -= 1
        return True

    async def pause(self) -> None:
        await asyncio.sleep(self._asked + backoff(self._pauses))
        self._pauses += 1
        if self._is_patient:
            await self._policy.wait_for_turn()


@contextmanager
def _calling_as(caller: _Caller) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)
