"""One event loop's worth of server: its store, origin, cache and connections."""

import contextlib
import socket
from collections.abc import AsyncIterator
from dataclasses import replace

from proxy.cache.buckets import Buckets
from proxy.cache.cache import Cache
from proxy.cache.traffic import Traffic
from proxy.jobs.jobs import Jobs
from proxy.origin.protocol import Origin
from proxy.origin.registry import Registry
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant
from proxy.server.door import Door
from proxy.server.journal import Journal
from proxy.server.lane import Lane
from proxy.server.limits import fit_to_descriptors
from proxy.server.listener import is_on_loopback
from proxy.server.metrics.meter import Meter
from proxy.server.monitor import Monitor
from proxy.server.rations import RationedOrigin, Rations
from proxy.server.router import Router
from proxy.server.site import Site
from proxy.server.status.page import StatusPage
from proxy.store.properties import PropertyFile
from proxy.store.store import Store
from proxy.store.upkeep import Upkeep

# Probes and scrapes need few, and must not take the descriptors that reads need.
_MONITOR_CONNECTIONS = 32
_MONITOR_IDLE_SECONDS = 90.0


@contextlib.asynccontextmanager
async def working(site: Site, number: int, listener: socket.socket) -> AsyncIterator[Cache]:
    limits = fit_to_descriptors(site.settings.limits)
    rations = Rations(limits)
    async with _open_cache(site, number, rations) as cache, contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(site.history.kept_by(number))
        jobs = Jobs(cache)
        if site.monitor:  # it closes last, so that probes pass while responses finish
            await stack.enter_async_context(_monitoring(site, site.monitor, cache, jobs))
        gate = Gate(site.settings, on_loopback=is_on_loopback(listener))
        router = Router(cache, jobs, StatusPage(site, cache, jobs), gate, site.via, rations.memory)
        journal = Journal(cache.buckets.traffic.tally, logs_access=site.settings.log.access)
        lane = Lane(cache, gate, journal) if site.settings.server.hit_lane else None
        door = Door(router.handle, journal, limits, lane, site.tls)
        await stack.enter_async_context(door.open(listener, cache.background.aclose))
        yield cache


@contextlib.asynccontextmanager
async def _open_cache(site: Site, number: int, rations: Rations) -> AsyncIterator[Cache]:
    settings, volume = site.settings, site.volume
    async with contextlib.AsyncExitStack() as stack:
        properties = PropertyFile(volume)
        traffic = Traffic(site.counters, number, site.discoveries)

        def wrap(origin: Origin, name: str) -> Origin:
            return RationedOrigin(origin, rations, Meter(traffic.tally, name))

        origins = Registry(settings, site.via, wrap)
        stack.push_async_callback(origins.close)
        store = Store(volume, number)
        stack.push_async_callback(store.close)
        buckets = Buckets(settings, origins, properties, store, traffic)
        cache = Cache(store, buckets, settings.origin.retries)
        stack.push_async_callback(cache.close)
        await stack.enter_async_context(Upkeep(store, properties).running())
        yield cache


def _monitoring(
    site: Site, listener: socket.socket, cache: Cache, jobs: Jobs
) -> contextlib.AbstractAsyncContextManager[None]:
    limits = replace(
        site.settings.limits, connections=_MONITOR_CONNECTIONS, idle_timeout=_MONITOR_IDLE_SECONDS
    )
    monitor = Monitor(cache, jobs, Grant.of(site.settings.server))
    journal = Journal(cache.buckets.traffic.tally, logs_access=False)
    return Door(monitor.handle, journal, limits).open(listener)
