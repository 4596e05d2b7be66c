"""One event loop's worth of server: its store, origin, cache and connections."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from proxy.cache.buckets import Buckets
from proxy.cache.cache import Cache
from proxy.cache.traffic import Traffic
from proxy.config.settings import LimitSettings
from proxy.jobs.jobs import Jobs
from proxy.origin.registry import Registry
from proxy.server.access.gate import Gate
from proxy.server.connection import Connection, new_request
from proxy.server.crowd import Crowd
from proxy.server.lane import Lane
from proxy.server.limits import fit_to_descriptors
from proxy.server.listener import BACKLOG, is_on_loopback
from proxy.server.rations import RationedOrigin, Rations
from proxy.server.router import Router
from proxy.server.site import Site
from proxy.store.properties import PropertyFile
from proxy.store.store import Store
from proxy.store.upkeep import Upkeep


@contextlib.asynccontextmanager
async def working(site: Site, number: int, listener: socket.socket) -> AsyncIterator[Cache]:
    limits = fit_to_descriptors(site.settings.limits)
    rations = Rations(limits)
    async with (
        _open_cache(site, number, rations) as cache,
        _accepting(site, cache, listener, limits, rations),
    ):
        yield cache


@contextlib.asynccontextmanager
async def _open_cache(site: Site, number: int, rations: Rations) -> AsyncIterator[Cache]:
    settings, volume = site.settings, site.volume
    async with contextlib.AsyncExitStack() as stack:
        properties = PropertyFile(volume)
        origins = Registry(settings, site.via, lambda origin: RationedOrigin(origin, rations))
        stack.push_async_callback(origins.close)
        store = Store(volume, number)
        stack.push_async_callback(store.close)
        traffic = Traffic(site.counters, number, site.discoveries)
        buckets = Buckets(settings, origins, properties, store, traffic)
        cache = Cache(store, buckets, settings.origin.retries)
        stack.push_async_callback(cache.close)
        await stack.enter_async_context(Upkeep(store, properties).running())
        yield cache


@contextlib.asynccontextmanager
async def _accepting(
    site: Site, cache: Cache, listener: socket.socket, limits: LimitSettings, rations: Rations
) -> AsyncIterator[None]:
    gate = Gate(site.settings, on_loopback=is_on_loopback(listener))
    jobs = Jobs(cache)
    router = Router(cache, jobs, gate, site.via, rations.memory)
    http = web.Server(router.handle, request_factory=new_request)
    lane = Lane(cache, gate) if site.settings.server.hit_lane else None
    crowd = Crowd(limits)
    server = await asyncio.get_running_loop().create_server(
        lambda: Connection(http, lane, crowd),
        sock=listener,
        backlog=BACKLOG,
        ssl=site.tls,
        ssl_handshake_timeout=limits.head_timeout if site.tls else None,
    )
    crowd.tasks.start(crowd.watch())
    try:
        yield
    finally:
        server.close()
        # Together, since a client may be waiting for a job to end.
        await asyncio.gather(cache.background.aclose(), crowd.disperse())
        await http.shutdown(timeout=0.1)
        await crowd.tasks.cancel()
