"""What the clouds' clients add to the retry policy: a second try on a stale connection."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from proxy.origin.http.pool import ExchangeError, Peer, Pool
from proxy.origin.protocol import Headers
from proxy.origin.retry_policy import RetryPolicy, watching_retries
from proxy.origin.s3.reply import Reply

__all__ = ["exchange", "persist", "watching_retries"]

T = TypeVar("T")


async def persist(retries: int, attempt: Callable[[], Awaitable[T]]) -> T:
    """For a caller that has no origin's policy to share."""
    return await RetryPolicy(retries).persist(attempt)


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
