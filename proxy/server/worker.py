"""One event loop's worth of server: its store, origin, cache and connections."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from proxy.cache.buckets import Buckets
from proxy.cache.cache import Cache
from proxy.cache.traffic import Traffic
from proxy.origin.s3.origin import S3Origin
from proxy.server.access.gate import Gate
from proxy.server.connection import Connection
from proxy.server.lane import Lane
from proxy.server.listener import BACKLOG, is_on_loopback
from proxy.server.router import Router
from proxy.server.site import Site
from proxy.store.properties import PropertyFile
from proxy.store.store import Store
from proxy.store.upkeep import Upkeep

_GRACE_SECONDS = 20.0


@contextlib.asynccontextmanager
async def working(site: Site, number: int, listener: socket.socket) -> AsyncIterator[Cache]:
    async with _open_cache(site, number) as cache, _accepting(site, cache, listener):
        yield cache


@contextlib.asynccontextmanager
async def _open_cache(site: Site, number: int) -> AsyncIterator[Cache]:
    settings, volume = site.settings, site.volume
    async with contextlib.AsyncExitStack() as stack:
        properties = PropertyFile(volume)
        origin = S3Origin(settings.origin, site.via)
        stack.push_async_callback(origin.close)
        store = Store(volume, number)
        stack.push_async_callback(store.close)
        traffic = Traffic(site.counters, number)
        buckets = Buckets(settings, origin, properties, volume.shared, traffic)
        cache = Cache(store, buckets, settings.origin.retries)
        stack.push_async_callback(cache.close)
        await stack.enter_async_context(Upkeep(store, properties).running())
        yield cache


@contextlib.asynccontextmanager
async def _accepting(site: Site, cache: Cache, listener: socket.socket) -> AsyncIterator[None]:
    gate = Gate(site.settings, on_loopback=is_on_loopback(listener))
    http = web.Server(Router(cache, gate, site.via).handle)
    lane = Lane(cache, gate) if site.settings.server.hit_lane else None
    connections: set[Connection] = set()
    server = await asyncio.get_running_loop().create_server(
        lambda: Connection(http, lane, connections), sock=listener, backlog=BACKLOG, ssl=site.tls
    )
    try:
        yield
    finally:
        server.close()
        await cache.background.aclose()  # first, since a client may be waiting for a job to end
        await _drain(connections)
        await http.shutdown(timeout=0.1)


async def _drain(connections: set[Connection]) -> None:
    """Let the responses in flight finish, within the grace period."""
    for connection in list(connections):
        connection.close_when_idle()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_GRACE_SECONDS):
            while connections:  # noqa: ASYNC110 (a stop is in no hurry)
                await asyncio.sleep(0.005)
    for connection in list(connections):
        connection.wire.transport.abort()
