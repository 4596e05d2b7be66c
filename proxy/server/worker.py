"""One event loop's worth of server: its store, origin, cache and connections."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from proxy.cache.buckets import Buckets
from proxy.cache.cache import Cache
from proxy.config.settings import Settings
from proxy.origin.s3.origin import S3Origin
from proxy.server.connection import Connection
from proxy.server.lane import Lane
from proxy.server.listener import BACKLOG
from proxy.server.router import Router
from proxy.store.properties import PropertyFile
from proxy.store.store import Store
from proxy.store.upkeep import Upkeep
from proxy.store.volume import Volume

_GRACE_SECONDS = 20.0


@contextlib.asynccontextmanager
async def open_cache(settings: Settings, volume: Volume, via: str) -> AsyncIterator[Cache]:
    async with contextlib.AsyncExitStack() as stack:
        properties = PropertyFile(volume)
        origin = S3Origin(settings.origin, via)
        stack.push_async_callback(origin.close)
        store = Store(volume)
        stack.push_async_callback(store.close)
        buckets = Buckets(settings, origin, properties, volume.shared)
        cache = Cache(store, buckets, settings.origin.retries)
        stack.push_async_callback(cache.close)
        await stack.enter_async_context(Upkeep(store, properties).running())
        yield cache


@contextlib.asynccontextmanager
async def accepting(
    settings: Settings, cache: Cache, listener: socket.socket, via: str
) -> AsyncIterator[None]:
    http = web.Server(Router(cache, via).handle)
    lane = Lane(cache) if settings.server.hit_lane else None
    connections: set[Connection] = set()
    server = await asyncio.get_running_loop().create_server(
        lambda: Connection(http, lane, connections), sock=listener, backlog=BACKLOG
    )
    try:
        yield
    finally:
        server.close()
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
