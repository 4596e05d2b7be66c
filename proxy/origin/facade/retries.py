"""Trying again after a failure that may pass, and remembering that we did."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from proxy.errors import OriginError
from proxy.origin.http.pool import ExchangeError, Peer, Pool
from proxy.origin.protocol import Headers
from proxy.origin.s3.reply import Reply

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


async def exchange(
    pool: Pool, method: str, peer: Peer, target: str, headers: Headers, body: bytes = b""
) -> Reply:
    """A read that met a stale connection is sent again at once, which does not count as a retry."""
    try:
        return Reply(await pool.send(method, peer, target, headers, body))
    except ExchangeError as error:
        if not (error.hung_up and method in ("GET", "HEAD")):
            raise
    return Reply(await pool.send(method, peer, target, headers, pooled=False))


@contextmanager
def watching_retries() -> Iterator[list[OriginError]]:
    """The failures that were retried meanwhile. The cloud may yet act on any of those attempts."""
    failures: list[OriginError] = []
    token = _retried.set(failures)
    try:
        yield failures
    finally:
        _retried.reset(token)
