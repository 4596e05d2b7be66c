"""A second attempt at a read that is late. The first answer to come is used, and the other dropped.

The first attempt runs in its caller's task, so a read that is on time costs an entry in a dict.
One timer watches the oldest entry. Only a late read gets a task, for its second attempt. If that
one wins, it interrupts the caller by cancelling it, as `asyncio.timeout` does.
"""

import asyncio
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from proxy.config.settings import OriginSettings
from proxy.counters import Tally
from proxy.errors import ObjectChangedError, OriginError
from proxy.origin.retry_policy import RetryPolicy

T = TypeVar("T")

HEDGES = "origin_hedges"  # by origin, operation and outcome
_OUTCOMES = ("won", "lost", "over_budget", "throttled")

# A read is late at a little over the recent p95, so that an even origin gets no hedges at all.
_QUANTILE = 0.95
_MARGIN = 1.25
# A shorter wait says more about our own scheduler than about the origin.
_LEAST_DELAY = 0.025
# Until there are enough waits to judge by.
_FIRST_DELAY = 1.0
_WAITS_KEPT = 200
_WAITS_PER_ESTIMATE = 25
# The hedges that can be saved up. Late answers come in bursts, as reads do.
_MOST_SAVED = 16
# A read that is still unanswered this many delays later gets one more chance, even on credit.
_LAST_LOOK = 2
_MOST_OWED = 8
# uvloop's clock and timers count whole milliseconds.
_TICK = 0.001


class _Race(Generic[T]):
    __slots__ = (
        "again",
        "began_at",
        "caller",
        "context",
        "discard",
        "has_interrupted",
        "is_open",
        "second",
    )

    def __init__(
        self, again: Callable[[], Awaitable[T]], discard: Callable[[T], object], began_at: float
    ) -> None:
        self.discard = discard
        self.again = again
        self.began_at = began_at
        self.caller = asyncio.current_task()
        self.context = contextvars.copy_context()  # so that a hedge logs under its request's id
        self.second: asyncio.Task[T] | None = None
        self.is_open = True  # while the caller is in its first attempt
        self.has_interrupted = False

    def start_second(self) -> None:
        async def attempt() -> T:
            return await self.again()

        self.second = asyncio.create_task(attempt(), context=self.context)
        self.second.add_done_callback(self._interrupt_if_answered)

    def _interrupt_if_answered(self, second: "asyncio.Task[T]") -> None:
        if second is self.second and _has_answer(second) and self.is_open and self.caller:
            self.has_interrupted = True
            self.caller.cancel()


class Hedger:
    """For one kind of read from one origin. Make it inside the running loop."""

    def __init__(
        self, settings: OriginSettings, policy: RetryPolicy, tally: Tally, labels: tuple[str, str]
    ) -> None:
        """`labels` are the names of the origin and of the operation."""
        self._loop = asyncio.get_running_loop()
        self._policy = policy
        self._cells = tally.cells
        self._places = {outcome: tally.place(HEDGES, *labels, outcome) for outcome in _OUTCOMES}
        self._percent = settings.hedge_percent
        self._saved_percent = 100 * _MOST_SAVED // 4
        self._adapts = settings.hedge_after is None
        self.delay = settings.hedge_after or _FIRST_DELAY
        self._waits: deque[float] = deque(maxlen=_WAITS_KEPT)
        self._until_estimate = _WAITS_PER_ESTIMATE
        self._on_time: dict[_Race[Any], None] = {}  # the oldest first
        self._timer: asyncio.TimerHandle | None = None

    async def run(
        self,
        attempt: Callable[[], Awaitable[T]],
        discard: Callable[[T], object],
        *,
        instead: Callable[[], Awaitable[T]] | None = None,
    ) -> T:
        """The answer of `attempt`, which is called again if it is late.

        `discard` is given a second answer that came but is not used. With `instead`, the first
        attempt is a wait for a request that is under way, and `instead` is the second. Such a wait
        adds nothing to the budget or to the estimate.
        """
        race = _Race(instead or attempt, discard, self._loop.time())
        if race.caller is None:
            return await attempt()
        cancellations = race.caller.cancelling()
        self._on_time[race] = None
        if self._timer is None:
            self._set_timer(race)
        is_won = is_answered = False
        try:
            try:
                answer = await attempt()
                is_answered = True
            finally:
                race.is_open = False
                self._on_time.pop(race, None)
                if race.has_interrupted:
                    race.caller.uncancel()
        except asyncio.CancelledError:
            if not (race.second and race.has_interrupted):
                raise
            if race.caller.cancelling() > cancellations:
                raise  # somebody else has cancelled the caller too
            is_won = True
            answer = race.second.result()
        except OriginError as error:
            is_answered = _is_answer(error)
            if is_answered or race.second is None:
                raise
            await asyncio.wait([race.second])
            if not (is_won := _has_answer(race.second)):
                raise
            answer = race.second.result()
        finally:
            if race.second:
                self._count("won" if is_won else "lost")
                if not is_won:
                    _abandon(race.second, discard)
            if instead is None and (is_answered or is_won):
                self._answered_after(self._loop.time() - race.began_at)
        return answer

    def _answered_after(self, seconds: float) -> None:
        if seconds > self.delay and self._policy.is_throttled:
            return  # it may have been our own backoff that took so long
        if self._saved_percent < 100 * _MOST_SAVED:
            self._saved_percent += self._percent
        self._waits.append(seconds)
        self._until_estimate -= 1
        if self._adapts and not self._until_estimate:
            self._until_estimate = _WAITS_PER_ESTIMATE
            usual = sorted(self._waits)[int(len(self._waits) * _QUANTILE)]
            before, self.delay = self.delay, max(usual * _MARGIN, _LEAST_DELAY)
            if self._timer and self.delay < before:
                self._timer.cancel()
                self._timer = self._loop.call_later(0, self._hedge_the_late)

    def _set_timer(self, oldest: _Race[Any]) -> None:
        self._timer = self._loop.call_at(oldest.began_at + self.delay, self._hedge_the_late)

    def _hedge_the_late(self) -> None:
        self._timer = None
        latest = self._loop.time() + _TICK - self.delay
        while self._on_time:
            race = next(iter(self._on_time))
            if race.began_at > latest:
                self._set_timer(race)
                return
            del self._on_time[race]
            if self._policy.is_throttled:
                self._count("throttled")
            elif self._saved_percent < 100:
                self._count("over_budget")
            else:
                self._saved_percent -= 100
                race.start_second()
            if self._adapts:
                self._loop.call_later(_LAST_LOOK * self.delay, self._hedge_the_overdue, race)

    def _hedge_the_overdue(self, race: _Race[Any]) -> None:
        """A read may have found the budget spent on ones that were barely late, or a slow hedge."""
        has_answer = race.second and race.second.done() and _has_answer(race.second)
        is_stuck = race.is_open and not has_answer
        if is_stuck and not self._policy.is_throttled and self._saved_percent > -100 * _MOST_OWED:
            if race.second:
                self._count("lost")
                _abandon(race.second, race.discard)
            self._saved_percent -= 100
            race.start_second()

    def _count(self, outcome: str) -> None:
        self._cells[self._places[outcome]] += 1


def _is_answer(error: BaseException) -> bool:
    """Whether the origin has spoken of the object, so that the other attempt need not."""
    if isinstance(error, ObjectChangedError):
        return True
    return isinstance(error, OriginError) and error.status < 500 and error.status not in (408, 429)


def _has_answer(attempt: "asyncio.Task[Any]") -> bool:
    if attempt.cancelled():
        return False
    error = attempt.exception()
    return error is None or _is_answer(error)


def _abandon(attempt: "asyncio.Task[T]", discard: Callable[[T], object]) -> None:
    def clean_up(_: object) -> None:
        if not attempt.cancelled() and attempt.exception() is None:
            discard(attempt.result())

    attempt.cancel()
    attempt.add_done_callback(clean_up)
