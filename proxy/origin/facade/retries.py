"""Trying again after a failure that may pass, and remembering that we did."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from proxy.errors import OriginError

T = TypeVar("T")

_PASSING_STATUSES = (500, 502, 503, 504)
_retried: ContextVar[list[OriginError]] = ContextVar("retried")


async def persist(retries: int, attempt: Callable[[], Awaitable[T]]) -> T:
    for count in range(retries):
        try:
            return await attempt()
        except OriginError as error:
            if error.status not in _PASSING_STATUSES:
                raise
            _retried.get([]).append(error)
        await asyncio.sleep(random.uniform(0.05, 0.1) * 2 ** min(count, 6))
    return await attempt()


@contextmanager
def watching_retries() -> Iterator[list[OriginError]]:
    """The failures that were retried meanwhile. The cloud may yet act on any of those attempts."""
    failures: list[OriginError] = []
    token = _retried.set(failures)
    try:
        yield failures
    finally:
        _retried.reset(token)
