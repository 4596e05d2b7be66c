"""How long an origin takes to answer, and how it fails, in the counters that workers share."""

import time
from bisect import bisect_left
from collections.abc import Awaitable
from typing import TypeVar

from proxy.counters import Tally
from proxy.errors import BrokenBodyError, NotFoundError, ObjectChangedError, OriginError

T = TypeVar("T")

WAITS = "origin_waits"  # by origin, operation and the first of `BOUNDS` that the wait is within
WAITED_MICROSECONDS = "origin_waited"  # by origin and operation
ORIGIN_ERRORS = "origin_errors"  # by origin and class

OPERATIONS = ("head", "get", "list", "relay")
ERROR_CLASSES = ("4xx", "5xx", "broken_body")
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)
BOUNDS = (*map(str, _SECONDS), "+Inf")


class Meter:
    """One origin's. All its series start at zero, so that a first failure shows as a rise."""

    def __init__(self, tally: Tally, origin: str) -> None:
        self._tally = tally
        self._origin = origin
        self._places = {
            operation: (
                [tally.place(WAITS, origin, operation, bound) for bound in BOUNDS],
                tally.place(WAITED_MICROSECONDS, origin, operation),
            )
            for operation in OPERATIONS
        }
        for name in ERROR_CLASSES:
            tally.place(ORIGIN_ERRORS, origin, name)

    async def timed(self, operation: str, request: Awaitable[T]) -> T:
        """A request that we give up ourselves says nothing of the origin, and is not counted."""
        began_at = time.perf_counter()
        try:
            answer = await request
        except OriginError as error:
            self._waited(operation, began_at)
            self.failed(error)
            raise
        self._waited(operation, began_at)
        return answer

    def failed(self, error: OriginError) -> None:
        if isinstance(error, BrokenBodyError):
            self._tally.add((ORIGIN_ERRORS, self._origin, "broken_body"))
        elif not isinstance(error, NotFoundError | ObjectChangedError):
            self.answered(error.status)

    def answered(self, status: int) -> None:
        if status >= 400 and status != 404:
            self._tally.add((ORIGIN_ERRORS, self._origin, "4xx" if status < 500 else "5xx"))

    def _waited(self, operation: str, began_at: float) -> None:
        seconds = time.perf_counter() - began_at
        waits, total = self._places[operation]
        self._tally.cells[waits[bisect_left(_SECONDS, seconds)]] += 1
        self._tally.cells[total] += round(seconds * 1e6)
