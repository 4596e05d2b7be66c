"""Gets a request answered by a cluster, whose gateway sends it on to a storage node.

The gateway checks the token, and may sign the address that it redirects to. So a node is not
given the token unless the settings name it.
"""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator
from fnmatch import fnmatchcase
from urllib.parse import urlsplit

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError
from proxy.origin.http.pool import Exchange, Peer
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.client import Client
from proxy.origin.s3.identity import Identity
from proxy.origin.s3.reply import bad_gateway
from proxy.origin.s3.request import Request

_REDIRECTS = (301, 307, 308)
_MAX_HOPS = 4
# A gateway that has not redirected by now is one that takes bodies itself.
_REDIRECT_WAIT = 1.0
_GLANCE = 0.002


class AisClient(Client):
    """`root` is the API's path. It never looks for cloud credentials, and so has none to leak."""

    def __init__(
        self, settings: OriginSettings, via: str, root: str, policy: RetryPolicy | None = None
    ) -> None:
        unsigned = OriginSettings(
            url=f"{settings.url}{root}",
            anonymous=True,
            ca_file=settings.ca_file,
            proxy=settings.proxy,
            connect_timeout=settings.connect_timeout,
            read_timeout=settings.read_timeout,
        )
        super().__init__(unsigned, via, policy or RetryPolicy.of(settings))
        self._token = settings.token
        self._nodes = settings.nodes

    async def _exchange(
        self, request: Request, identity: Identity, region: str, *, pooled: bool
    ) -> Exchange:
        target = self.endpoint.target(request.bucket, request.key, region)
        gateway = peer = target.peer
        path = f"{target.path}?{request.query}" if request.query else target.path
        payload = _Payload(request.body)
        for hop in range(_MAX_HOPS):
            headers = [*request.signed_headers(target._replace(host=peer.host), None, region)]
            if self._token and (peer == gateway or self._is_named(peer)):
                headers.append(("Authorization", f"Bearer {self._token}"))
            body = request.body and payload.whole()
            if body and request.key and request.method != "GET" and not hop:
                headers.append(("Expect", "100-continue"))
                body = payload.after(_REDIRECT_WAIT)
            exchange = await self._pool.send(
                request.method, peer, path, headers, body, pooled=pooled
            )
            if exchange.response.status not in _REDIRECTS:
                return exchange
            await _discard(exchange)
            peer, path = _follow(peer, exchange.response.header("Location") or "")
        raise bad_gateway("The cluster's redirects go round in a loop.")

    async def _discover_region(self, bucket: str, identity: Identity) -> None:
        """A cluster has no regions."""

    def _is_named(self, peer: Peer) -> bool:
        host = urlsplit(f"//{peer.host}").hostname or ""
        return any(fnmatchcase(host, pattern.lower()) for pattern in self._nodes)


class _Payload:
    """A body that is held back from the gateway, since a stream can be sent only once."""

    def __init__(self, body: bytes | AsyncIterable[bytes]) -> None:
        self._body = body
        self._is_spent = False

    def whole(self) -> bytes | AsyncIterable[bytes]:
        if self._is_spent:  # the client still has the body, and SDKs retry a 503
            raise OriginError(503, "SlowDown", "The cluster redirected too late: send this again.")
        return self._body if isinstance(self._body, bytes) else self.after(0)

    async def after(self, seconds: float) -> AsyncIterator[bytes]:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            await asyncio.sleep(_GLANCE)
            yield b""  # the connection looks for an answer between pieces
        if isinstance(self._body, bytes):
            yield self._body
            return
        self._is_spent = True
        async for chunk in self._body:
            yield chunk


async def _discard(exchange: Exchange) -> None:
    """A redirect's body is short. Once it has been read, its connection can be used again."""
    try:
        await exchange.read()
    finally:
        exchange.close()


def _follow(sender: Peer, location: str) -> tuple[Peer, str]:
    """The path and query stay exactly as they are, for they may be signed."""
    try:
        url = urlsplit(location)
        is_usable = url.port != 0 and url.username is None and url.path.startswith("/")
    except ValueError:
        is_usable = False
    if not is_usable or " " in location or url.scheme not in ("", "http", "https"):
        raise bad_gateway("The cluster's redirect does not name a storage node.")
    peer = Peer(url.scheme or sender.scheme, url.netloc or sender.host)
    if sender.scheme == "https" and peer.scheme != "https":
        raise bad_gateway("The cluster redirects from HTTPS to plain HTTP, which is not followed.")
    return peer, f"{url.path}?{url.query}" if url.query else url.path
